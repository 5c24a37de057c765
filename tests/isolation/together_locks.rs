//! The application's open transactions beside recovery, families, loops, events and retention.

use std::time::Duration;

use durable::{Retention, Status, workflow};
use futures_util::future::try_join_all;
use support::{Site, act, reaches, soon};

use crate::{HOUR, doing, listener, strangers_go_on};

async fn locking(site: &Site, id: &str) -> tokio_postgres::Client {
    let sql = site.sql().await;
    sql.batch_execute(&format!("begin; select from runs where id = '{id}' for update")).await.unwrap();
    sql
}

#[tokio::test]
async fn a_locked_run_does_not_hold_up_the_recovery_of_its_neighbours() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    site.probe.hold("work");
    let runs = try_join_all(["a", "b", "c"].map(|id| doing("work").id(id).on(&client).start())).await.unwrap();
    site.probe.sees("work", 3).await;
    let sql = locking(&site, "b").await;
    doomed.crash().await;
    site.probe.release("work");

    let engine = soon(site.engine()).await;
    soon(try_join_all([runs[0].result(), runs[2].result()])).await.unwrap();
    strangers_go_on(&engine).await;
    sql.batch_execute("commit").await.unwrap();
    soon(runs[1].result()).await.unwrap();
}

#[workflow]
async fn guardian(name: String) -> durable::Result<Vec<String>> {
    Ok(listener(1).id(format!("{name} child")).await?)
}

#[tokio::test]
async fn a_locked_child_does_not_hold_up_the_timeouts_of_other_families() {
    let site = Site::new().await;
    let engine = site.engine().await;
    for id in ["a", "b", "c"] {
        guardian(id.into()).id(id).timeout(HOUR).on(&engine).start().await.unwrap();
        reaches(&engine, &format!("{id} child"), Status::Suspended).await;
    }
    let sql = locking(&site, "a child").await;
    site.skip(2 * HOUR).await;
    for id in ["b", "c"] {
        reaches(&engine, id, Status::TimedOut).await;
        soon(engine.handle::<()>(format!("{id} child")).settled()).await.unwrap();
    }
    strangers_go_on(&engine).await;
    sql.batch_execute("commit").await.unwrap();
    reaches(&engine, "a", Status::TimedOut).await;
    soon(engine.handle::<()>("a child").settled()).await.unwrap();
}

#[tokio::test]
async fn a_locked_parent_whose_child_times_out_does_not_hold_up_other_timers() {
    let site = Site::new().await;
    let engine = site.engine().await;
    listener(1).id("other").timeout(HOUR).on(&engine).start().await.unwrap();
    let run = strict_guardian().id("parent").on(&engine).start().await.unwrap();
    for id in ["other", "ward", "parent"] {
        reaches(&engine, id, Status::Suspended).await;
    }
    let sql = locking(&site, "parent").await;
    site.skip(2 * HOUR).await;
    reaches(&engine, "other", Status::TimedOut).await;
    strangers_go_on(&engine).await;
    sql.batch_execute("commit").await.unwrap();
    soon(run.result()).await.unwrap_err();
}

#[workflow]
async fn strict_guardian() -> durable::Result<Vec<String>> {
    Ok(listener(1).id("ward").timeout(HOUR / 2).await?)
}

#[workflow]
async fn subscriber() -> durable::Result<Option<String>> {
    Ok(durable::wait_for_event("bell", "all", None).await)
}

#[tokio::test]
async fn a_locked_subscriber_does_not_keep_an_event_from_the_others() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let runs = try_join_all(["a", "b"].map(|id| subscriber().id(id).on(&engine).start())).await.unwrap();
    for id in ["a", "b"] {
        reaches(&engine, id, Status::Suspended).await;
    }
    let sql = locking(&site, "a").await;
    let other = async {
        assert_eq!(soon(runs[1].result()).await.unwrap().unwrap(), "rung");
        sql.batch_execute("commit").await.unwrap();
    };
    tokio::join!(engine.emit("bell", "all", "rung"), other).0.unwrap();
    assert_eq!(soon(runs[0].result()).await.unwrap().unwrap(), "rung");
}

#[workflow]
async fn collector(mut heard: Vec<String>) -> durable::Result<Vec<String>> {
    tokio::select! {
        biased;
        word = durable::recv::<String>("word", None) => heard.extend(word),
        () = durable::sleep(Duration::from_millis(50)) => drop(act("idle").await?),
    }
    if heard.len() == 3 { Ok(heard) } else { durable::continue_as_new(collector(heard)).await }
}

#[tokio::test]
async fn uncommitted_sends_outlast_rounds_a_crash_and_the_pruning_of_a_receiver() {
    let site = Site::new().await;
    let (doomed, client, mut sql) = (site.doomed().await, site.client().await, site.sql().await);
    let run = collector(Vec::new()).id("r").on(&client).start().await.unwrap();
    listener(1).id("gone").on(&client).start().await.unwrap();
    let open = sql.transaction().await.unwrap();
    for (id, word) in [("r", "a"), ("gone", "x"), ("r", "b"), ("r", "c")] {
        client.send_in(&open, id, "word", word).await.unwrap();
    }
    site.probe.sees("idle", site.probe.count("idle") + 3).await;
    doomed.crash().await;
    let engine = site.engine().await;
    site.probe.sees("idle", site.probe.count("idle") + 3).await;
    soon(engine.cancel("gone")).await.unwrap();
    site.skip(HOUR).await;
    soon(engine.prune(Retention::default().older_than(HOUR / 2))).await.unwrap();

    open.commit().await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), ["a", "b", "c"]);
}

#[tokio::test]
async fn a_locked_run_does_not_keep_a_shutdown_from_handing_over_its_neighbours() {
    let site = Site::new().await;
    let leaving = site.builder().shutdown_grace(Duration::from_millis(100)).launch().await.unwrap();
    site.probe.hold("work");
    try_join_all(["a", "b", "c"].map(|id| doing("work").id(id).on(&leaving).start())).await.unwrap();
    site.probe.sees("work", 3).await;
    let sql = locking(&site, "b").await;
    soon(leaving.shutdown()).await;
    site.probe.release("work");

    let engine = site.engine().await;
    for id in ["a", "c"] {
        reaches(&engine, id, Status::Success).await;
    }
    sql.batch_execute("commit").await.unwrap();
    reaches(&engine, "b", Status::Success).await;
    assert_eq!(site.count("select sum(recoveries)::bigint from runs where id <> 'b'").await, 0);
}

#[workflow]
async fn patron() -> durable::Result<Vec<String>> {
    Ok(doing("errand").id("errand").queue("single").await?)
}

#[tokio::test]
async fn a_child_whose_parent_is_locked_ends_and_frees_its_slot() {
    let site = Site::new().await;
    let engine = site.builder().queue(durable::Queue::new("single").concurrency(1)).launch().await.unwrap();
    site.probe.hold("errand");
    let run = patron().id("parent").on(&engine).start().await.unwrap();
    site.probe.sees("errand", 1).await;
    reaches(&engine, "parent", Status::Suspended).await;
    let sql = locking(&site, "parent").await;
    site.probe.release("errand");
    strangers_go_on(&engine).await;
    soon(doing("stranger").queue("single").on(&engine)).await.unwrap();
    sql.batch_execute("commit").await.unwrap();
    soon(run.result()).await.unwrap();
}
