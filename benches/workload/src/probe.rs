//! The bodies of the steps, and the counts that show what really ran in this process.

use crate::protocol::{Counts, Event};
use std::{
    sync::{
        Mutex, OnceLock, PoisonError,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};
use tokio::sync::Notify;

struct Counter {
    value: AtomicU64,
    awaited: AtomicU64,
    reached: Notify,
}

static COUNTERS: [Counter; 4] =
    [const { Counter { value: AtomicU64::new(0), awaited: AtomicU64::new(0), reached: Notify::const_new() } }; 4];
static LATENCIES: Mutex<Option<Vec<Duration>>> = Mutex::new(None);
pub(crate) static ACCEPTED: AtomicU64 = AtomicU64::new(0);
pub(crate) static HOLD_AT: OnceLock<u32> = OnceLock::new();

fn note(event: Event) {
    let counter = &COUNTERS[event as usize];
    if counter.value.fetch_add(1, SeqCst) + 1 == counter.awaited.load(SeqCst) {
        counter.reached.notify_one();
    }
}

pub(crate) async fn reached(event: Event, count: u64) {
    let counter = &COUNTERS[event as usize];
    counter.awaited.store(count, SeqCst);
    while counter.value.load(SeqCst) < count {
        counter.reached.notified().await;
    }
}

pub(crate) fn counts() -> Counts {
    let of = |event: Event| COUNTERS[event as usize].value.load(SeqCst);
    Counts {
        begun: of(Event::Begun),
        stepped: of(Event::Stepped),
        ended: of(Event::Ended),
        accepted: ACCEPTED.load(SeqCst),
    }
}

/// Call first in a workflow's body.
pub fn begin() {
    note(Event::Begun);
}

/// The body of a no-op step.
pub async fn increment(index: u32, value: u64) -> u64 {
    if HOLD_AT.get() == Some(&index) {
        note(Event::Held);
        std::future::pending::<()>().await;
    }
    stepped();
    value + 1
}

pub(crate) fn stepped() {
    note(Event::Stepped);
}

/// Call last in a workflow's body. Checks the value here because a recovered or queued run has no caller to do so.
pub fn end(from: u64, steps: u32, value: u64) -> u64 {
    if value != from + u64::from(steps) {
        fail(format_args!("a workflow of {steps} steps from {from} reached {value}"));
    }
    note(Event::Ended);
    value
}

/// Ends the process, since an engine would catch a panic and carry on.
pub fn fail(reason: impl std::fmt::Display) -> ! {
    eprintln!("the measurement is void: {reason:#}");
    std::process::exit(1)
}

/// Times one step as the workflow sees it: from the call to the committed result.
pub struct Stopwatch(Instant);

impl Stopwatch {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn stop(self) {
        let elapsed = self.0.elapsed();
        if let Some(latencies) = &mut *LATENCIES.lock().unwrap_or_else(PoisonError::into_inner) {
            latencies.push(elapsed);
        }
    }
}

/// Latencies are kept only on demand, so that they do not count as the engine's memory.
pub(crate) fn keep_latencies() {
    *LATENCIES.lock().unwrap_or_else(PoisonError::into_inner) = Some(Vec::new());
}

pub(crate) fn take_latencies() -> Vec<Duration> {
    LATENCIES.lock().unwrap_or_else(PoisonError::into_inner).take().unwrap_or_default()
}
