//! Pauses and limits that operators set, with recovery, retries, children and schedules.

use std::time::SystemTime;

use durable::{BulkAction, Filter, Queue, Schedule, Status, Target, workflow};
use support::{Doomed, Site, act, reaches, soon};

use crate::{Client, all_end, builder, dispatched, job, launch};

#[tokio::test]
async fn a_workflows_adjusted_concurrency_holds_through_a_crash() {
    let site = Site::new().await;
    let doomed = Doomed::launch(builder(&site)).await;
    doomed.adjust(Target::Workflow("job".into())).concurrency(1).await.unwrap();
    site.probe.hold("a");
    for name in ["a", "b"] {
        job(name.into()).on(&doomed).start().await.unwrap();
    }
    site.probe.sees("a", 1).await;
    doomed.crash().await;
    let _engine = launch(&site).await;
    site.probe.sees("a", 2).await;
    dispatched(&site).await;
    assert_eq!(site.probe.effects(), ["a", "a"]);
}

#[tokio::test]
async fn recovered_runs_obey_a_lowered_limit_whatever_it_is_set_on() {
    let mut resumed = Vec::new();
    for target in [Target::Queue("q".into()), Target::Workflow("job".into()), Target::Tenant("t".into())] {
        let site = Site::new().await;
        let doomed = Doomed::launch(builder(&site).queue(Queue::new("q"))).await;
        doomed.adjust(target.clone()).concurrency(3).await.unwrap();
        site.probe.hold("x");
        let call = || job("x".into()).tenant("t");
        let calls = (0..3).map(|_| if matches!(target, Target::Queue(_)) { call().queue("q") } else { call() });
        doomed.start_all(calls).await.unwrap();
        site.probe.sees("x", 3).await;
        doomed.adjust(target.clone()).concurrency(1).await.unwrap();
        doomed.crash().await;
        let _engine = launch(&site).await;
        site.probe.sees("x", 4).await;
        dispatched(&site).await;
        resumed.push(site.probe.count("x") - 3);
    }
    assert_eq!(resumed, [1; 3]);
}

#[tokio::test]
async fn a_bulk_retry_refuses_the_runs_of_a_paused_queue() {
    let site = Site::new().await;
    let engine = builder(&site).queue(Queue::new("q")).launch().await.unwrap();
    site.probe.set("fail a");
    soon(job("a".into()).id("a").queue("q").on(&engine)).await.unwrap_err();
    engine.pause_queue("q").await.unwrap();
    let progress = soon(engine.bulk(BulkAction::Retry, Filter::new())).await.unwrap();
    assert!(progress.refusals[0].1.contains("the paused queue \"q\""), "{progress:?}");
    assert_eq!((site.probe.count("a"), engine.status("a").await.unwrap()), (1, Status::Error));
}

#[workflow]
async fn fans_out() -> durable::Result<Vec<String>> {
    let client = durable::state::<Client>();
    let engine = client.get().unwrap();
    let mut results = Vec::new();
    for child in engine.start_all((0..4).map(|n| job(format!("c{n}")).label("n", n.to_string()))).await? {
        results.push(child.result().await?);
    }
    Ok(results)
}

#[tokio::test]
async fn the_children_of_a_paused_workflow_wait_through_a_crash_and_run_once() {
    let site = Site::new().await;
    let client = site.client().await;
    let builder = || builder(&site).state(Client::from(client.clone()));
    let doomed = Doomed::launch(builder()).await;
    doomed.pause_workflow("job").await.unwrap();
    fans_out().id("parent").on(&doomed).start().await.unwrap();
    support::until("a child exists", async || site.count("select count(*) from runs").await > 1).await;
    doomed.crash().await;
    let engine = builder().launch().await.unwrap();
    reaches(&engine, "parent", Status::Suspended).await;
    assert_eq!(site.probe.effects(), [""; 0]);
    engine.resume_workflow("job").await.unwrap();
    assert_eq!(soon(engine.handle::<Vec<String>>("parent").result()).await.unwrap(), ["c0", "c1", "c2", "c3"]);
    assert_eq!((site.probe.effects().len(), site.count("select count(*) from runs").await), (4, 5));
}

#[workflow]
async fn report(secret: String) -> durable::Result<String> {
    let due = jiff::Timestamp::try_from(durable::context().scheduled_time().unwrap()).unwrap();
    act(&due.to_string()[..4]).await?;
    Ok(secret)
}

#[tokio::test]
async fn an_encrypted_backfill_waits_for_its_queue_and_keeps_its_order_through_a_crash() {
    let site = Site::new().await;
    let keys = || durable::Keys::new("k", [7; 32]).unwrap();
    let builder = || builder(&site).encryption(keys()).queue(Queue::new("q").concurrency(1));
    let doomed = Doomed::launch(builder()).await;
    doomed.create_schedule(Schedule::new("yearly", "0 0 1 1 *", report("secret".into())).queue("q")).await.unwrap();
    doomed.pause_queue("q").await.unwrap();
    let year =
        |year| SystemTime::try_from(format!("{year}-01-01T00:00:00Z").parse::<jiff::Timestamp>().unwrap()).unwrap();
    let started = site.client().await.backfill_schedule("yearly", year(2020), year(2022)).await.unwrap();
    dispatched(&site).await;
    assert_eq!(site.probe.effects(), [""; 0]);
    site.probe.hold("2021");
    doomed.resume_queue("q").await.unwrap();
    site.probe.sees("2021", 1).await;
    doomed.crash().await;
    site.probe.release("2021");
    let engine = builder().launch().await.unwrap();
    assert_eq!(engine.backfill_schedule("yearly", year(2020), year(2022)).await.unwrap(), [""; 0]);
    all_end(&site).await;
    assert_eq!(site.probe.effects(), ["2020", "2021", "2021", "2022"]);
    assert_eq!(engine.handle::<String>(&started[1]).result().await.unwrap(), "secret");
}
