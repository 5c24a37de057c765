//! A little of everything that the engine does, to run against each kind of database.

use std::time::Duration;

use durable::{Builder, Durable, Filter, Queue, Recovery, Status, Transaction, step, workflow};
use futures_util::future::try_join_all;
use support::{Doomed, Site, act, reaches, soon};
use tokio_postgres::types::Type;
use tokio_postgres::{Client, IsolationLevel};

const ORDERS: u32 = 12;

#[step(transaction)]
async fn book(tx: &Transaction<'_>, schema: &str, number: u32) -> durable::Result<()> {
    tx.query_typed(&format!("INSERT INTO {schema}.ledger VALUES ($1)"), &[(&i64::from(number), Type::INT8)]).await?;
    Ok(())
}

#[workflow]
pub async fn double(number: u32) -> durable::Result<u32> {
    act("double").await?;
    Ok(number * 2)
}

#[workflow]
async fn order(schema: String, number: u32) -> durable::Result<u32> {
    book(&schema, number).await?;
    durable::sleep(Duration::from_millis(20)).await;
    let (child, queued) = tokio::join!(double(number).into_future(), double(number).queue("narrow").into_future());
    durable::publish("stage", &"waiting").await;
    let tip: Option<u32> = durable::recv("tip", None).await;
    let bonus: Option<u32> = durable::wait_for_event("bonus", "all", None).await;
    Ok(child? + queued? + tip.unwrap_or(0) + bonus.unwrap_or(0))
}

#[workflow]
async fn two_acts(name: String) -> durable::Result<String> {
    act(&format!("{name} 1")).await?;
    act(&format!("{name} 2")).await
}

#[workflow]
async fn idle() -> durable::Result<()> {
    durable::sleep(Duration::from_secs(86_400)).await;
    Ok(())
}

pub async fn everything_works(site: &Site) {
    everything_works_with(site, |builder| builder).await;
}

pub async fn everything_works_with(site: &Site, configure: impl Fn(Builder) -> Builder) {
    let builder = || configure(site.builder().queue(Queue::new("narrow").concurrency(2)));

    // Behind a pooler, only a stale heartbeat shows a crash.
    let recovery = Recovery::default().stale_timeout(Duration::from_secs(5));
    let doomed = Doomed::launch(builder().recovery(recovery)).await;
    site.probe.hold("crash 2");
    let _ = two_acts("crash".into()).id("crash").on(&doomed).start().await.unwrap();
    site.probe.sees("crash 2", 1).await;
    doomed.crash().await;
    site.probe.release("crash 2");

    let (engine, other) = tokio::try_join!(builder().launch(), builder().launch()).unwrap();
    soon(async { tokio::join!(orders(site, &engine, &other), controls(site, &engine, &other)) }).await;
    assert_eq!(soon(engine.handle::<String>("crash").result()).await.unwrap(), "crash 2");
    assert_eq!((site.probe.count("crash 1"), site.probe.count("crash 2")), (1, 2));
    tokio::join!(engine.shutdown(), other.shutdown());
}

async fn orders(site: &Site, engine: &Durable, other: &Durable) {
    let (schema, mut sql) = (&site.schema, support::cluster::connect(&site.url).await);
    let ledger = format!("SELECT pg_catalog.to_regclass('{schema}.ledger') IS NULL");
    if sql.query_typed_one(&ledger, &[]).await.unwrap().get(0) {
        sql.batch_execute(&format!("CREATE TABLE {schema}.ledger (number bigint)")).await.unwrap();
    }
    let start = |number| order(schema.clone(), number).id(format!("order-{number}")).on(engine).start();
    let handles = try_join_all((0..ORDERS).map(start)).await.unwrap();

    reaches(engine, "order-0", Status::Suspended).await;
    let transaction = read_committed(&mut sql).await;
    other.send_in(&transaction, "order-0", "tip", &100).await.unwrap();
    transaction.commit().await.unwrap();
    try_join_all(handles[1..].iter().map(|handle| other.send(handle.id(), "tip", &100))).await.unwrap();
    other.emit("bonus", "all", &1000).await.unwrap();

    let totals = try_join_all(handles.iter().map(|handle| handle.result())).await.unwrap();
    assert_eq!(totals, (0..ORDERS).map(|number| 4 * number + 1100).collect::<Vec<_>>());
    assert_eq!(sql.query_typed(&format!("TABLE {schema}.ledger"), &[]).await.unwrap().len(), ORDERS as usize);
    assert_eq!(site.probe.count("double"), 2 * ORDERS as usize);
}

async fn controls(site: &Site, engine: &Durable, other: &Durable) {
    let mut sql = support::cluster::connect(&site.url).await;
    let transaction = read_committed(&mut sql).await;
    let _ = idle().id("idle").on(engine).start_in(&transaction).await.unwrap();
    transaction.commit().await.unwrap();
    reaches(engine, "idle", Status::Suspended).await;
    other.cancel("idle").await.unwrap();
    reaches(engine, "idle", Status::Cancelled).await;

    site.probe.set("fail flaky 2");
    two_acts("flaky".into()).id("flaky").on(engine).await.unwrap_err();
    site.probe.clear("fail flaky 2");
    other.retry("flaky").await.unwrap();
    reaches(engine, "flaky", Status::Success).await;
    assert_eq!(site.probe.count("flaky 1"), 1);
    other.history("flaky").await.unwrap();
    other.list(Filter::default()).await.unwrap();
}

/// At a stricter level, the test would have to retry its own transactions.
async fn read_committed(sql: &mut Client) -> Transaction<'_> {
    sql.build_transaction().isolation_level(IsolationLevel::ReadCommitted).start().await.unwrap()
}
