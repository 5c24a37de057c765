//! Retrying, cancelling and resuming by filter.

use std::time::{Duration, Instant};

use durable::{ActionKind, BulkAction, Filter, Status};
use support::{Doomed, Site, reaches, soon, until};

use crate::{HOUR, all_end, fail, ids, job, launch, order};

#[tokio::test]
async fn a_retry_outlasts_its_caller_and_tries_no_run_twice_though_each_fails_again() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    engine.start_all((0..30).map(|n| order("gateway".into()).id(format!("g{n}")))).await.unwrap();
    fail(&engine, "card", "declined").await;
    all_end(&site).await;
    let caller = Doomed::launch(site.builder().client_only()).await;
    let retry = |engine: &durable::Durable| {
        let retry = engine.acting_as("night-shift").bulk(BulkAction::Retry, Filter::new().error_contains("gateway"));
        retry.id("mend").rate(20, Duration::from_secs(1))
    };
    assert_eq!(retry(&caller).dry_run().await.unwrap().counts[&Status::Error], 30);
    assert_eq!(site.count("select count(*) from actions").await, 0);
    let began = Instant::now();
    retry(&caller).start().await.unwrap();
    until("it has begun", async || site.count("select count(*) from actions").await >= 3).await;
    caller.crash().await;

    until("an executor has finished it", async || engine.bulk_progress("mend").await.unwrap().finished_at.is_some())
        .await;
    assert!(began.elapsed() >= Duration::from_millis(29 * 50));
    let repeated = soon(retry(&engine)).await.unwrap();
    assert_eq!((repeated.matched, repeated.done, repeated.refused), (30, 30, 0));
    all_end(&site).await;
    assert!((0..30).all(|n| site.probe.count(&format!("charge g{n}")) == 2) && site.probe.count("charge card") == 1);
    let action = engine.history("g7").await.unwrap().actions.remove(0);
    assert_eq!(
        (action.kind, action.by.as_deref(), action.bulk.as_deref()),
        (ActionKind::Retry, Some("night-shift"), Some("mend"))
    );
}

#[tokio::test]
async fn a_cancel_and_a_resume_take_only_what_they_apply_to_and_can_be_stopped() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    let call = |id: &str| job(id.into()).id(id).label("batch", &id[..1]).delay(HOUR);
    engine.start_all(["a1", "a2", "a3", "b1", "b2"].map(call)).await.unwrap();
    soon(job("done".into()).label("batch", "a").on(&engine)).await.unwrap();
    let batch = |name| Filter::new().label("batch", name);
    for id in ["a1", "b1"] {
        engine.pause(id).await.unwrap();
    }
    assert_eq!(soon(engine.bulk(BulkAction::Resume, batch("a"))).await.unwrap().done, 1);
    assert_eq!(ids(&engine, Filter::new().status(Status::Paused)).await, ["b1"]);
    assert_eq!(soon(engine.bulk(BulkAction::Cancel, batch("a"))).await.unwrap().done, 3);
    reaches(&engine, "a1", Status::Cancelled).await;
    let kinds: Vec<_> = engine.history("a1").await.unwrap().actions.iter().map(|action| action.kind).collect();
    assert_eq!(kinds, [ActionKind::Pause, ActionKind::Resume, ActionKind::Cancel]);

    let slow = engine.bulk(BulkAction::Cancel, batch("b")).rate(1, HOUR).start().await.unwrap();
    until("one is cancelled", async || engine.bulk_progress(&slow.id).await.unwrap().done == 1).await;
    assert!(engine.stop_bulk(&slow.id).await.unwrap().stopped);
    assert_eq!(ids(&engine, batch("b").status(Status::Cancelled)).await.len(), 1);
}

#[tokio::test]
async fn a_retry_passes_over_a_run_that_a_rerun_has_finished() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    fail(&engine, "a", "gateway").await;
    site.probe.set("mended");
    soon(engine.rerun("a").start().await.unwrap().result()).await.unwrap();
    let progress = soon(engine.bulk(BulkAction::Retry, Filter::new())).await.unwrap();
    assert_eq!((progress.done, progress.passed_over, engine.status("a").await.unwrap()), (0, 1, Status::Error));
}
