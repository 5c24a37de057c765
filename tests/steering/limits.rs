//! Named limits on steps.

use std::time::{Duration, Instant};

use durable::{ErrorKind, Limit, Status, Target, Waiting, step, workflow};
use support::{Doomed, Site, probe, reaches, soon, until};

use crate::{HOUR, all_end, builder};

#[step(limit = "bank", timeout = "20s")]
async fn pay(name: &str) -> durable::Result<u32> {
    probe().pass(name).await;
    Ok(durable::context().attempt())
}

#[workflow]
async fn pays(name: String) -> durable::Result<u32> {
    pay(&name).await
}

fn one_at_a_time(site: &Site) -> durable::Builder {
    builder(site).limit(Limit::new("bank").concurrency(1))
}

async fn waits_for_the_limit(engine: &durable::Durable, id: &str) {
    let waits = async || matches!(&engine.summary(id).await.unwrap().waiting[..], [Waiting::Limit { .. }]);
    until("it is suspended for the limit", waits).await;
}

#[tokio::test]
async fn a_limit_that_nobody_has_declared_fails_the_launch() {
    let error = Site::new().await.builder().launch().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Configuration && error.to_string().contains(r#"the limit "bank""#), "{error}");
}

#[tokio::test]
async fn a_step_waits_out_of_memory_and_in_order_and_uses_no_attempt_or_timeout() {
    let site = Site::new().await;
    let engine = one_at_a_time(&site).launch().await.unwrap();
    engine.adjust(Target::Limit("bank".into())).pause().await.unwrap();
    for id in ["a", "b", "c", "d"] {
        pays(id.into()).id(id).on(&engine).start().await.unwrap();
        waits_for_the_limit(&engine, id).await;
    }
    assert_eq!(engine.limits().await.unwrap()[0].waiting, 4);
    engine.cancel("b").await.unwrap();
    site.skip(HOUR).await;
    engine.adjust(Target::Limit("bank".into())).resume().await.unwrap();
    assert_eq!(soon(engine.handle::<u32>("d").result()).await.unwrap(), 1);
    assert_eq!(site.probe.effects(), ["a", "c", "d"]);
}

#[tokio::test]
async fn a_dead_executors_share_comes_back_and_so_does_a_cancelled_steps() {
    let site = Site::new().await;
    let doomed = Doomed::launch(one_at_a_time(&site)).await;
    site.probe.hold("a");
    pays("a".into()).id("a").on(&doomed).start().await.unwrap();
    site.probe.sees("a", 1).await;
    let engine = one_at_a_time(&site).launch().await.unwrap();
    pays("b".into()).id("b").on(&engine).start().await.unwrap();
    waits_for_the_limit(&engine, "b").await;
    assert_eq!((site.probe.count("b"), engine.limits().await.unwrap()[0].running), (0, 1));
    doomed.crash().await;
    site.probe.sees("a", 2).await;
    pays("c".into()).id("c").on(&engine).start().await.unwrap();
    waits_for_the_limit(&engine, "c").await;
    engine.cancel("a").await.unwrap();
    for id in ["b", "c"] {
        reaches(&engine, id, Status::Success).await;
    }
}

type Times = std::sync::Arc<std::sync::Mutex<Vec<Instant>>>;

#[step(limit = "bank", max_attempts = 3, backoff = "1ms")]
async fn flaky() -> durable::Result<()> {
    durable::state::<Times>().lock().unwrap().push(Instant::now());
    if durable::context().attempt() < 3 { Err("again".into()) } else { Ok(()) }
}

#[workflow]
async fn tries() -> durable::Result<()> {
    flaky().await
}

#[tokio::test]
async fn a_rate_counts_every_attempt_on_every_executor() {
    let (site, times, period) = (Site::new().await, Times::default(), Duration::from_millis(300));
    let launch = || builder(&site).limit(Limit::new("bank").rate(5, period)).state(times.clone()).launch();
    let engines = [launch().await.unwrap(), launch().await.unwrap()];
    for engine in engines.iter().cycle().take(10) {
        tries().on(engine).start().await.unwrap();
    }
    all_end(&site).await;
    let times = times.lock().unwrap();
    assert_eq!(times.len(), 30);
    assert!(times.windows(6).all(|six| six[5] - six[0] >= period), "{times:?}");
}

#[workflow]
async fn races() -> durable::Result<bool> {
    let paid = tokio::select! {
        biased;
        _ = pay("raced") => true,
        _ = durable::recv::<()>("give up", None) => false,
    };
    durable::recv::<()>("end", None).await;
    Ok(paid)
}

#[tokio::test]
async fn a_step_that_loses_a_race_leaves_the_line() {
    let site = Site::new().await;
    let engine = one_at_a_time(&site).launch().await.unwrap();
    site.probe.hold("a");
    pays("a".into()).on(&engine).start().await.unwrap();
    site.probe.sees("a", 1).await;
    let racer = races().id("racer").on(&engine).start().await.unwrap();
    reaches(&engine, "racer", Status::Suspended).await;
    pays("b".into()).id("b").on(&engine).start().await.unwrap();
    engine.send("racer", "give up", &()).await.unwrap();
    let has_given_up =
        async || matches!(&engine.summary("racer").await.unwrap().waiting[..], [Waiting::Message { .. }]);
    until("it has given up", has_given_up).await;
    site.probe.release("a");
    reaches(&engine, "b", Status::Success).await;
    engine.send("racer", "end", &()).await.unwrap();
    assert_eq!((soon(racer.result()).await.unwrap(), site.probe.count("raced")), (false, 0));
}

#[step(limit = "bank", transaction)]
async fn book(tx: &durable::Transaction<'_>) -> durable::Result<()> {
    tx.batch_execute("select").await?;
    probe().pass("book").await;
    Ok(())
}

#[step(limit = "bank")]
async fn pays_inside() -> durable::Result<u32> {
    pay("inner").await
}

#[workflow]
async fn books() -> durable::Result<u32> {
    book().await?;
    pays_inside().await
}

#[tokio::test]
async fn a_transaction_waits_without_a_connection_and_a_nested_step_does_not_wait_for_its_caller() {
    let site = Site::new().await;
    let engine = one_at_a_time(&site).launch().await.unwrap();
    site.probe.hold("book");
    books().id("a").on(&engine).start().await.unwrap();
    site.probe.sees("book", 1).await;
    books().id("b").on(&engine).start().await.unwrap();
    waits_for_the_limit(&engine, "b").await;
    site.probe.release("book");
    all_end(&site).await;
    assert_eq!((site.probe.count("book"), site.probe.count("inner")), (2, 2));
}

#[step(limit = "bank")]
async fn stamp() {
    durable::state::<Times>().lock().unwrap().push(Instant::now());
}

#[step(limit = "bank")]
async fn stamps_inside() {
    for _ in 0..4 {
        stamp().await;
    }
}

#[workflow]
async fn stamps() -> durable::Result<()> {
    stamps_inside().await;
    Ok(())
}

#[tokio::test]
async fn a_nested_step_counts_against_its_callers_rate() {
    let (site, times, period) = (Site::new().await, Times::default(), Duration::from_millis(200));
    let limit = Limit::new("bank").concurrency(1).rate(2, period);
    let engine = builder(&site).limit(limit).state(times.clone()).launch().await.unwrap();
    engine.start_all([stamps(), stamps()]).await.unwrap();
    all_end(&site).await;
    let times = times.lock().unwrap();
    assert!(times.len() == 8 && times.windows(3).all(|three| three[2] - three[0] >= period), "{times:?}");
}

#[tokio::test]
async fn a_share_that_a_failover_has_lost_is_stored_again() {
    let site = Site::new().await;
    let engine = one_at_a_time(&site).launch().await.unwrap();
    site.probe.hold("a");
    pays("a".into()).on(&engine).start().await.unwrap();
    site.probe.sees("a", 1).await;
    site.sql().await.batch_execute("delete from limit_holders").await.unwrap();
    pays("b".into()).id("b").on(&engine).start().await.unwrap();
    until("it waits or has run", async || {
        site.probe.count("b") > 0 || engine.status("b").await.unwrap() == Status::Suspended
    })
    .await;
    assert_eq!(site.probe.count("b"), 0);
}

#[tokio::test]
async fn a_step_that_has_missed_its_call_is_called_again() {
    let site = Site::new().await;
    let launch = || one_at_a_time(&site).suspend_after(HOUR).launch();
    let (busy, slow) = (launch().await.unwrap(), launch().await.unwrap());
    site.probe.hold("a");
    pays("a".into()).on(&busy).start().await.unwrap();
    site.probe.sees("a", 1).await;
    for (name, engine, waiting) in [("b", &slow, 1), ("c", &busy, 2)] {
        pays(name.into()).on(engine).start().await.unwrap();
        until("it is in line", async || busy.limits().await.unwrap()[0].waiting == waiting).await;
    }
    let missed = "update limit_waiters set called_at = now() - interval '1 minute'
                  where place = (select min(place) from limit_waiters where not answered)";
    site.sql().await.batch_execute(missed).await.unwrap();
    until("it is back", async || site.count("select count(called_at) from limit_waiters").await == 0).await;
    site.probe.release("a");
    all_end(&site).await;
    assert_eq!(site.probe.effects(), ["a", "b", "c"]);
}
