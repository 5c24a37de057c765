//! Errors of odd shapes, and steps that do odd things with their transactions.

use std::io;

use durable::{Status, Transaction, WarningKind, step, workflow};
use futures_util::future::try_join_all;
use sqlx::PgConnection;
use support::{Site, probe, soon, until};

use crate::shop::{ShopError, pool, settles, shop};

#[step]
async fn charge() -> Result<(), ShopError> {
    reach("charge")
}

#[step]
async fn apologize() -> Result<(), ShopError> {
    reach("apologize")
}

fn reach(effect: &str) -> Result<(), ShopError> {
    probe().hit(effect);
    match () {
        _ if probe().is_set("cut") => Err(io::Error::other("connection reset").into()),
        _ if probe().is_set("decline") => Err(ShopError::Declined),
        _ => Ok(()),
    }
}

#[workflow]
async fn charges_or_apologizes() -> Result<(), ShopError> {
    let charged = charge().await;
    if charged.is_err() {
        let _ = apologize().await;
    }
    charged
}

#[tokio::test]
async fn of_two_calls_that_failed_alike_the_marked_variant_knows_its_own_and_for_another_the_retry_asks() {
    let site = Site::new().await;
    let engine = site.engine().await;
    for fault in ["cut", "decline"] {
        site.probe.set(fault);
        soon(charges_or_apologizes().id(fault).on(&engine)).await.unwrap_err();
        site.probe.clear(fault);
        site.probe.take();
        engine.retry(fault).await.unwrap();
        if fault == "decline" {
            assert_eq!(settles(&engine, fault).await, Status::Paused);
            engine.retry(fault).again("charge").await.unwrap();
        }
        assert_eq!((settles(&engine, fault).await, site.probe.take()), (Status::Success, vec!["charge".into()]));
    }
}

#[derive(Debug, thiserror::Error, durable::StoredError)]
enum Lookup<E> {
    #[error("no {0}")]
    Missing(&'static str),
    #[error("none of {0:?}")]
    NoneOf(&'static [u8]),
    #[error("the source failed")]
    Source(#[source] E),
    #[error("{0}")]
    #[durable(other)]
    Other(durable::Error),
}

#[test]
fn a_static_string_comes_back_and_other_references_and_unbounded_parameters_become_text() {
    let errors = [Lookup::Missing("user"), Lookup::NoneOf(&[1]), Lookup::Source(io::Error::other("gone"))];
    let copies: Vec<Lookup<io::Error>> = serde_json::from_value(serde_json::to_value(errors).unwrap()).unwrap();
    assert_eq!(format!("{copies:?}"), r#"[Missing("user"), Other(none of [1]), Other(the source failed: gone)]"#);
}

#[derive(Debug, thiserror::Error, durable::StoredError)]
enum ApiError {
    #[error("cannot reach the bank")]
    Io(#[from] io::Error),
    #[error("internal error")]
    #[durable(other)]
    Internal(#[from] anyhow::Error),
}

#[step]
async fn calls_the_api(through_io: bool) -> Result<(), ApiError> {
    Err(if through_io { io::Error::other("reset").into() } else { anyhow::anyhow!("reset").context("no token").into() })
}

#[workflow]
async fn serves(through_io: bool) -> Result<(), ApiError> {
    calls_the_api(through_io).await
}

#[tokio::test]
async fn a_marked_variant_with_a_fixed_message_keeps_the_message_of_its_source() {
    let engine = Site::new().await.engine().await;
    let mut recorded = Vec::new();
    for through_io in [true, false] {
        let error = soon(serves(through_io).on(&engine)).await.unwrap_err();
        recorded.push(format!("{:#}", error.failure().unwrap().error));
    }
    assert_eq!(recorded, ["internal error: cannot reach the bank: reset", "internal error: no token: reset"]);
}

#[derive(Debug, thiserror::Error, durable::StoredError)]
enum TextError {
    #[error("cannot read")]
    Io(#[from] io::Error),
    #[error("{0}")]
    #[durable(other)]
    Other(String),
}

#[step]
async fn read() -> Result<u8, TextError> {
    Err(io::Error::other("gone").into())
}

#[step]
async fn read_each() -> Vec<Result<u8, TextError>> {
    vec![Err(io::Error::other("gone").into())]
}

#[workflow]
async fn reads(each: bool) -> durable::Result<String> {
    Ok(if each { read_each().await.remove(0) } else { read().await }.unwrap_err().to_string())
}

#[tokio::test]
async fn a_marked_variant_with_a_string_takes_an_error_that_has_causes() {
    let engine = Site::new().await.engine().await;
    let mut seen = Vec::new();
    for each in [false, true] {
        seen.push(soon(reads(each).on(&engine)).await.unwrap_or_else(|error| error.to_string()));
    }
    assert_eq!(seen, ["cannot read: gone"; 2]);
}

#[step(transaction)]
async fn audit(_tx: &mut PgConnection) -> durable::Result<()> {
    Ok(())
}

#[step(transaction)]
async fn book(_tx: &mut PgConnection) -> durable::Result<()> {
    probe().pass("book").await;
    audit().await
}

#[step(transaction)]
async fn audit_natively(_tx: &Transaction<'_>) -> durable::Result<()> {
    Ok(())
}

#[step(transaction)]
async fn book_natively(_tx: &Transaction<'_>) -> durable::Result<()> {
    probe().pass("book").await;
    audit_natively().await
}

#[workflow]
async fn books(on_sqlx: bool) -> durable::Result<()> {
    if on_sqlx { book().await } else { book_natively().await }
}

async fn nest_under_load(on_sqlx: bool) {
    let site = Site::new().await;
    let engine = site.builder().sqlx(pool(&site, 10).await).launch().await.unwrap();
    site.probe.hold("book");
    let mut runs = Vec::new();
    for _ in 0..20 {
        runs.push(books(on_sqlx).on(&engine).start().await.unwrap());
    }
    until("three quarters of the pool are taken", async || site.probe.count("book") >= 7).await;
    site.probe.release("book");
    soon(try_join_all(runs.iter().map(|run| run.result()))).await.unwrap();
    assert_eq!(engine.history(runs[0].id()).await.unwrap().warnings[0].kind, WarningKind::NestedTransaction);
}

#[tokio::test]
async fn nested_transactional_steps_on_sqlx_do_not_starve_each_other() {
    nest_under_load(true).await;
}

#[tokio::test]
async fn nested_transactional_steps_on_tokio_postgres_do_not_starve_each_other() {
    nest_under_load(false).await;
}

#[step(transaction)]
async fn report(tx: &mut PgConnection) -> durable::Result<()> {
    probe().hit("report");
    sqlx::raw_sql("set transaction read only").execute(tx).await?;
    Ok(())
}

#[workflow]
async fn reports_read_only() -> durable::Result<()> {
    report().await
}

#[tokio::test]
async fn a_step_that_makes_its_own_transaction_read_only_comes_to_an_end() {
    let site = Site::new().await;
    let engine = shop(&site).await.launch().await.unwrap();
    let error = soon(reports_read_only().on(&engine)).await.unwrap_err();
    assert!(error.to_string().contains("read-only transaction"), "{error}");
}

#[workflow]
async fn tells_itself() -> durable::Result<Option<u8>> {
    let context = durable::context();
    context.engine()?.send(context.workflow_id(), "note", &1).await?;
    Ok(durable::recv("note", None).await)
}

#[tokio::test]
async fn a_body_that_reaches_for_its_engine_is_refused() {
    let error = soon(tells_itself().on(&Site::new().await.engine().await)).await.unwrap_err();
    assert!(error.to_string().contains("ask for it in a step"), "{error}");
}
