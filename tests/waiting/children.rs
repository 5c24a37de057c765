use durable::{Filter, RunError, Status, Trigger, workflow};
use futures_util::future::try_join_all;
use support::{Site, act, reaches, soon};

#[workflow]
async fn leaf(name: String) -> durable::Result<String> {
    assert!(matches!(durable::context().trigger(), Trigger::Parent { .. } | Trigger::Call));
    act(&name).await
}

#[workflow]
async fn fan_out(width: usize) -> durable::Result<Vec<String>> {
    let early = leaf("early".into()).start().await?;
    let mut all = try_join_all((0..width).map(|n| leaf(n.to_string()))).await?;
    all.extend([early.result().await?, early.result().await?]);
    Ok(all)
}

#[tokio::test]
async fn a_parent_gets_each_childs_result_and_a_crash_starts_no_child_twice() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("7");
    fan_out(50).id("parent").tenant("acme").on(&doomed).start().await.unwrap();
    reaches(&doomed, "parent", Status::Suspended).await;
    doomed.crash().await;
    site.probe.release("7");

    let engine = site.engine().await;
    let expected: Vec<String> = (0..50).map(|n| n.to_string()).chain(["early".into(), "early".into()]).collect();
    assert_eq!(soon(fan_out(50).id("parent").on(&engine)).await.unwrap(), expected);
    let children = engine.list(Filter::new().parent("parent").tenant("acme")).await.unwrap().runs;
    assert_eq!(children.len(), 51);
    assert!(children.iter().all(|child| child.id.starts_with("parent.")));
}

#[tokio::test]
async fn a_child_whose_start_was_not_recorded_is_found_again_by_its_id() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("0");
    fan_out(1).id("parent").on(&doomed).start().await.unwrap();
    reaches(&doomed, "parent", Status::Suspended).await;
    doomed.crash().await;
    site.sql()
        .await
        .batch_execute("delete from entries where run_key = (select key from runs where id = 'parent')")
        .await
        .unwrap();
    site.probe.release("0");
    assert_eq!(soon(fan_out(1).id("parent").on(&site.engine().await)).await.unwrap(), ["0", "early", "early"]);
    assert_eq!((site.count("select count(*) from runs").await, site.probe.count("early")), (3, 1));
}

#[workflow]
async fn supervisor() -> durable::Result<String> {
    let failed = leaf("bad".into()).await.unwrap_err();
    let cancelled = leaf("held".into()).id("victim").await.unwrap_err();
    assert!(matches!(cancelled, RunError::Cancelled(_)));
    let adopted = leaf("ignored".into()).id("stranger").await?;
    Ok(format!("{}, {adopted}", failed.returned().unwrap()))
}

#[tokio::test]
async fn a_parent_can_handle_a_childs_failure_or_cancellation_and_await_a_run_it_did_not_start() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail bad");
    site.probe.hold("held");
    site.probe.hold("own");
    leaf("own".into()).id("stranger").on(&engine).start().await.unwrap();
    let handle = supervisor().on(&engine).start().await.unwrap();
    site.probe.sees("held", 1).await;
    engine.cancel("victim").await.unwrap();
    let awaits_stranger = async || engine.history(handle.id()).await.unwrap().operations.len() == 3;
    support::until("it awaits the stranger", awaits_stranger).await;
    site.probe.release("own");
    assert_eq!(soon(handle.result()).await.unwrap(), "bad broke, own");
}

#[workflow]
async fn recurse(levels: u32) -> durable::Result<u32> {
    Ok(if levels == 0 { 0 } else { 1 + recurse(levels - 1).await? })
}

#[tokio::test]
async fn children_nest_64_deep_and_no_deeper_unless_configured() {
    let site = Site::new().await;
    let engine = site.engine().await;
    assert_eq!(soon(recurse(64).on(&engine)).await.unwrap(), 64);
    assert!(soon(recurse(65).on(&engine)).await.unwrap_err().to_string().contains("depth limit of 64"));
    engine.shutdown().await;
    let shallow = site.builder().max_depth(2).launch().await.unwrap();
    assert!(soon(recurse(3).on(&shallow)).await.unwrap_err().to_string().contains("depth limit of 2"));
}
