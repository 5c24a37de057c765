//! The ways in which load is offered to a subject.

use crate::{
    Subject, probe,
    protocol::{Measured, Work},
};
use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};
use tokio::task::JoinSet;

/// Starts in flight while a table is being filled.
const FILLERS: usize = 256;

fn next_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

/// Counts whole workflows only, so that starts and finishes weigh the same on slow and fast subjects.
pub async fn run<S: Subject>(subject: &Arc<S>, work: Work, callers: u32, time: Duration) -> Result<Measured> {
    let stepped_before = probe::counts().stepped;
    probe::keep_latencies();
    let began = Instant::now();
    let mut tasks = JoinSet::new();
    for _ in 0..callers {
        let subject = subject.clone();
        tasks.spawn(async move {
            let mut runs = 0;
            while runs == 0 || began.elapsed() < time {
                let from = next_number();
                let result = subject.run(work, from).await?;
                ensure!(result == from + work.steps(), "{work:?} from {from} returned {result}");
                runs += 1;
            }
            Ok::<u64, _>(runs)
        });
    }
    let mut runs = 0;
    while let Some(task) = tasks.join_next().await {
        runs += task??;
    }
    let elapsed = began.elapsed();

    let stepped = probe::counts().stepped - stepped_before;
    ensure!(stepped == runs * work.steps(), "{runs} runs of {work:?} executed {stepped} steps");
    Ok(measured(runs, elapsed, probe::take_latencies()))
}

pub async fn ask(subject: Arc<impl Subject>, number: u64, time: Duration) -> Result<Measured> {
    let (began, mut latencies) = (Instant::now(), Vec::new());
    while began.elapsed() < time {
        let (value, asked) = (next_number(), Instant::now());
        let reply = subject.ask(number, value).await?;
        latencies.push(asked.elapsed());
        ensure!(reply == value + 1, "the reply to {value} was {reply}");
    }
    Ok(measured(latencies.len() as u64, began.elapsed(), latencies))
}

fn measured(runs: u64, elapsed: Duration, mut latencies: Vec<Duration>) -> Measured {
    latencies.sort_unstable();
    let percentile = |p: usize| latencies.get(latencies.len() * p / 100).copied().unwrap_or_default();
    Measured { runs, elapsed, p50: percentile(50), p99: percentile(99) }
}

pub async fn each<F: Future<Output = Result<()>>>(numbers: Range<u64>, call: impl FnMut(u64) -> F) -> Result<()> {
    stream::iter(numbers).map(call).buffer_unordered(FILLERS).try_collect().await
}

pub fn flood<S: Subject>(subject: &Arc<S>, work: Work, callers: u32) {
    for _ in 0..callers {
        let subject = subject.clone();
        tokio::spawn(async move {
            loop {
                subject.start(work, next_number()).await.unwrap_or_else(|error| probe::fail(error));
                probe::ACCEPTED.fetch_add(1, Relaxed);
            }
        });
    }
}
