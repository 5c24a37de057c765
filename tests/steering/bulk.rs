//! Retrying, cancelling and resuming by filter.

use std::time::{Duration, Instant};

use durable::{ActionKind, BulkAction, Filter, Queue, Recovery, Status, workflow};
use support::{Doomed, Site, act, reaches, soon, until};

use crate::{HOUR, all_end, builder, fail, ids, job, launch, order};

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

#[tokio::test]
async fn retries_by_filter_keep_the_order_of_a_key() {
    let site = Site::new().await;
    let engine = builder(&site).queue(Queue::new("q").per_key(1)).launch().await.unwrap();
    engine.start_all((1..=4).map(|n| order("gateway".into()).id(n.to_string()).queue("q").key("a"))).await.unwrap();
    all_end(&site).await;
    let in_order = site.probe.take();
    soon(engine.bulk(BulkAction::Retry, Filter::new()).rate(10, Duration::from_secs(1))).await.unwrap();
    all_end(&site).await;
    assert_eq!(site.probe.take(), in_order);
    assert_eq!(engine.retry_all(Filter::new()).await.unwrap().retried, ["1", "2", "3", "4"]);
    all_end(&site).await;
    assert_eq!((site.probe.take(), site.count("select count(*) from bulk_runs").await), (in_order, 0));
}

#[workflow]
async fn parent() -> durable::Result<()> {
    Ok(order("gateway".into()).id("child").await?)
}

#[tokio::test]
async fn a_child_that_matches_with_its_parent_is_retried_once() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    soon(parent().on(&engine)).await.unwrap_err();
    let retry = engine.bulk(BulkAction::Retry, Filter::new()).rate(4, Duration::from_secs(1));
    let progress = soon(retry).await.unwrap();
    all_end(&site).await;
    assert_eq!((progress.done, progress.passed_over, progress.refused, site.probe.count("charge child")), (1, 1, 0, 2));
}

#[workflow]
async fn generation(below: u32) -> durable::Result<()> {
    if below == 0 {
        durable::sleep(HOUR).await;
    } else if generation(below - 1).id(format!("g{}", below - 1)).label("odd", (below % 2).to_string()).await.is_err() {
        act("fell back").await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_grandchild_is_left_to_the_cancel_of_its_grandparent() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    generation(2).id("g2").label("odd", "1").on(&engine).start().await.unwrap();
    reaches(&engine, "g0", Status::Suspended).await;
    let cancel = engine.bulk(BulkAction::Cancel, Filter::new().label("odd", "1")).rate(2, Duration::from_secs(1));
    let progress = soon(cancel).await.unwrap();
    all_end(&site).await;
    assert_eq!((progress.done, progress.passed_over, site.probe.count("fell back")), (1, 1, 0));
}

#[tokio::test]
async fn a_resume_passes_over_a_crashed_run_that_a_rerun_has_finished() {
    let site = Site::new().await;
    let doomed = Doomed::launch(builder(&site)).await;
    site.probe.hold("pay");
    job("pay".into()).id("a").on(&doomed).start().await.unwrap();
    site.probe.sees("pay", 1).await;
    doomed.crash().await;
    let engine = builder(&site).recovery(Recovery::default().auto_resume(false)).launch().await.unwrap();
    reaches(&engine, "a", Status::Crashed).await;
    site.probe.release("pay");
    soon(engine.rerun("a").start().await.unwrap().result()).await.unwrap();
    let progress = soon(engine.bulk(BulkAction::Resume, Filter::new())).await.unwrap();
    assert_eq!((progress.done, progress.passed_over, engine.status("a").await.unwrap()), (0, 1, Status::Crashed));
}

#[tokio::test]
async fn a_slow_resume_leaves_what_has_been_paused_since_it_began() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    engine.start_all(["a", "b", "c"].map(|id| job(id.into()).id(id).delay(HOUR))).await.unwrap();
    for id in ["a", "b"] {
        engine.pause(id).await.unwrap();
    }
    let caller = Doomed::launch(site.builder().client_only()).await;
    caller.bulk(BulkAction::Resume, Filter::new()).id("slow").rate(1, HOUR).start().await.unwrap();
    reaches(&engine, "a", Status::Enqueued).await;
    engine.resume("b").await.unwrap();
    for id in ["b", "c"] {
        engine.pause(id).await.unwrap();
    }
    caller.crash().await;
    site.sql().await.batch_execute("update bulk_actions set held_until = null, pause = 0").await.unwrap();
    soon(engine.bulk(BulkAction::Resume, Filter::new()).id("slow")).await.unwrap();
    assert_eq!(ids(&engine, Filter::new().status(Status::Paused)).await, ["c", "b"]);
}
