//! A step's timeout works on a busy body, and counts only time in which the step could run.

use std::time::{Duration, Instant};

use durable::{Status, recv, step, workflow};
use futures_util::{FutureExt, StreamExt, stream};
use support::{Site, act, probe, reaches, soon};

use crate::settles_as;

#[step]
async fn unlock() {
    probe().hit("unlock");
}

struct Lock;

impl Drop for Lock {
    fn drop(&mut self) {
        unlock().now_or_never();
    }
}

#[step(timeout = "50ms")]
async fn stuck_with_a_lock() -> durable::Result<()> {
    let _lock = Lock;
    std::future::pending().await
}

#[workflow]
async fn gives_up() -> durable::Result<String> {
    let timed_out = stuck_with_a_lock().await.is_err();
    recv::<()>("go", None).await;
    act(if timed_out { "give up" } else { "carry on" }).await
}

#[tokio::test]
async fn a_step_called_while_a_timed_out_body_is_dropped_is_part_of_that_body() {
    let site = Site::new().await;
    let engine = site.engine().await;
    gives_up().id("g").on(&engine).start().await.unwrap();
    reaches(&engine, "g", Status::Suspended).await;
    engine.send("g", "go", &()).await.unwrap();
    settles_as(&engine, "g", Status::Success).await;
    assert_eq!(site.probe.effects(), ["unlock", "give up"]);
    let operations = engine.history("g").await.unwrap().operations;
    assert!(operations.iter().all(|operation| operation.name != "unlock"), "{operations:#?}");
}

/// Every await in it is ready at once, so only Tokio's budget makes it yield.
#[step(timeout = "200ms")]
async fn drain() -> durable::Result<()> {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(1);
    let began = Instant::now();
    while began.elapsed() < Duration::from_secs(3) {
        sender.send(()).await?;
        receiver.recv().await;
    }
    probe().hit("drained");
    Ok(())
}

#[workflow]
async fn drains() -> durable::Result<()> {
    drain().await
}

#[tokio::test]
async fn a_step_whose_awaits_are_always_ready_times_out() {
    let site = Site::new().await;
    let ended = soon(drains().on(&site.engine().await)).await;
    assert_eq!(site.probe.count("drained"), 0);
    let error = ended.unwrap_err().to_string();
    assert!(error.contains("timed out"), "{error}");
}

/// It waits twice, so one late poll does not finish it.
#[step(timeout = "1s")]
async fn send_item(item: u32) -> durable::Result<u32> {
    probe().hit(format!("send {item}"));
    for _ in 0..2 {
        tokio::time::sleep(Duration::from_millis(70)).await;
    }
    Ok(item)
}

#[step]
async fn file_slowly() {
    tokio::time::sleep(Duration::from_millis(1200)).await;
}

#[workflow]
async fn pipeline() -> durable::Result<Vec<u32>> {
    let (mut items, mut sent) = (stream::iter(0..4).map(send_item).buffer_unordered(3), Vec::new());
    while let Some(item) = items.next().await {
        sent.push(item?);
        file_slowly().await;
    }
    sent.sort_unstable();
    Ok(sent)
}

#[tokio::test]
async fn a_step_does_not_time_out_while_the_workflow_leaves_it_unpolled() {
    let site = Site::new().await;
    let sent = soon(pipeline().on(&site.engine().await)).await;
    assert_eq!([0, 1, 2, 3].map(|item| site.probe.count(&format!("send {item}"))), [1; 4]);
    assert_eq!(sent.map_err(|error| error.to_string()), Ok(vec![0, 1, 2, 3]));
}
