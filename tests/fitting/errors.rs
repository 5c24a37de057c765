//! Error enums that wrap what cannot be stored, waits that an error asks for, and the record of a failure.

use std::io;
use std::time::Duration;

use durable::{Filter, RunError, Status, Transaction, Waiting, step, workflow};
use serde::{Deserialize, Serialize};
use support::{Logs, Site, act, probe, reaches, soon};

#[derive(Debug, thiserror::Error, durable::StoredError)]
enum OrderError {
    #[error("declined: {reason}")]
    Declined { reason: String },
    #[error("busy")]
    Busy(u64, f64),
    #[error("empty")]
    Empty,
    #[error("cannot read {path}")]
    Io { path: String, source: io::Error },
    /// It is no `source`, so only the field shows its code.
    #[error("the database refused")]
    Db(tokio_postgres::Error),
    #[error(transparent)]
    Inner(#[from] InnerError<u8>),
    #[error("{0}")]
    #[durable(other)]
    Other(durable::Error),
}

#[derive(Debug, thiserror::Error, durable::StoredError)]
enum InnerError<T: durable::Storable + std::fmt::Debug + 'static> {
    #[error("code {0:?}")]
    Code(T),
    #[error(transparent)]
    #[durable(other)]
    Unexpected(#[from] anyhow::Error),
}

fn is_io(error: &OrderError) -> bool {
    matches!(error, OrderError::Io { .. })
}

#[step(max_attempts = 2, backoff = "1ms", retry_if = is_io, timeout = "1s")]
async fn fail(how: &str) -> Result<(), OrderError> {
    probe().hit(how);
    Err(match how {
        "declined" => OrderError::Declined { reason: "expired".into() },
        "busy" => OrderError::Busy(3, f64::INFINITY),
        "empty" => OrderError::Empty,
        "inner" => InnerError::Code(7).into(),
        "io" => OrderError::Io { path: "a.csv".into(), source: io::Error::other("the disk is gone") },
        _ => std::future::pending().await,
    })
}

const WAYS: [&str; 6] = ["declined", "busy", "empty", "inner", "io", "slow"];

#[workflow]
async fn collects() -> Result<(), OrderError> {
    for how in WAYS {
        probe().hit(format!("saw {:?}", fail(how).await.unwrap_err()));
    }
    Ok(act("end").await.map(drop)?)
}

#[tokio::test]
async fn variants_come_back_the_same_live_and_on_replay_and_retry_if_sees_the_original() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("end");
    collects().id("r").on(&doomed).start().await.unwrap();
    site.probe.sees("end", 1).await;
    doomed.crash().await;
    assert_eq!(WAYS.map(|how| site.probe.count(how)), [1, 1, 1, 1, 2, 1]);
    let seen = || site.probe.take().into_iter().filter(|effect| effect.starts_with("saw")).collect::<Vec<_>>();
    let live = seen();
    let expected = [
        r#"saw Declined { reason: "expired" }"#,
        "saw Busy(3, inf)",
        "saw Empty",
        "saw Inner(Code(7))",
        "saw Other(cannot read a.csv: the disk is gone)",
        r#"saw Other(step "fail" timed out after 1s)"#,
    ];
    assert_eq!(live, expected);
    site.probe.release("end");
    reaches(&site.engine().await, "r", Status::Success).await;
    assert_eq!(seen(), live);
}

#[workflow]
async fn orders(how: String) -> Result<(), OrderError> {
    act("before").await?;
    fail(&how).await
}

#[tokio::test]
async fn a_failed_run_logs_one_warning_and_keeps_its_causes_and_a_backtrace_that_lists_can_leave_out() {
    let (site, logs) = (Site::new().await, Logs::collect());
    let engine = site.engine().await;
    let error = soon(orders("io".into()).id("order-17").on(&engine)).await.unwrap_err();
    let RunError::Returned { error: OrderError::Other(error), failure, .. } = error else { panic!("{error:?}") };
    assert_eq!(format!("{error:#}"), "cannot read a.csv: the disk is gone");
    assert_eq!((failure.error.clone(), failure.step.as_deref(), failure.attempts), (error, Some("fail"), 2));
    let line = r#"workflow "order-17" failed at "fail" after 2 attempts: cannot read a.csv: the disk is gone"#;
    assert_eq!((logs.count("WARN"), logs.count(line), logs.count(r#"step="fail""#)), (1, 1, 1));

    let listed = async |filter| engine.list(filter).await.unwrap().runs.remove(0).failure.unwrap().error;
    let whole = listed(Filter::new()).await;
    let frames: Vec<_> = whole.backtrace().unwrap().lines().filter(|line| !line.contains(" at ")).collect();
    assert!(
        frames[0].contains("fitting::errors::fail") && frames[1].contains("fitting::errors::orders"),
        "{frames:#?}"
    );
    assert_eq!(listed(Filter::new().without_backtraces()).await.backtrace(), None);
}

#[tokio::test]
async fn errors_made_in_one_place_for_different_callers_have_their_own_backtraces() {
    fn make() -> durable::Error {
        durable::Error::msg("broken")
    }
    fn left() -> durable::Error {
        make()
    }
    fn right() -> durable::Error {
        make()
    }
    for (caller, name) in [(left as fn() -> durable::Error, "::left"), (right, "::right"), (left, "::left")] {
        let error = caller();
        let frames: Vec<_> = error.backtrace().unwrap().lines().filter(|line| !line.contains(" at ")).collect();
        assert!(frames[0].ends_with("::make") && frames[1].ends_with(name), "{frames:#?}");
    }
}

#[step(transaction)]
async fn divide(tx: &Transaction<'_>) -> Result<(), OrderError> {
    probe().hit("divide");
    tx.batch_execute("select 1 / 0").await.map_err(OrderError::Db)
}

#[workflow]
async fn divides() -> Result<(), OrderError> {
    divide().await
}

#[tokio::test]
async fn a_postgres_error_in_a_field_runs_the_body_once() {
    let site = Site::new().await;
    soon(divides().on(&site.engine().await)).await.unwrap_err();
    assert_eq!(site.probe.count("divide"), 1);
}

#[derive(Debug, Deserialize, thiserror::Error)]
#[error("the gateway said no")]
struct Unwritable;

impl Serialize for Unwritable {
    fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
        Err(serde::ser::Error::custom("it holds a socket"))
    }
}

#[derive(Debug, thiserror::Error, durable::StoredError)]
enum Wrapping {
    #[error(transparent)]
    Unwritable(#[from] Unwritable),
    #[error("{0}")]
    #[durable(other)]
    Other(String),
}

#[step(max_attempts = 3, backoff = "1ms")]
async fn stubborn(gives_in_at: u32) -> Result<(), Unwritable> {
    probe().hit("stubborn");
    if durable::context().attempt() == gives_in_at { Ok(()) } else { Err(Unwritable) }
}

#[step]
async fn wrapped() -> Result<(), Wrapping> {
    Err(Unwritable.into())
}

#[workflow]
async fn insists(gives_in_at: u32) -> Result<String, Unwritable> {
    stubborn(gives_in_at).await?;
    if gives_in_at == 1 { Err(Unwritable) } else { Ok(format!("{:?}", wrapped().await.unwrap_err())) }
}

#[tokio::test]
async fn an_error_that_fails_to_serialize_uses_the_attempts_and_keeps_its_message() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let handled = soon(insists(3).on(&engine)).await.unwrap();
    assert!(handled.starts_with(r#"Other("the gateway said no: "#), "{handled}");
    for (gives_in_at, attempts) in [(0, 3), (1, 1)] {
        site.probe.take();
        let error = soon(insists(gives_in_at).on(&engine)).await.unwrap_err();
        let error = &error.failure().unwrap().error;
        assert_eq!((error.message(), site.probe.count("stubborn")), ("the gateway said no", attempts));
        assert!(error.causes()[0].contains("it holds a socket"), "{error:#}");
    }
}

fn asked_for(error: &OrderError) -> Option<Duration> {
    if let OrderError::Busy(seconds, _) = error { Some(Duration::from_secs(*seconds)) } else { None }
}

#[step(max_attempts = 3, backoff = "1ms", retry_after = asked_for)]
async fn throttled() -> Result<(), OrderError> {
    match probe().hit(durable::context().idempotency_key()) {
        1 => Err(OrderError::Empty),
        2 => Err(OrderError::Busy(7200, 0.0)),
        _ => Ok(()),
    }
}

#[workflow]
async fn waits_its_turn() -> Result<(), OrderError> {
    throttled().await
}

#[tokio::test]
async fn retry_after_is_a_durable_wait_under_the_same_key() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    waits_its_turn().id("r").on(&doomed).start().await.unwrap();
    reaches(&doomed, "r", Status::Suspended).await;
    doomed.crash().await;

    let engine = site.engine().await;
    let run = engine.summary("r").await.unwrap();
    let [Waiting::Retry { until, .. }] = &run.waiting[..] else { panic!("{run:?}") };
    assert!((7200..7290).contains(&until.duration_since(run.created_at).unwrap().as_secs()));
    assert_eq!(site.probe.effects().len(), 2);
    site.skip(Duration::from_secs(7300)).await;
    reaches(&engine, "r", Status::Success).await;
    assert_eq!(site.probe.count(&site.probe.effects()[0]), 3);
}
