use std::time::Duration;

use durable::{Durable, Filter, Queue, Status, workflow};
use futures_util::future::try_join_all;
use support::{Site, act, reaches, soon};

use crate::job;

async fn with_status(engine: &Durable, status: Status) -> usize {
    engine.list(Filter::new().status(status)).await.unwrap().runs.len()
}

/// Returns once every engine has had the chance to claim what was enqueued before.
async fn settle(engines: &[Durable]) {
    for engine in engines {
        soon(job("marker".into()).queue("unlimited").on(engine)).await.unwrap();
    }
}

#[workflow(concurrency = 2)]
async fn scarce() -> durable::Result<String> {
    act("held").await
}

#[tokio::test]
async fn a_workflows_limit_holds_across_engines_for_runs_without_a_queue() {
    let site = Site::new().await;
    let engines = [site.engine().await, site.engine().await];
    site.probe.hold("held");
    let handles = try_join_all((0..8).map(|n| scarce().on(&engines[n % 2]).start())).await.unwrap();
    site.probe.sees("held", 2).await;
    settle(&engines).await;
    assert_eq!((site.probe.count("held"), with_status(&engines[0], Status::Enqueued).await), (2, 6));
    site.probe.release("held");
    soon(try_join_all(handles.iter().map(|handle| handle.result()))).await.unwrap();
}

#[tokio::test]
async fn a_full_tenant_holds_up_no_other_and_all_limits_apply_at_once() {
    let site = Site::new().await;
    let builder = site.builder().tenant_concurrency(2).tenant_limit("big", 3).queue(Queue::new("q").concurrency(6));
    let engines = [builder.launch().await.unwrap()];
    for (tenant, runs, running) in [("acme", 30, 2), ("big", 30, 3), ("late", 5, 1)] {
        site.probe.hold(tenant);
        try_join_all((0..runs).map(|_| job(tenant.into()).queue("q").tenant(tenant).on(&engines[0]).start()))
            .await
            .unwrap();
        site.probe.sees(tenant, running).await;
        settle(&engines).await;
        assert_eq!(site.probe.count(tenant), running);
    }
    for tenant in ["late", "big", "acme"] {
        site.probe.release(tenant);
    }
    site.probe.sees("acme", 30).await;
    site.probe.sees("big", 30).await;
}

#[tokio::test]
async fn an_executor_takes_no_more_than_its_own_share() {
    let site = Site::new().await;
    let builder = |id: &str| site.builder().executor_id(id).queue(Queue::new("q").executor_concurrency(2));
    let engines = [builder("a").launch().await.unwrap(), builder("b").launch().await.unwrap()];
    site.probe.hold("held");
    try_join_all((0..9).map(|_| job("held".into()).queue("q").on(&engines[0]).start())).await.unwrap();
    site.probe.sees("held", 4).await;
    settle(&engines).await;
    assert_eq!(site.count("select count(*) from runs where status = 'PENDING' and executor_id = 'a'").await, 2);
    assert_eq!(site.probe.count("held"), 4);
    site.probe.release("held");
    site.probe.sees("held", 9).await;
}

#[tokio::test]
async fn calls_beyond_an_engines_concurrency_wait_in_the_database() {
    let site = Site::new().await;
    let engine = site.builder().concurrency(3).launch().await.unwrap();
    site.probe.hold("held");
    let handles = try_join_all((0..10).map(|_| job("held".into()).on(&engine).start())).await.unwrap();
    site.probe.sees("held", 3).await;
    assert_eq!(with_status(&engine, Status::Enqueued).await, 7);
    site.probe.release("held");
    soon(try_join_all(handles.iter().map(|handle| handle.result()))).await.unwrap();
}

#[tokio::test]
async fn a_rate_limit_lets_so_many_start_in_each_period() {
    let site = Site::new().await;
    let hour = Duration::from_secs(3600);
    let engines =
        [site.builder().queue(Queue::new("q").rate_limit(3, hour)).launch().await.unwrap(), site.engine().await];
    try_join_all((0..7).map(|_| job("rated".into()).queue("q").on(&engines[1]).start())).await.unwrap();
    for (period, started) in [(1, 3), (2, 6), (3, 7)] {
        site.probe.sees("rated", started).await;
        settle(&engines).await;
        assert_eq!(site.probe.count("rated"), started);
        site.skip(hour * period).await;
    }
}

#[workflow]
async fn parent(levels: u32) -> durable::Result<u32> {
    Ok(if levels == 0 { 0 } else { 1 + parent(levels - 1).queue("q").await? })
}

#[tokio::test]
async fn a_parent_that_awaits_children_on_its_own_queue_gives_up_its_slot() {
    let engine = Site::new().await.builder().queue(Queue::new("q").concurrency(1)).launch().await.unwrap();
    assert_eq!(soon(parent(3).queue("q").on(&engine)).await.unwrap(), 3);
}

#[workflow(concurrency = 1, strict)]
async fn exclusive(name: String) -> durable::Result<()> {
    act(&format!("enter {name}")).await?;
    durable::recv::<()>("leave", None).await;
    act(&format!("leave {name}")).await?;
    Ok(())
}

#[tokio::test]
async fn a_strict_run_keeps_its_slot_while_suspended_and_through_a_crash() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    for name in ["a", "b"] {
        exclusive(name.into()).id(name).on(&doomed).start().await.unwrap();
    }
    reaches(&doomed, "a", Status::Suspended).await;
    doomed.crash().await;
    let engines = [site.engine().await];
    settle(&engines).await;
    for name in ["b", "a"] {
        engines[0].send(name, "leave", &()).await.unwrap();
    }
    reaches(&engines[0], "b", Status::Success).await;
    assert_eq!(site.probe.effects(), ["enter a", "marker", "leave a", "enter b", "leave b"]);
}
