//! Journals, inputs and messages come into memory within the budget.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use durable::{Status, step, workflow};
use futures_util::future::try_join_all;
use support::{Site, reaches, soon};

use crate::{listener, strangers_go_on};

/// How many replays are under way, and the most there have been.
#[derive(Default)]
struct Replays(AtomicUsize, AtomicUsize);

impl Replays {
    fn linger(&self) {
        self.1.fetch_max(self.0.fetch_add(1, SeqCst) + 1, SeqCst);
        tokio::task::block_in_place(|| std::thread::sleep(Duration::from_millis(100)));
        self.0.fetch_sub(1, SeqCst);
    }
}

#[step]
async fn bulk(bytes: usize) -> String {
    "x".repeat(bytes)
}

#[workflow]
async fn hoarder(bytes: usize) -> durable::Result<usize> {
    let length = bulk(bytes).await.len();
    if support::probe().is_set("replays") {
        durable::state::<std::sync::Arc<Replays>>().linger();
    }
    durable::wait_for_event::<()>("dawn", "all", None).await;
    Ok(length)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn only_as_many_journals_are_loaded_at_once_as_fit_and_one_that_does_not_still_runs() {
    let (site, replays) = (Site::new().await, std::sync::Arc::<Replays>::default());
    let engine = site.builder().memory_budget(1 << 20).state(replays.clone()).launch().await.unwrap();
    let sizes = [300_000, 300_000, 300_000, 300_000, 3_000_000, 300_000, 300_000, 300_000];
    let runs = try_join_all(sizes.map(|bytes| hoarder(bytes).on(&engine).start())).await.unwrap();
    for run in &runs {
        reaches(&engine, run.id(), Status::Suspended).await;
    }
    site.probe.set("replays");
    engine.emit("dawn", "all", &()).await.unwrap();
    strangers_go_on(&engine).await;
    assert_eq!(soon(try_join_all(runs.iter().map(|run| run.result()))).await.unwrap(), sizes);
    assert!((1..=2).contains(&replays.1.load(SeqCst)), "{} at once", replays.1.load(SeqCst));
    assert_eq!(soon(engine.history(runs[4].id())).await.unwrap().operations.len(), 2);
}

#[workflow]
async fn measures(text: String) -> durable::Result<usize> {
    durable::sleep(Duration::from_millis(300)).await;
    Ok(text.len())
}

#[workflow]
async fn hurried() -> durable::Result<Vec<usize>> {
    durable::recv::<()>("go", None).await;
    let mut lengths = Vec::new();
    while let Some(word) = durable::recv::<String>("word", Duration::from_millis(1)).await {
        lengths.push(word.len());
    }
    Ok(lengths)
}

#[tokio::test]
async fn large_inputs_and_messages_arrive_whole_and_in_order_under_the_smallest_budget() {
    let site = Site::new().await;
    let engine = site.builder().memory_budget(1).launch().await.unwrap();
    assert_eq!(soon(measures("x".repeat(100_000)).queue("q").on(&engine)).await.unwrap(), 100_000);

    let (run, heard) = (hurried().id("r").on(&engine).start().await.unwrap(), listener(7).id("l").on(&engine).start());
    let (sizes, heard) = ([2_000_000, 3, 5_000, 5_001, 300_000, 4, 1_000], heard.await.unwrap());
    for (size, id) in sizes.iter().flat_map(|&size| [(size, "r"), (size, "l")]) {
        engine.send(id, "word", &"x".repeat(size)).await.unwrap();
    }
    engine.send("r", "go", &()).await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), sizes);
    assert_eq!(soon(heard.result()).await.unwrap().iter().map(String::len).collect::<Vec<_>>(), sizes);
}

#[tokio::test]
async fn a_budget_of_zero_is_refused_by_name() {
    let error = Site::new().await.builder().memory_budget(0).launch().await.unwrap_err();
    assert!(error.to_string().contains("memory_budget"), "{error}");
}
