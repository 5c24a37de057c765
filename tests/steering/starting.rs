//! Many starts at once, debounces that end, and schedules by hand.

use std::time::{Duration, SystemTime};

use durable::{ErrorKind, Schedule, Status, Trigger};
use support::{Site, reaches, soon};

use crate::{HOUR, all_end, job, launch, order};

#[tokio::test]
async fn many_runs_start_together_or_not_at_all_and_a_repeat_attaches() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    let calls = |ids: &[&str]| ids.iter().map(|&id| job(id.into()).id(id)).collect::<Vec<_>>();
    soon(order(String::new()).id("taken").on(&engine)).await.unwrap();
    for (bad, kind) in [("", ErrorKind::InvalidInput), ("taken", ErrorKind::Conflict)] {
        assert_eq!(engine.start_all(calls(&["a", bad])).await.unwrap_err().kind(), kind);
    }
    assert_eq!(site.count("select count(*) from runs").await, 1);
    for ids in [&["a", "b", "a"][..], &["c", "b"]] {
        for (handle, id) in engine.start_all(calls(ids)).await.unwrap().iter().zip(ids) {
            assert_eq!(soon(handle.result()).await.unwrap(), *id);
        }
    }
    assert_eq!(["a", "b", "c"].map(|id| site.probe.count(id)), [1; 3]);
}

#[tokio::test]
async fn steady_calls_cannot_starve_a_debounce_that_has_a_longest_wait() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    let call = |n: u32| job(n.to_string()).debounce("k", HOUR).max_wait(Duration::from_millis(400)).on(&engine);
    let (first, mut last) = (call(0).start().await.unwrap(), 0);
    soon(async {
        while call(last + 1).start().await.unwrap().id() == first.id() {
            last += 1;
        }
    })
    .await;
    assert_eq!(soon(first.result()).await.unwrap(), last.to_string());
}

#[tokio::test]
async fn a_schedule_is_triggered_while_paused_and_a_backfill_can_be_repeated() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    engine.create_schedule(Schedule::new("yearly", "0 0 1 1 *", job("tick".into()))).await.unwrap();
    engine.pause_schedule("yearly").await.unwrap();
    let id = engine.acting_as("night-shift").trigger_schedule("yearly").await.unwrap();
    reaches(&engine, &id, Status::Success).await;
    let history = engine.history(&id).await.unwrap();
    assert!(matches!(history.run.trigger, Trigger::Schedule { .. }));
    assert_eq!(history.actions[0].by.as_deref(), Some("night-shift"));

    let year = |year: u32| {
        SystemTime::try_from(format!("{year}-01-01T00:00:00Z").parse::<jiff::Timestamp>().unwrap()).unwrap()
    };
    let ids = engine.backfill_schedule("yearly", year(2020), year(2021)).await.unwrap();
    assert_eq!(ids, ["yearly@2020-01-01T00:00:00Z", "yearly@2021-01-01T00:00:00Z"]);
    assert_eq!(
        engine.backfill_schedule("yearly", year(2020), year(2022)).await.unwrap(),
        ["yearly@2022-01-01T00:00:00Z"]
    );
    all_end(&site).await;
    assert_eq!(site.probe.count("tick"), 4);
    assert_eq!(
        engine.backfill_schedule("yearly", year(2022), year(2020)).await.unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
    assert_eq!(engine.trigger_schedule("monthly").await.unwrap_err().kind(), ErrorKind::NotFound);
}
