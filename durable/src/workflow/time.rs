//! Waiting for a time, or for a condition.

use std::time::{Duration, SystemTime};

use super::operation::Operation;
use crate::codec::{Fingerprint, Storable};
use crate::engine::run::Confined;
use crate::model::Waiting;
use crate::model::time::{after, between, storable};
use crate::replay::{OperationKind, State};

/// Waits for `duration` from this call, through any number of restarts. A long sleep holds no memory.
///
/// Outside a workflow, and inside a step, it is an ordinary sleep.
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn example() -> durable::Result<()> {
/// durable::sleep(Duration::from_secs(30 * 86_400)).await;
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// Dropping it ends the wait, and has no other effect.
#[track_caller]
pub fn sleep(duration: Duration) -> impl Future<Output = ()> + Send {
    let operation = Operation::call_with(OperationKind::Sleep, "sleep", || Fingerprint::of(&duration));
    let from = operation.as_ref().map_or_else(SystemTime::now, |operation| operation.called_at);
    wake_at(operation, after(from, duration))
}

/// Like [`sleep`], until a time by the database's clock.
#[track_caller]
pub fn sleep_until(time: impl Into<SystemTime>) -> impl Future<Output = ()> + Send + 'static {
    let time = storable(time.into());
    wake_at(Operation::call_with(OperationKind::Sleep, "sleep", || Fingerprint::of(&time)), time)
}

fn wake_at(operation: Option<Operation>, until: SystemTime) -> impl Future<Output = ()> + Send {
    let noted = operation.as_ref().and_then(|operation| operation.begin_wait(Some(until)));
    wait_for_time(operation, noted.unwrap_or(until))
}

async fn wait_for_time(operation: Option<Operation>, until: SystemTime) {
    let Some(operation) = operation else {
        return Box::pin(tokio::time::sleep(between(SystemTime::now(), until))).await;
    };
    if !operation.op.is_recorded() {
        operation.op.permit().await;

        Box::pin(operation.run.wait(&operation.op, Waiting::Sleep { until })).await;
        operation.op.submit(operation.outcome(State::Ok));
    }
    operation.op.result(|_| Ok(())).await;
}

/// What the check of [`wait_until`] returns: a `bool`, or an `Option` of a value to keep.
pub trait Condition: Storable + Send {
    /// Whether the wait is over.
    fn holds(&self) -> bool;
}

impl Condition for bool {
    fn holds(&self) -> bool {
        *self
    }
}

impl<T: Storable + Send> Condition for Option<T> {
    fn holds(&self) -> bool {
        self.is_some()
    }
}

/// Calls `check` now and then every `interval`, until it returns `true` or `Some`, and returns that. Once `timeout`
/// has passed it checks a last time and returns the answer as it is.
///
/// `check` runs like a step's body: it may do any I/O, steps inside it are plain functions, and replay skips it. Only
/// the final answer is recorded, so the journal does not grow with each poll. The run may be suspended between polls,
/// so `check` should keep no state of its own.
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn example() -> durable::Result<()> {
/// let (every, at_most) = (Duration::from_secs(30), Duration::from_secs(3600));
/// let is_there = durable::wait_until(every, at_most, || async { std::path::Path::new("report.csv").exists() }).await;
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// Dropping it ends the wait, and drops a check that is under way.
#[track_caller]
pub fn wait_until<C, F>(
    interval: Duration,
    timeout: impl Into<Option<Duration>>,
    mut check: impl FnMut() -> F,
) -> impl Future<Output = C>
where
    C: Condition,
    F: Future<Output = C>,
{
    let (interval, timeout) = (interval.max(Duration::from_millis(1)), timeout.into());
    let operation = Operation::call(OperationKind::Condition, "wait_until");
    let until = operation.as_ref().and_then(|operation| operation.begin_wait(operation.in_time(timeout)));
    async move {
        let Some(operation) = operation else {
            let until = timeout.map(|timeout| after(SystemTime::now(), timeout));
            loop {
                let (answer, now) = (check().await, SystemTime::now());
                match next_check(&answer, now, interval, until) {
                    Some(next) => wake_at(None, next).await,
                    None => return answer,
                }
            }
        };
        let Operation { run, op, .. } = &operation;
        if !op.is_recorded() {
            op.permit().await;
            loop {
                let answer = op.work(Confined::new(operation.body_scope(1), Box::pin(async { check().await }))).await;
                match next_check(&answer, run.now(), interval, until) {
                    Some(until) => run.wait(op, Waiting::Condition { until }).await,
                    None => break operation.submit_value(answer).await,
                }
                op.permit().await;
            }
        }
        operation.value().await
    }
}

fn next_check(
    answer: &impl Condition,
    now: SystemTime,
    interval: Duration,
    until: Option<SystemTime>,
) -> Option<SystemTime> {
    let next = after(now, interval);
    (!answer.holds() && until.is_none_or(|until| now < until)).then(|| until.map_or(next, |until| until.min(next)))
}
