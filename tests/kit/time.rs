use std::time::{Duration, SystemTime};

use durable::testing::TestEngine;
use durable::{Missed, Queue, RunError, Schedule, Status, step, workflow};
use support::{Probe, act, probe, soon};

use crate::{HOUR, builder, engine};

fn hours(from: SystemTime, to: SystemTime) -> u64 {
    (to.duration_since(from).unwrap_or_default().as_secs() + 60) / 3600
}

#[workflow]
async fn naps(count: u32, each: u32) -> durable::Result<u64> {
    let began = durable::now().await;
    for _ in 0..count {
        durable::sleep(HOUR * each).await;
        act("woke").await?;
    }
    Ok(hours(began, durable::now().await))
}

#[workflow]
async fn approval() -> durable::Result<Option<bool>> {
    Ok(durable::recv("approval", HOUR * 24).await)
}

#[step(max_attempts = 3, backoff = "1h")]
async fn flaky() -> durable::Result<usize> {
    match probe().hit("flaky") {
        3 => Ok(3),
        _ => Err(durable::Error::msg("not yet")),
    }
}

#[workflow]
async fn persistent() -> durable::Result<usize> {
    flaky().await
}

#[step(timeout = "1h")]
async fn hang() -> durable::Result<()> {
    std::future::pending().await
}

#[workflow]
async fn hanging() -> durable::Result<()> {
    hang().await
}

#[workflow]
async fn worker() -> durable::Result<String> {
    act("work").await
}

#[workflow]
async fn family() -> durable::Result<(u64, u64)> {
    let (short, long) = tokio::join!(naps(2, 1), naps(1, 24 * 365));
    Ok((short?, long?))
}

#[tokio::test]
async fn awaiting_a_result_skips_sleeps_backoffs_delays_and_timeouts() {
    let _engine = engine().await;
    assert_eq!(soon(family()).await.unwrap(), (2, 24 * 365));
    assert_eq!(soon(persistent().delay(HOUR)).await.unwrap(), 3);
    assert_eq!(soon(approval()).await.unwrap(), None);
    assert!(matches!(soon(naps(1, 5).timeout(HOUR)).await, Err(RunError::TimedOut(_))));
}

#[tokio::test]
async fn time_stands_while_nothing_is_awaited_or_a_step_is_running() {
    let (engine, probe) = engine().await;
    let (began, waiting) = (engine.now(), approval().id("waiting").start().await.unwrap());
    support::reaches(&engine, "waiting", Status::Suspended).await;
    probe.hold("work");
    let release = async {
        probe.sees("work", 1).await;
        for _ in 0..50 {
            assert_eq!(engine.status("waiting").await.unwrap(), Status::Suspended);
        }
        probe.release("work");
    };
    soon(async { tokio::join!(worker().id("done"), release) }).await.0.unwrap();
    for _ in 0..20 {
        soon(engine.handle::<String>("done").result()).await.unwrap();
        soon(worker().queue("any")).await.unwrap();
    }
    engine.send("waiting", "approval", &true).await.unwrap();
    assert_eq!(soon(waiting.result()).await.unwrap(), Some(true));
    assert_eq!(hours(began, engine.now()), 0);
}

#[tokio::test]
async fn advance_stops_at_every_timer_on_its_way_and_no_further() {
    let (engine, probe) = engine().await;
    let (began, run) = (engine.now(), naps(5, 2).id("naps").start().await.unwrap());
    soon(engine.advance(HOUR * 7)).await;
    assert_eq!((probe.count("woke"), hours(began, engine.now())), (3, 7));
    assert_eq!(engine.status("naps").await.unwrap(), Status::Suspended);
    soon(engine.advance(HOUR * 3)).await;
    assert_eq!(engine.status("naps").await.unwrap(), Status::Success);
    assert_eq!(run.result().await.unwrap(), 10);
}

#[tokio::test]
async fn with_auto_advance_off_an_awaited_run_keeps_waiting() {
    let (engine, _) = engine().await;
    engine.auto_advance(false);
    let run = approval().id("a").start().await.unwrap();
    let answer = async {
        engine.advance(HOUR * 23).await;
        for _ in 0..50 {
            assert_eq!(engine.status("a").await.unwrap(), Status::Suspended);
        }
        engine.send("a", "approval", &true).await.unwrap();
    };
    assert_eq!(soon(async { tokio::join!(run.result(), answer) }).await.0.unwrap(), Some(true));
}

#[tokio::test]
async fn advance_times_out_a_step_that_hangs() {
    let (engine, _) = engine().await;
    let run = hanging().start().await.unwrap();
    soon(engine.advance(HOUR)).await;
    assert!(soon(run.result()).await.unwrap_err().to_string().contains("timed out after 1h"));
}

#[tokio::test]
async fn a_rate_limit_is_skipped_and_a_run_that_nobody_can_take_stops_no_clock() {
    let queue = Queue::new("slow").rate_limit(1, Duration::from_secs(3600));
    let engine = TestEngine::with(builder(&Probe::default()).await.queue(queue)).await;
    let began = engine.now();
    engine.call("unknown", &serde_json::json!({})).start().await.unwrap();
    for _ in 0..3 {
        soon(worker().queue("slow")).await.unwrap();
    }
    assert_eq!(hours(began, engine.now()), 2);
}

#[workflow(cron = "* * * * *")]
async fn every_minute() -> durable::Result<()> {
    act("attribute").await.map(drop)
}

#[tokio::test]
async fn a_schedule_that_the_test_creates_ticks_and_an_attributes_does_not() {
    let (engine, probe) = engine().await;
    // Half an hour from now, so that no tick comes by real time.
    let minute = engine.now().duration_since(SystemTime::UNIX_EPOCH).unwrap().as_secs() / 60 + 30;
    let hourly = Schedule::new("hourly", format!("{} * * * *", minute % 60), worker()).missed(Missed::Skip);
    engine.create_schedule(hourly).await.unwrap();
    soon(engine.advance(HOUR * 3)).await;
    assert_eq!(probe.effects(), ["work"; 3]);
}
