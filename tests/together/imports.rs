//! Long steps that report progress and stream their output.

use std::collections::BTreeMap;
use std::time::Duration;

use durable::testing::TestEngine;
use durable::{Durable, Status, StreamEvent, step, workflow};
use futures_util::TryStreamExt;
use support::{Probe, Site, probe, reaches};

use crate::{HOUR, eager, soon, succeeds};

#[step(stall_timeout = "30s")]
async fn import(file: &str) -> durable::Result<()> {
    let context = durable::context();
    for row in context.last_progress().unwrap_or(0)..3u32 {
        let name = format!("{file}{row}");
        durable::append("rows", &name).await;
        probe().pass(&name).await;
        if probe().is_set(&format!("fail {name}")) {
            return Err(durable::Error::msg(format!("{name} is bad")));
        }
        context.progress(&(row + 1)).await;
    }
    Ok(())
}

#[workflow]
async fn imports(files: String) -> durable::Result<()> {
    let mut failed = Vec::new();
    for file in files.split(' ') {
        match import(file).await {
            Ok(()) => durable::append("done", file).await,
            Err(error) => failed.push(error.to_string()),
        }
    }
    if failed.is_empty() { Ok(()) } else { Err(durable::Error::msg(failed.join(", "))) }
}

/// The items that stand, sorted.
async fn shown(engine: &Durable, id: &str, stream: &str) -> String {
    let events: Vec<StreamEvent<String>> = soon(engine.follow_events(id, stream, 0).try_collect()).await.unwrap();
    let mut shown = BTreeMap::new();
    for event in events {
        match event {
            StreamEvent::Item { index, value } => drop(shown.insert(index, value)),
            restart => shown.retain(|&index, _| !restart.voids(index)),
        }
    }
    let mut shown: Vec<_> = shown.into_values().collect();
    shown.sort();
    shown.join(" ")
}

#[tokio::test]
async fn a_retried_loop_resumes_each_failed_file_from_its_own_row() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    let faults = ["fail a1", "fail c2"];
    faults.iter().for_each(|it| site.probe.set(*it));
    soon(imports("a b c".into()).id("r").on(&engine)).await.unwrap_err();
    faults.iter().for_each(|it| site.probe.clear(it));
    site.probe.take();
    engine.retry("r").await.unwrap();
    succeeds::<()>(&engine, "r").await;
    assert_eq!(site.probe.effects(), ["a1", "a2", "c2"]);
    assert_eq!(shown(&engine, "r", "rows").await, "a0 a1 a2 b0 b1 b2 c0 c1 c2");
    assert_eq!(shown(&engine, "r", "done").await, "a b c");
}

#[tokio::test]
async fn an_import_goes_on_from_its_row_after_a_shutdown_a_pause_and_a_cancel() {
    let site = Site::new().await;
    let first = site.builder().shutdown_grace(Duration::from_millis(1200)).launch().await.unwrap();
    ["a1", "a2", "b2"].iter().for_each(|it| site.probe.hold(it));
    imports("a b".into()).id("r").on(&first).start().await.unwrap();
    site.probe.sees("a1", 1).await;
    first.shutdown().await;
    site.probe.release("a1");
    let engine = site.engine().await;
    site.probe.sees("a2", 1).await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    engine.pause("r").await.unwrap();
    engine.resume("r").await.unwrap();
    soon(site.probe.sees("a2", 2)).await;
    site.probe.release("a2");
    site.probe.sees("b2", 1).await;
    tokio::time::sleep(Duration::from_millis(1500)).await;
    engine.cancel("r").await.unwrap();
    reaches(&engine, "r", Status::Cancelled).await;
    engine.retry("r").await.unwrap();
    soon(site.probe.sees("b2", 2)).await;
    site.probe.release("b2");
    succeeds::<()>(&engine, "r").await;
    assert_eq!(site.probe.effects().join(" "), "a0 a1 a1 a2 a2 b0 b1 b2 b2");
    assert_eq!(shown(&engine, "r", "rows").await, "a0 a1 a2 b0 b1 b2");
}

#[workflow]
async fn nightly(round: u32) -> durable::Result<()> {
    import(&format!("n{round}-")).await?;
    if round == 1 { Ok(()) } else { durable::continue_as_new(nightly(round + 1)).await }
}

#[tokio::test]
async fn a_new_round_inherits_no_progress_and_voids_no_rows() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    site.probe.set("fail n0-2");
    soon(nightly(0).id("r").on(&engine)).await.unwrap_err();
    site.probe.clear("fail n0-2");
    engine.retry("r").await.unwrap();
    succeeds::<()>(&engine, "r").await;
    assert_eq!(shown(&engine, "r", "rows").await, "n0-0 n0-1 n0-2 n1-0 n1-1 n1-2");
}

#[tokio::test]
async fn the_stream_of_a_rerun_has_the_items_of_its_body_once() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    soon(imports("a b".into()).id("r").on(&engine)).await.unwrap();
    engine.rerun("r").dirty("import#2").id("t").start().await.unwrap();
    succeeds::<()>(&engine, "t").await;
    assert_eq!(shown(&engine, "t", "done").await, "a b");
    assert_eq!(shown(&engine, "t", "rows").await, "a0 a1 a2 b0 b1 b2");
}

#[tokio::test]
async fn the_test_clock_reaches_a_stall() {
    let probe = Probe::default();
    let engine = TestEngine::with(Durable::builder().state(probe.clone())).await;
    probe.hold("a1");
    let run = imports("a".into()).start().await.unwrap();
    probe.sees("a1", 1).await;
    soon(engine.advance(HOUR)).await;
    soon(run.result()).await.unwrap_err();
}

#[step(transaction, max_attempts = 2, backoff = "1ms")]
async fn load(tx: &durable::Transaction<'_>) -> durable::Result<()> {
    tx.execute("select 1", &[]).await?;
    durable::append("rows", "x").await;
    durable::context().progress(&1).await;
    if probe().hit("load") == 1 {
        tx.batch_execute("do $$ begin raise exception using errcode = '40001'; end $$").await?;
    }
    Ok(())
}

#[workflow]
async fn loader() -> durable::Result<()> {
    load().await
}

#[tokio::test]
async fn a_serialization_failure_voids_what_the_transaction_had_streamed() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    soon(loader().id("r").on(&engine)).await.unwrap();
    assert_eq!((site.probe.count("load"), &*shown(&engine, "r", "rows").await), (2, "x"));
}
