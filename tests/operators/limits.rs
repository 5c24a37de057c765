//! Limits on steps, with concurrency inside a run, queues, compensations, expiry and shutdown.

use std::time::Duration;

use durable::{BulkAction, Durable, Filter, Queue, Status, Target, Transaction, compensate, step, workflow};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};
use support::{Doomed, Site, act, probe, reaches, soon, until};

use crate::{SECOND, all_end, builder, job, launch, pay, pays, succeeds};

fn bank() -> Target {
    Target::Limit("bank".into())
}

async fn waiting(engine: &Durable, steps: u64) {
    until("they are in line", async || engine.limits().await.unwrap()[0].waiting == steps).await;
}

#[step(limit = "bank")]
async fn quote(item: u32) -> u32 {
    tokio::time::sleep(Duration::from_millis(if item == 0 { 1 } else { 1000 })).await;
    item
}

#[step]
async fn check(item: u32) -> u32 {
    tokio::time::sleep(Duration::from_millis(400)).await;
    item
}

#[workflow]
async fn pays_as_quotes_come() -> durable::Result<()> {
    let mut quotes = stream::iter(0..2).map(|item| async move { check(quote(item).await).await }).buffer_unordered(2);
    while let Some(item) = quotes.next().await {
        pay(format!("item {item}")).await?;
    }
    Ok(())
}

#[workflow]
async fn pays_while_a_quote_is_out() -> durable::Result<()> {
    let mut quoted = std::pin::pin!(quote(1));
    tokio::select! {
        biased;
        _ = &mut quoted => return Ok(()),
        () = durable::sleep(Duration::from_millis(400)) => {}
    }
    pay("deposit".into()).await?;
    quoted.await;
    Ok(())
}

async fn ends_or_says_why(engine: &Durable) {
    let has_ended = succeeds(engine, "a").await;
    let history = engine.history("a").await.unwrap();
    assert!(
        has_ended || history.run.status == Status::Paused || !history.warnings.is_empty(),
        "{} with {:?}; {:?}",
        history.run.status,
        history.run.waiting,
        engine.limits().await.unwrap()
    );
}

#[tokio::test]
async fn work_between_the_items_of_a_stream_does_not_block_the_limit_for_ever() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    pays_as_quotes_come().id("a").on(&engine).start().await.unwrap();
    ends_or_says_why(&engine).await;
}

#[tokio::test]
async fn a_step_that_is_set_aside_does_not_block_the_limit_for_ever() {
    let site = Site::new().await;
    let engine = builder(&site).suspend_after(SECOND).launch().await.unwrap();
    pays_while_a_quote_is_out().id("a").on(&engine).start().await.unwrap();
    ends_or_says_why(&engine).await;
}

#[tokio::test]
async fn waiters_whose_queue_is_full_do_not_keep_a_free_limit_from_others() {
    let site = Site::new().await;
    let engine = builder(&site).queue(Queue::new("q").concurrency(1)).launch().await.unwrap();
    engine.adjust(bank()).pause().await.unwrap();
    engine.start_all((0..12).map(|n| pays(format!("batch {n}")).queue("q"))).await.unwrap();
    site.probe.hold("export");
    job("export".into()).queue("q").on(&engine).start().await.unwrap();
    site.probe.sees("export", 1).await;
    pays("urgent".into()).id("urgent").on(&engine).start().await.unwrap();
    waiting(&engine, 13).await;
    engine.adjust(bank()).resume().await.unwrap();
    assert!(succeeds(&engine, "urgent").await, "{:?}", engine.limits().await.unwrap());
}

#[workflow]
async fn payroll() -> durable::Result<Vec<String>> {
    try_join_all((0..5).map(|n| pay(format!("p{n}")))).await
}

#[tokio::test]
async fn a_fan_out_pays_each_once_through_a_crash_a_failure_and_a_bulk_retry() {
    let site = Site::new().await;
    let doomed = Doomed::launch(builder(&site)).await;
    site.probe.hold("p1");
    site.probe.set("fail p4");
    payroll().id("a").on(&doomed).start().await.unwrap();
    site.probe.sees("p1", 1).await;
    let is_recorded = async || doomed.history("a").await.unwrap().operations.iter().any(|it| it.output.is_some());
    until("the first is recorded", is_recorded).await;
    doomed.crash().await;
    site.probe.release("p1");
    let engine = launch(&site).await;
    reaches(&engine, "a", Status::Error).await;
    site.probe.clear("fail p4");
    soon(engine.bulk(BulkAction::Retry, Filter::new().failed_step("pay"))).await.unwrap();
    assert_eq!(soon(engine.handle::<Vec<String>>("a").result()).await.unwrap(), ["p0", "p1", "p2", "p3", "p4"]);
    assert_eq!(["p0", "p1", "p2", "p3", "p4"].map(|name| site.probe.count(name)), [1, 2, 1, 1, 2]);
}

#[workflow]
async fn refundable() -> durable::Result<()> {
    pay("deposit".into()).await?;
    compensate(async { pay("refund".into()).await });
    act("deposited").await?;
    durable::recv::<()>("never", None).await;
    Ok(())
}

#[tokio::test]
async fn a_compensation_waits_for_a_paused_limit_through_a_crash() {
    let site = Site::new().await;
    let doomed = Doomed::launch(builder(&site)).await;
    refundable().id("a").on(&doomed).start().await.unwrap();
    site.probe.sees("deposited", 1).await;
    reaches(&doomed, "a", Status::Suspended).await;
    doomed.adjust(bank()).pause().await.unwrap();
    doomed.cancel("a").await.unwrap();
    waiting(&doomed, 1).await;
    doomed.crash().await;
    let engine = launch(&site).await;
    assert_eq!(site.probe.count("refund"), 0);
    engine.adjust(bank()).resume().await.unwrap();
    reaches(&engine, "a", Status::Cancelled).await;
    assert_eq!(site.probe.effects(), ["deposit", "deposited", "refund"]);
}

#[workflow(expiry = "300ms")]
async fn pays_unless_aborted(abortable: bool) -> durable::Result<bool> {
    if !abortable {
        return pay("plain".into()).await.map(|_| true);
    }
    tokio::select! {
        biased;
        paid = pay("abortable".into()) => paid.map(|_| true),
        _ = durable::recv::<()>("abort", None) => Ok(false),
    }
}

#[tokio::test]
async fn a_run_that_waits_for_a_limit_does_not_expire_as_abandoned() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    engine.adjust(bank()).pause().await.unwrap();
    engine.start_all([false, true].map(|it| pays_unless_aborted(it).id(it.to_string()))).await.unwrap();
    tokio::time::sleep(2 * SECOND).await;
    engine.adjust(bank()).resume().await.unwrap();
    all_end(&site).await;
    let statuses = [engine.status("false").await.unwrap(), engine.status("true").await.unwrap()];
    assert_eq!(statuses, [Status::Success; 2]);
}

#[tokio::test]
async fn a_shutdown_finishes_the_holder_and_hands_on_the_line() {
    let site = Site::new().await;
    let first = builder(&site).suspend_after(crate::HOUR).launch().await.unwrap();
    site.probe.hold("a");
    pays("a".into()).on(&first).start().await.unwrap();
    site.probe.sees("a", 1).await;
    for (name, steps) in [("b", 1), ("c", 2)] {
        pays(name.into()).on(&first).start().await.unwrap();
        waiting(&first, steps).await;
    }
    let release = async {
        tokio::time::sleep(Duration::from_millis(300)).await;
        site.probe.release("a");
    };
    soon(async { tokio::join!(first.shutdown(), release) }).await;
    assert_eq!(site.probe.effects(), ["a"]);
    let _engine = launch(&site).await;
    all_end(&site).await;
    assert_eq!(site.probe.effects(), ["a", "b", "c"]);
}

#[step(limit = "bank", transaction, max_attempts = 3, backoff = "30ms")]
async fn book(tx: &Transaction<'_>, schema: &str, round: i32) -> durable::Result<()> {
    tx.execute(&format!("insert into {schema}.ledger values ($1)"), &[&round]).await?;
    durable::label("round", round.to_string()).await;
    if probe().pass(&format!("book {round}")).await == 1 { Err("again".into()) } else { Ok(()) }
}

#[workflow]
async fn books(schema: String, round: i32) -> durable::Result<()> {
    book(&schema, round).await?;
    if round == 3 { Ok(()) } else { durable::continue_as_new(books(schema, round + 1)).await }
}

#[tokio::test]
async fn a_limited_transaction_commits_once_in_each_round_through_retries_and_a_crash() {
    let site = Site::new().await;
    let doomed = Doomed::launch(builder(&site)).await;
    site.sql().await.batch_execute("create table ledger (round integer)").await.unwrap();
    site.probe.hold("book 2");
    books(site.schema.clone(), 1).id("a").label("customer", "c").on(&doomed).start().await.unwrap();
    site.probe.sees("book 2", 1).await;
    doomed.crash().await;
    site.probe.release("book 2");
    let engine = launch(&site).await;
    reaches(&engine, "a", Status::Success).await;
    assert_eq!(site.count("select count(*) from ledger").await, 3);
    assert_eq!(crate::ids(&engine, Filter::new().label("customer", "c").label("round", "3")).await, ["a"]);
}
