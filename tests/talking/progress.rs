//! What a long step shows of itself.

use std::time::Duration;

use durable::{Durable, RunningStep, Status, WarningKind, context, step, workflow};
use support::{Site, act, probe, reaches, soon, until};

use crate::{eager, warnings};

/// It passes `NAME ROW` for each row, and fails there while told to.
#[step(max_attempts = 2, backoff = "300ms")]
async fn import(name: &str) -> durable::Result<u32> {
    for row in context().last_progress().unwrap_or(0)..4 {
        let effect = format!("{name} {row}");
        probe().pass(&effect).await;
        if probe().is_set(&format!("fail {effect}")) {
            return Err(durable::Error::msg("the file is locked"));
        }
        context().progress(&(row + 1)).await;
    }
    Ok(context().attempt())
}

#[workflow]
async fn imports() -> durable::Result<(u32, u32)> {
    Ok((durable::branch("files", async { import("a").await }).await?, import("b").await?))
}

async fn shown(engine: &Durable, holds: impl Fn(&RunningStep) -> bool) -> RunningStep {
    let find = async || engine.history("r").await.unwrap().running.into_iter().find(&holds);
    until("the step is shown", async || find().await.is_some()).await;
    find().await.unwrap()
}

fn is_at(row: u32) -> impl Fn(&RunningStep) -> bool {
    move |step| step.progress.as_ref().is_some_and(|progress| progress.decode::<u32>().unwrap() == row)
}

#[tokio::test]
async fn a_slow_step_is_shown_and_its_recovery_goes_on_from_its_own_progress() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    site.probe.hold("a 0");
    site.probe.hold("a 2");
    let run = imports().id("r").on(&client).start().await.unwrap();
    let step = shown(&client, |_| true).await;
    assert_eq!((&*step.branch, &*step.name, step.attempt, step.progress), ("files", "import", 1, None));
    site.probe.release("a 0");
    shown(&client, is_at(2)).await;
    doomed.crash().await;
    site.probe.release("a 2");
    let _heir = site.engine().await;
    assert_eq!(soon(run.result()).await.unwrap(), (1, 1));
    assert_eq!(site.probe.effects(), ["a 0", "a 1", "a 2", "a 2", "a 3", "b 0", "b 1", "b 2", "b 3"]);
    assert!(client.history("r").await.unwrap().running.is_empty());
    until("its row is gone", async || site.count("select count(*) from activities").await == 0).await;
}

#[tokio::test]
async fn the_next_attempt_reads_it_after_a_suspension_and_so_does_a_retry() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    site.probe.set("fail a 3");
    soon(imports().id("r").on(&engine)).await.unwrap_err();
    assert_eq!(site.probe.take(), ["a 0", "a 1", "a 2", "a 3", "a 3"]);
    site.probe.clear("fail a 3");
    engine.retry("r").await.unwrap();
    reaches(&engine, "r", Status::Success).await;
    assert_eq!(site.probe.take(), ["a 3", "b 0", "b 1", "b 2", "b 3"]);
}

#[step]
async fn chatter(reports: u32) {
    for report in 0..reports {
        context().progress(&report).await;
    }
    probe().pass("done").await;
}

#[workflow]
async fn chatty(reports: u32) -> durable::Result<()> {
    chatter(reports).await;
    act("after").await.map(drop)
}

#[tokio::test]
async fn writes_are_coalesced_and_fenced() {
    let site = Site::new().await;
    let (engine, sql) = (site.engine().await, site.sql().await);
    let count = "create table writes (at timestamptz);
        create function note() returns trigger language plpgsql set search_path from current
        as $$ begin insert into writes values (now()); return null; end $$;
        create trigger note after insert or update on activities for each row execute function note()";
    sql.batch_execute(count).await.unwrap();
    let began = std::time::Instant::now();
    site.probe.hold("done");
    chatty(20_000).id("r").on(&engine).start().await.unwrap();
    shown(&engine, is_at(19_999)).await;
    let writes = site.count("select count(*) from writes").await;
    assert!(writes <= 1 + began.elapsed().as_millis() as i64 / 250, "{writes}");

    // Behind the executor's back, and out of its poller's sight.
    site.probe.hold("a 0");
    site.probe.hold("a 1");
    imports().id("taken").on(&engine).start().await.unwrap();
    site.probe.sees("a 0", 1).await;
    sql.batch_execute("update runs set owner = -1 where id = 'taken'").await.unwrap();
    site.probe.release("a 0");
    site.probe.sees("a 1", 1).await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    assert_eq!(site.count("select count(progress) from activities").await, 1);
}

#[workflow]
async fn brisk() -> durable::Result<()> {
    for _ in 0..400 {
        chatter(3).await;
    }
    Ok(())
}

#[tokio::test]
async fn short_steps_write_nothing_for_it() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let keep = "create function keep() returns trigger language plpgsql as $$ begin return null; end $$;
                create trigger keep before delete on activities for each row execute function keep()";
    site.sql().await.batch_execute(keep).await.unwrap();
    soon(brisk().id("r").on(&engine)).await.unwrap();
    let operations = engine.history("r").await.unwrap().operations;
    let slow = operations.iter().filter(|op| op.duration().unwrap() > Duration::from_millis(500)).count();
    assert!(site.count("select count(*) from activities").await <= slow as i64);
}

/// Its first attempt reports from a thread for longer than the limit, and then stops.
#[step(max_attempts = 2, backoff = "1ms", stall_timeout = "1s", timeout = "1h")]
async fn crawl() -> durable::Result<Option<u32>> {
    let context = context();
    if context.attempt() == 2 {
        return Ok(context.last_progress());
    }
    std::thread::spawn(move || {
        for page in 1..=40 {
            std::thread::sleep(Duration::from_millis(50));
            drop(context.progress(&page));
        }
    });
    std::future::pending().await
}

#[workflow]
async fn crawler() -> durable::Result<Option<u32>> {
    crawl().await
}

#[tokio::test]
async fn an_attempt_fails_once_it_stops_reporting() {
    let site = Site::new().await;
    let engine = site.engine().await;
    assert_eq!(soon(crawler().id("r").on(&engine)).await.unwrap(), Some(40));
    let error = engine.history("r").await.unwrap().operations[0].failed_attempts[0].error.to_string();
    assert_eq!(error, "step \"crawl\" stalled: it reported no progress for 1s");
}

#[step]
async fn misreport() -> (Option<String>, Option<u32>, Option<u32>) {
    context().progress(&7).await;
    context().progress(&"x".repeat(100_000)).await;
    import("inner").await.unwrap();
    (context().last_progress(), context().last_progress(), import("inner").await.ok())
}

#[workflow]
async fn careless() -> durable::Result<(Option<String>, Option<u32>, Option<u32>)> {
    Ok(misreport().await)
}

#[tokio::test]
async fn progress_of_another_type_or_size_or_step_is_never_handed_over() {
    let site = Site::new().await;
    let engine = site.engine().await;
    assert_eq!(soon(careless().id("r").on(&engine)).await.unwrap(), (None, Some(7), Some(1)));
    assert_eq!((site.probe.count("inner 0"), warnings(&engine, "r").await), (2, vec![WarningKind::ProgressIgnored]));
}
