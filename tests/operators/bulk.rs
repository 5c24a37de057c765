//! Bulk actions on runs that have re-runs, children, compensations and keys.

use std::time::Duration;

use durable::{BulkAction, Durable, Filter, Queue, Retention, Status, compensate, workflow};
use support::{Doomed, Site, act, reaches, soon, until};

use crate::{HOUR, SECOND, all_end, builder, charge, ids, job, launch, order};

#[tokio::test]
async fn a_retry_does_not_charge_for_both_a_run_and_its_rerun() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    site.probe.set("gateway down");
    soon(order().id("first").on(&engine)).await.unwrap_err();
    soon(engine.rerun("first").id("second").start().await.unwrap().result()).await.unwrap_err();
    site.probe.clear("gateway down");
    site.probe.set("fail ship");

    let retry = engine.bulk(BulkAction::Retry, Filter::new()).id("mend").rate(1, 2 * SECOND);
    retry.clone().start().await.unwrap();
    site.probe.sees("ship", 1).await;
    all_end(&site).await;
    site.probe.clear("fail ship");
    let progress = soon(retry).await.unwrap();
    all_end(&site).await;
    assert_eq!(site.probe.count("charged"), 1, "first is {}; {progress:?}", engine.status("first").await.unwrap());
}

#[tokio::test]
async fn a_retry_takes_the_rerun_that_has_charged_and_not_its_source() {
    let mut charges = Vec::new();
    for is_stored in [false, true] {
        let site = Site::new().await;
        let engine = launch(&site).await;
        site.probe.set("gateway down");
        soon(order().id("first").on(&engine)).await.unwrap_err();
        site.probe.clear("gateway down");
        site.probe.set("fail ship");
        soon(engine.rerun("first").id("second").start().await.unwrap().result()).await.unwrap_err();
        site.probe.clear("fail ship");
        if is_stored {
            soon(engine.bulk(BulkAction::Retry, Filter::new())).await.unwrap();
        } else {
            soon(engine.retry_all(Filter::new())).await.unwrap();
        }
        all_end(&site).await;
        charges.push((site.probe.count("charged"), ids(&engine, Filter::new().status(Status::Success)).await.concat()));
    }
    assert_eq!(charges, [(1, "second".to_owned()), (1, "second".to_owned())], "by retry_all, and by bulk");
}

#[tokio::test]
async fn a_resume_passes_over_a_paused_run_that_a_rerun_has_finished() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    site.probe.hold("reserve");
    order().id("first").on(&engine).start().await.unwrap();
    site.probe.sees("reserve", 1).await;
    engine.pause("first").await.unwrap();
    site.probe.release("reserve");
    soon(engine.rerun("first").start().await.unwrap().result()).await.unwrap();

    let progress = soon(engine.bulk(BulkAction::Resume, Filter::new())).await.unwrap();
    let status = soon(engine.handle::<()>("first").settled()).await.unwrap();
    assert_eq!((site.probe.count("charged"), status), (1, Status::Paused), "{progress:?}");
}

#[workflow]
async fn payment() -> durable::Result<()> {
    charge().await
}

#[workflow]
async fn trip(undoes: bool) -> durable::Result<()> {
    act("book").await?;
    if undoes {
        compensate(async { act("unbook").await });
    }
    payment().await?;
    act("confirm").await.map(drop)
}

/// The loop of the manual's first example.
async fn retry_the_groups(engine: &Durable) {
    for group in engine.failures(None).await.unwrap() {
        if group.kind.contains("502") {
            soon(engine.bulk(BulkAction::Retry, group.filter()).rate(10, SECOND)).await.unwrap();
        }
    }
}

#[tokio::test]
async fn retrying_each_group_of_failures_finishes_parents_and_charges_once() {
    let site = Site::new().await;
    let doomed = Doomed::launch(builder(&site)).await;
    site.probe.set("gateway down");
    doomed.start_all((0..3).map(|_| trip(false))).await.unwrap();
    all_end(&site).await;
    doomed.crash().await;
    site.probe.clear("gateway down");
    let engine = launch(&site).await;
    retry_the_groups(&engine).await;
    all_end(&site).await;
    assert_eq!(["book", "charged", "confirm"].map(|effect| site.probe.count(effect)), [3; 3]);
    assert_eq!(engine.failures(None).await.unwrap(), []);
}

#[tokio::test]
async fn retrying_each_group_of_failures_does_not_charge_for_a_trip_that_was_undone() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    site.probe.set("gateway down");
    soon(trip(true).on(&engine)).await.unwrap_err();
    site.probe.clear("gateway down");
    retry_the_groups(&engine).await;
    all_end(&site).await;
    assert_eq!(site.probe.effects(), ["book", "unbook"]);
}

#[workflow]
async fn leaves_a_child() -> durable::Result<()> {
    durable::recv::<()>("begin", None).await;
    job("late".into()).id("child").label("batch", "bad").delay(HOUR).start().await?;
    durable::recv::<()>("end", None).await;
    Ok(())
}

#[tokio::test]
async fn a_cancel_reaches_a_matching_child_whose_parent_returns_meanwhile() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    leaves_a_child().id("parent").label("batch", "bad").on(&engine).start().await.unwrap();
    job("other".into()).id("other").label("batch", "bad").delay(HOUR).on(&engine).start().await.unwrap();
    engine.send("parent", "begin", &()).await.unwrap();
    reaches(&engine, "child", Status::Enqueued).await;

    let cancel = engine.bulk(BulkAction::Cancel, Filter::new().label("batch", "bad")).id("stop").rate(1, 2 * SECOND);
    cancel.clone().start().await.unwrap();
    reaches(&engine, "other", Status::Cancelled).await;
    let _ = engine.send("parent", "end", &()).await;
    let progress = soon(cancel).await.unwrap();
    assert_eq!(engine.status("child").await.unwrap(), Status::Cancelled, "{progress:?}");
}

#[tokio::test]
async fn a_retry_keeps_the_order_of_a_key_that_has_a_rerun() {
    let site = Site::new().await;
    let engine = builder(&site).queue(Queue::new("q").per_key(1)).launch().await.unwrap();
    for name in ["deposit", "withdraw"] {
        site.probe.set(format!("fail {name}"));
        soon(job(name.into()).id(name).queue("q").key("account").on(&engine)).await.unwrap_err();
    }
    soon(engine.rerun("withdraw").start().await.unwrap().result()).await.unwrap_err();
    site.probe.clear("fail deposit");
    site.probe.clear("fail withdraw");
    site.probe.take();
    soon(engine.bulk(BulkAction::Retry, Filter::new()).rate(1, SECOND)).await.unwrap();
    all_end(&site).await;
    assert_eq!(site.probe.effects(), ["deposit", "withdraw"]);
}

#[workflow]
async fn holds_a_seat(seat: u32) -> durable::Result<()> {
    act(&format!("hold {seat}")).await?;
    compensate(async move { act(&format!("free {seat}")).await });
    durable::sleep(HOUR).await;
    Ok(())
}

#[tokio::test]
async fn a_cancel_outlasts_a_shutdown_and_undoes_each_run_once() {
    let site = Site::new().await;
    let first = launch(&site).await;
    first.start_all((0..6).map(|seat| holds_a_seat(seat).id(seat.to_string()))).await.unwrap();
    for seat in 0..6 {
        reaches(&first, &seat.to_string(), Status::Suspended).await;
    }
    first.bulk(BulkAction::Cancel, Filter::new()).id("stop").rate(4, SECOND).start().await.unwrap();
    site.probe.sees("free 5", 1).await;
    first.shutdown().await;
    let engine = launch(&site).await;
    until("it is over", async || engine.bulk_progress("stop").await.unwrap().finished_at.is_some()).await;
    all_end(&site).await;
    let progress = engine.bulk_progress("stop").await.unwrap();
    assert_eq!((progress.done, progress.passed_over, progress.refused), (6, 0, 0));
    assert!((0..6).all(|seat| site.probe.count(&format!("free {seat}")) == 1), "{:?}", site.probe.effects());
}

#[tokio::test]
async fn a_rate_holds_across_a_takeover() {
    let site = Site::new().await;
    let caller = Doomed::launch(site.builder().client_only()).await;
    caller.start_all(["a", "b"].map(|id| job(id.into()).id(id).delay(HOUR))).await.unwrap();
    let cancel = |engine: &Durable| engine.bulk(BulkAction::Cancel, Filter::new()).id("slow").rate(1, HOUR);
    cancel(&caller).start().await.unwrap();
    until("one is cancelled", async || caller.bulk_progress("slow").await.unwrap().done == 1).await;
    caller.crash().await;
    let client = site.client().await;
    let _ = tokio::time::timeout(7 * SECOND, cancel(&client)).await;
    assert_eq!(ids(&client, Filter::new().status(Status::Cancelled)).await, ["b"]);
}

#[tokio::test]
async fn progress_counts_the_runs_that_retention_has_deleted_since() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    engine.start_all(["a", "b"].map(|id| job(id.into()).id(id).delay(HOUR))).await.unwrap();
    let cancel = engine.bulk(BulkAction::Cancel, Filter::new()).id("stop").rate(1, 2 * SECOND);
    cancel.clone().start().await.unwrap();
    reaches(&engine, "b", Status::Cancelled).await;
    let policy = Retention::default().status(Status::Cancelled, Duration::from_millis(1)).events(HOUR);
    until("it is pruned", async || engine.prune(policy.clone()).await.unwrap().runs > 0).await;
    let progress = soon(cancel).await.unwrap();
    assert_eq!((progress.matched, progress.done, progress.passed_over), (2, 2, 0));
}

#[tokio::test]
async fn a_source_is_passed_over_also_when_its_rerun_is_in_another_group() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    site.probe.set("gateway down");
    soon(order().id("first").on(&engine)).await.unwrap_err();
    site.probe.clear("gateway down");
    site.probe.set("fail ship");
    soon(engine.rerun("first").start().await.unwrap().result()).await.unwrap_err();
    let progress = soon(engine.bulk(BulkAction::Retry, Filter::new().failed_step("charge"))).await.unwrap();
    assert_eq!((progress.done, progress.passed_over, site.probe.count("charged")), (0, 1, 1));
}

#[workflow]
async fn pays_somehow(awaits: bool) -> durable::Result<()> {
    if !awaits {
        payment().id("left alone").start().await?;
    } else if payment().id("replaced").await.is_err() {
        act("invoice").await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_child_is_refused_only_if_its_parent_has_made_up_for_it() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    site.probe.set("gateway down");
    engine.start_all([true, false].map(pays_somehow)).await.unwrap();
    all_end(&site).await;
    site.probe.clear("gateway down");
    let progress = soon(engine.bulk(BulkAction::Retry, Filter::new())).await.unwrap();
    reaches(&engine, "left alone", Status::Success).await;
    assert_eq!((progress.done, progress.refused, &*progress.refusals[0].0), (1, 1, "replaced"));
    assert!(progress.refusals[0].1.contains("gone on without it"), "{progress:?}");
}

#[tokio::test]
async fn a_retry_moves_runs_to_the_mended_version_and_its_id_takes_no_other_filter() {
    let site = Site::new().await;
    let old = builder(&site).app_version("1").launch().await.unwrap();
    site.probe.set("gateway down");
    soon(order().id("a").on(&old)).await.unwrap_err();
    old.shutdown().await;
    site.probe.clear("gateway down");
    let engine = builder(&site).app_version("2").launch().await.unwrap();
    let retry = |filter| engine.bulk(BulkAction::Retry, filter).id("mend").current_version();
    soon(retry(Filter::new())).await.unwrap();
    reaches(&engine, "a", Status::Success).await;
    let refused = soon(retry(Filter::new().failed_step("ship"))).await.unwrap_err();
    assert_eq!(refused.kind(), durable::ErrorKind::Conflict);
}
