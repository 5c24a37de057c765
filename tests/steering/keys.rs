//! Queues with a limit for each key, and queues whose tenants take turns.

use durable::{Durable, ErrorKind, Queue, Status, Target, Waiting, workflow};
use support::{Doomed, Site, act, reaches};

use crate::{all_end, builder, dispatched, job};

fn keyed(site: &Site) -> durable::Builder {
    builder(site).queue(Queue::new("q").per_key(1))
}

/// Its key is the first letter of `id`.
async fn start(engine: &Durable, id: &str) {
    job(id.into()).id(id).queue("q").key(&id[..1]).on(engine).start().await.unwrap();
}

fn begun(site: &Site, key: char) -> Vec<String> {
    site.probe.effects().into_iter().filter(|effect| effect.starts_with(key)).collect()
}

#[tokio::test]
async fn a_key_keeps_its_order_through_a_crash_and_holds_no_other_back() {
    let site = Site::new().await;
    let doomed = Doomed::launch(keyed(&site)).await;
    site.probe.hold("a1");
    for id in ["a1", "a2", "b1", "b2"] {
        start(&doomed, id).await;
    }
    job("a3".into()).id("a3").queue("q").key("a").priority(9).on(&doomed).start().await.unwrap();
    site.sql()
        .await
        .batch_execute(r#"select start_workflow('job', '{"name": "a4"}', queue => 'q', key => 'a')"#)
        .await
        .unwrap();
    reaches(&doomed, "b2", Status::Success).await;
    site.probe.sees("a1", 1).await;
    let waiting = doomed.summary("a3").await.unwrap().waiting;
    assert!(matches!(&waiting[..], [Waiting::Key { behind: Some(id), .. }] if id == "a1"), "{waiting:?}");
    assert_eq!(doomed.queues().await.unwrap()[0].behind_keys, 3);
    doomed.crash().await;

    let _engine = keyed(&site).launch().await.unwrap();
    site.probe.sees("a1", 2).await;
    site.probe.release("a1");
    all_end(&site).await;
    assert_eq!(begun(&site, 'a'), ["a1", "a1", "a2", "a3", "a4"]);
    assert_eq!(site.count("select count(*) from key_lines").await, 0);
}

#[workflow]
async fn listens() -> durable::Result<()> {
    durable::recv::<()>("go", None).await;
    act("a1").await.map(drop)
}

#[tokio::test]
async fn a_turn_is_kept_while_suspended_passed_on_by_a_cancel_and_awaited_by_a_retry() {
    let site = Site::new().await;
    let engine = keyed(&site).launch().await.unwrap();
    listens().id("a1").queue("q").key("a").on(&engine).start().await.unwrap();
    site.probe.hold("a3");
    for id in ["a2", "a3"] {
        start(&engine, id).await;
    }
    reaches(&engine, "a1", Status::Suspended).await;
    dispatched(&site).await;
    assert_eq!(begun(&site, 'a'), [""; 0]);
    for id in ["a2", "a1"] {
        engine.cancel(id).await.unwrap();
        reaches(&engine, id, Status::Cancelled).await;
    }
    site.probe.sees("a3", 1).await;
    engine.retry("a2").await.unwrap();
    dispatched(&site).await;
    assert_eq!(begun(&site, 'a'), ["a3"]);
    site.probe.release("a3");
    reaches(&engine, "a2", Status::Success).await;
}

#[tokio::test]
async fn a_raised_limit_lets_those_go_on_that_were_held_back() {
    let site = Site::new().await;
    let engine = keyed(&site).launch().await.unwrap();
    for id in ["a1", "a2", "a3"] {
        site.probe.hold(id);
        start(&engine, id).await;
    }
    site.probe.sees("a1", 1).await;
    engine.adjust(Target::Queue("q".into())).per_key(2).await.unwrap();
    site.probe.sees("a2", 1).await;
    dispatched(&site).await;
    assert_eq!(site.probe.count("a3"), 0);
    let without_a_queue = job("x".into()).key("x").on(&engine).start().await.unwrap_err();
    assert_eq!(without_a_queue.kind(), ErrorKind::InvalidInput);
}

#[workflow]
async fn fans_out() -> durable::Result<Vec<String>> {
    let children = (1..=4).map(|n| job(format!("a{n}")).queue("q").key("a").into_future());
    Ok(futures_util::future::try_join_all(children).await?)
}

#[tokio::test]
async fn children_with_one_key_go_in_the_order_of_their_calls() {
    let site = Site::new().await;
    let engine = keyed(&site).launch().await.unwrap();
    assert_eq!(support::soon(fans_out().on(&engine)).await.unwrap(), begun(&site, 'a'));
}

#[tokio::test]
async fn tenants_take_turns_and_one_alone_gets_the_whole_queue() {
    let site = Site::new().await;
    let client = site.client().await;
    let runs = |tenant: &'static str, count| (0..count).map(move |_| job(tenant.into()).queue("q").tenant(tenant));
    client.start_all(runs("f", 30).chain(runs("x", 3)).chain(runs("y", 3))).await.unwrap();
    let engine = builder(&site).queue(Queue::new("q").concurrency(1).fair()).launch().await.unwrap();
    all_end(&site).await;
    assert_eq!(site.probe.take().concat()[..12], *"fxyfxyfxyfff");

    engine.adjust(Target::Queue("q".into())).concurrency(6).await.unwrap();
    site.probe.hold("f");
    client.start_all(runs("f", 8)).await.unwrap();
    site.probe.sees("f", 6).await;
    dispatched(&site).await;
    assert_eq!(site.probe.count("f"), 6);
}

#[tokio::test]
async fn a_rerun_that_would_wait_behind_its_source_is_refused() {
    let site = Site::new().await;
    let engine = keyed(&site).launch().await.unwrap();
    listens().id("a1").queue("q").key("a").on(&engine).start().await.unwrap();
    let error = engine.rerun("a1").start().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Conflict && error.to_string().contains("cancel that first"), "{error}");
}
