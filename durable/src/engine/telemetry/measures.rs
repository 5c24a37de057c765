//! The engine's metrics. Without a recorder, none of them allocates or asks the database.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use metrics::{Unit, counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};

use super::StepEvent;
use crate::engine::{Core, Settings};
use crate::model::Status;
use crate::model::time::between;
use crate::store::runs::RunFacts;
use crate::store::telemetry::queue_depths;

const SAMPLE_EVERY: Duration = Duration::from_secs(5);

/// Counting a very long queue takes a while; the pause after it is at least this many times as long.
const REST_FACTOR: u32 = 50;

/// `metrics` has no call for this, but only a gauge that a recorder backs asks for its value.
fn has_recorder() -> bool {
    struct One<'a>(&'a Cell<bool>);

    impl metrics::IntoF64 for One<'_> {
        fn into_f64(self) -> f64 {
            self.0.set(true);
            1.0
        }
    }

    let asked = Cell::new(false);
    gauge!("durable_up").set(One(&asked));
    asked.get()
}

/// Whether labels are worth building. A recorder may come late, but it stays.
fn recording() -> bool {
    static SEEN: AtomicBool = AtomicBool::new(false);
    if !SEEN.load(Ordering::Relaxed) && has_recorder() {
        SEEN.store(true, Ordering::Relaxed);
    }
    SEEN.load(Ordering::Relaxed)
}

/// A workflow's name without its instance, of which there may be any number.
fn kind(workflow: &str) -> String {
    match workflow.split_once('/').and_then(|(class, rest)| Some((class, rest.rsplit_once("::")?.1))) {
        Some((class, name)) => format!("{class}::{name}"),
        None => workflow.to_owned(),
    }
}

pub(super) fn run_started(facts: &RunFacts) {
    if recording() {
        counter!("durable_runs_started_total", "workflow" => kind(&facts.workflow)).increment(1);
    }
}

pub(super) fn run_ended(settings: &Settings, facts: &RunFacts, status: Status) {
    if recording() {
        let labels = [("workflow", kind(&facts.workflow)), ("status", status.as_str().to_owned())];
        counter!("durable_runs_finished_total", &labels).increment(1);
        if let Some(created_at) = facts.created_at {
            histogram!("durable_run_seconds", &labels).record(between(created_at, settings.clock.now()));
        }
    }
}

/// A run that was enqueued has been claimed for the first time.
pub(in crate::engine) fn dequeued(settings: &Settings, facts: &RunFacts) {
    if let Some(created_at) = facts.created_at.filter(|_| recording()) {
        let waited = between(created_at, settings.clock.now());
        histogram!("durable_queue_wait_seconds", "queue" => facts.queue.clone()).record(waited);
    }
}

pub(super) fn step_ended(step: &StepEvent<'_>, took: Duration, ok: bool) {
    if recording() {
        let outcome = if ok { "ok" } else { "error" };
        histogram!("durable_step_seconds", "step" => step.name, "outcome" => outcome).record(took);
    }
}

pub(in crate::engine) fn recovered(runs: u64) {
    counter!("durable_recoveries_total").increment(runs);
}

pub(in crate::engine) fn scheduled(runs: u64) {
    counter!("durable_scheduled_runs_total").increment(runs);
}

pub(in crate::engine) fn pruned(runs: u64) {
    counter!("durable_pruned_runs_total").increment(runs);
}

/// Keeps the gauges up to date, for as long as there is a recorder to read them.
pub(in crate::engine) async fn sample(core: Arc<Core>) {
    while !has_recorder() {
        tokio::time::sleep(SAMPLE_EVERY).await;
    }
    describe();
    let mut depths = HashMap::new();
    loop {
        let asked = Instant::now();
        gauge!("durable_up").set(1);
        gauge!("durable_runs_in_memory").set(core.residents.all().len() as f64);
        match queue_depths(&core.db).await {
            Ok(found) => {
                // A queue that has emptied is no longer found, and has to be set to zero once.
                depths.values_mut().for_each(|depth| *depth = 0);
                depths.extend(found);
                for (queue, &depth) in &depths {
                    gauge!("durable_queue_depth", "queue" => queue.clone()).set(depth as f64);
                }
                depths.retain(|_, depth| *depth > 0);
            }
            Err(error) => tracing::debug!(%error, "could not count the queued runs"),
        }
        let rest = (asked.elapsed() * REST_FACTOR).clamp(SAMPLE_EVERY, Duration::from_secs(60));
        tokio::time::sleep(rest).await;
    }
}

fn describe() {
    describe_gauge!("durable_up", "1 once an engine has been launched");
    describe_counter!("durable_runs_started_total", "Runs that began to execute");
    describe_counter!("durable_runs_finished_total", "Runs that this process ended");
    describe_histogram!("durable_run_seconds", Unit::Seconds, "From a run's creation to its end");
    describe_gauge!("durable_runs_in_memory", "Runs in this executor's memory");
    describe_histogram!("durable_step_seconds", Unit::Seconds, "One attempt of a step, without its checkpoint");
    describe_histogram!("durable_commit_seconds", Unit::Seconds, "One group commit");
    describe_histogram!("durable_batch_size", "Writes in one group commit");
    describe_gauge!("durable_queue_depth", "Runs that wait for an executor or a slot, across the fleet");
    describe_histogram!("durable_queue_wait_seconds", Unit::Seconds, "From an enqueued run's creation to its start");
    describe_counter!("durable_recoveries_total", "Runs taken over from dead executors");
    describe_counter!("durable_scheduled_runs_total", "Runs created by schedules");
    describe_counter!("durable_pruned_runs_total", "Runs deleted by retention");
}
