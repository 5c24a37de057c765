//! Encryption beside processes that lack the key, and in the less usual ways that a value is stored.

use std::time::Duration;

use durable::{Failure, Filter, Schedule, Status, step, workflow};
use sqlx::PgConnection;
use support::{Doomed, Site, act, probe, reaches, soon, until};

use crate::shop::{ShopError, keys, pool, settles, shop};

const SECRET: &str = "iban-7731-secret";

/// The rows of the engine's tables that show the secret, as text or as bytes.
async fn leaks(site: &Site) -> Vec<String> {
    let (sql, hex) = (site.sql().await, SECRET.bytes().map(|byte| format!("{byte:02x}")).collect::<String>());
    let mut found = Vec::new();
    for table in
        sql.query("select tablename::text from pg_tables where schemaname = $1", &[&site.schema]).await.unwrap()
    {
        let table: String = table.get(0);
        let rows = sql.query(&format!("select t::text from {table} t"), &[]).await.unwrap();
        let rows = rows.iter().map(|row| format!("{table}: {}", row.get::<_, &str>(0)));
        found.extend(rows.filter(|row| row.contains(SECRET) || row.contains(&hex)));
    }
    found
}

#[step(transaction, record_inputs, max_attempts = 2, backoff = "300ms")]
async fn parses(tx: &mut PgConnection, text: &str) -> Result<(), ShopError> {
    durable::context().annotate(text, text);
    sqlx::query("select $1::text::int").bind(text).execute(tx).await?;
    Ok(())
}

/// Repeats its argument.
#[step(tool)]
async fn repeats(text: String) -> durable::Result<String> {
    Ok(text)
}

#[workflow]
async fn reports(failure: Failure) -> durable::Result<String> {
    probe().hit(format!("report {} {}", failure.id, failure.status));
    Ok(failure.to_string())
}

#[workflow(on_error = reports)]
async fn handles(how: String, text: String) -> Result<Option<String>, ShopError> {
    match &*how {
        "panics" => panic!("{text}"),
        "parses" => parses(&text).await?,
        "polls" => {
            return Ok(durable::wait_until(Duration::from_millis(10), None, || async { Some(text.clone()) }).await);
        }
        "tool" => drop(durable::call_tool("repeats", &serde_json::json!({"text": [text]})).await),
        "child" => drop(handles("panics".into(), text).await.map_err(Box::new)?),
        "sends" => drop(durable::send("waits", "unread", &text).await),
        "undoes" => {
            durable::compensate(async { act("undo").await });
            durable::recv::<()>("never", None).await;
        }
        "waits" => drop(durable::recv::<()>("never", None).await),
        _ => drop(act(&how).await?),
    }
    Ok(None)
}

#[tokio::test]
async fn panics_polls_tools_debounces_ticks_and_sqlx_errors_leave_no_secret_in_any_table() {
    let site = Site::new().await;
    let engine = shop(&site).await.encryption(keys("a")).record_inputs(true).launch().await.unwrap();
    let call = |how: &str| handles(how.into(), SECRET.into()).on(&engine);
    call("waits").id("waits").start().await.unwrap();
    for how in ["panics", "parses", "polls", "tool", "child", "sends"] {
        call(how).id(how).start().await.unwrap();
        assert!(settles(&engine, how).await.is_finished());
    }
    engine.retry("parses").await.unwrap();
    settles(&engine, "parses").await;
    engine.rerun("polls").input(call("tool")).id("rerun").start().await.unwrap();
    engine.call("handles", &serde_json::json!({"how": [SECRET]})).id("misfit").start().await.unwrap();
    engine.send_once("waits", "never", SECRET, "once").await.unwrap();
    let pool = pool(&site, 1).await;
    for _ in 0..2 {
        let mut tx = pool.begin().await.unwrap();
        call("later").debounce("d", Duration::from_secs(3600)).start_in(&mut tx).await.unwrap();
        engine.send_in(&mut tx, "waits", "unread", SECRET).await.unwrap();
        tx.commit().await.unwrap();
    }
    engine.create_schedule(Schedule::new("s", "* * * * * *", handles("tick".into(), SECRET.into()))).await.unwrap();
    site.probe.sees("tick", 1).await;
    settles(&engine, "misfit").await;
    settles(&engine, "rerun").await;
    assert_eq!(leaks(&site).await, [""; 0]);
}

#[tokio::test]
async fn an_operator_without_the_key_cancels_pauses_and_terminates() {
    let site = Site::new().await;
    let (engine, blind) = (site.builder().encryption(keys("a")).launch().await.unwrap(), site.client().await);
    for id in ["cancel", "terminate", "pause"] {
        handles("undoes".into(), SECRET.into()).id(id).pin("repeats", SECRET).on(&engine).start().await.unwrap();
        reaches(&engine, id, Status::Suspended).await;
    }
    blind.terminate("terminate").await.unwrap();
    blind.pause("pause").await.unwrap();
    for id in ["cancel", "pause"] {
        blind.cancel(id).await.unwrap();
        reaches(&blind, id, Status::Cancelled).await;
    }
    assert_eq!((site.probe.count("undo"), leaks(&site).await), (2, vec![]));
    assert_eq!(blind.list(Filter::new().without_backtraces()).await.unwrap().runs.len(), 3);
}

#[tokio::test]
async fn a_stop_that_reaches_an_executor_without_the_key_loses_no_compensation() {
    let site = Site::new().await;
    let doomed = Doomed::launch(site.builder().encryption(keys("a"))).await;
    let call = || handles("undoes".into(), SECRET.into()).on(&doomed);
    call().id("cancelled").start().await.unwrap();
    call().id("late").timeout(Duration::from_secs(3600)).start().await.unwrap();
    for id in ["cancelled", "late"] {
        reaches(&doomed, id, Status::Suspended).await;
    }
    doomed.crash().await;
    site.skip(Duration::from_secs(4000)).await;
    let bare = site.engine().await;
    bare.cancel("cancelled").await.unwrap();
    for id in ["cancelled", "late"] {
        reaches(&bare, id, Status::Paused).await;
    }
    bare.shutdown().await;
    let engine = site.builder().encryption(keys("a")).launch().await.unwrap();
    for (id, status) in [("cancelled", Status::Cancelled), ("late", Status::TimedOut)] {
        engine.resume(id).await.unwrap();
        reaches(&engine, id, status).await;
    }
    assert_eq!(site.probe.count("undo"), 2);
}

#[tokio::test]
async fn a_tick_on_an_executor_without_the_key_pauses_and_loses_nothing() {
    let site = Site::new().await;
    let writer = site.builder().client_only().encryption(keys("a")).launch().await.unwrap();
    writer.create_schedule(Schedule::new("s", "* * * * * *", handles("tick".into(), SECRET.into()))).await.unwrap();
    let bare = site.engine().await;
    let paused = async || bare.list(Filter::new().status(Status::Paused)).await.unwrap().runs;
    until("a tick is paused", async || !paused().await.is_empty()).await;
    bare.pause_schedule("s").await.unwrap();
    let id = paused().await.remove(0).id;
    bare.shutdown().await;
    let engine = site.builder().encryption(keys("a")).launch().await.unwrap();
    engine.resume(&id).await.unwrap();
    reaches(&engine, &id, Status::Success).await;
    assert_eq!(leaks(&site).await, [""; 0]);
}

#[workflow]
async fn awaits_a_child(text: String) -> durable::Result<String> {
    let child = fails_late(text).start().await?;
    durable::recv::<()>("go", None).await;
    Ok(child.result().await.unwrap_err().failure().unwrap().error.to_string())
}

#[workflow]
async fn fails_late(text: String) -> durable::Result<()> {
    durable::recv::<()>("go", None).await;
    Err(durable::Error::msg(text))
}

#[tokio::test]
async fn a_parent_never_takes_the_stand_in_for_its_childs_error() {
    let site = Site::new().await;
    let bare = site.engine().await;
    awaits_a_child("broke".into()).id("r").on(&bare).start().await.unwrap();
    reaches(&bare, "r", Status::Suspended).await;
    let child = bare.history("r").await.unwrap().children.remove(0).id;
    bare.shutdown().await;
    let engine = site.builder().encryption(keys("a")).launch().await.unwrap();
    engine.send(&child, "go", &()).await.unwrap();
    reaches(&engine, &child, Status::Error).await;
    engine.shutdown().await;
    let bare = site.engine().await;
    bare.send("r", "go", &()).await.unwrap();
    reaches(&bare, "r", Status::Paused).await;
    bare.shutdown().await;
    let engine = site.builder().encryption(keys("a")).launch().await.unwrap();
    engine.resume("r").await.unwrap();
    assert_eq!(soon(engine.handle::<String>("r").result()).await.unwrap(), "broke");
}
