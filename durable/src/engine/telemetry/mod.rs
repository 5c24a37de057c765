//! Tells spans, metrics and observers what the engine does.

mod measures;
mod observer;
#[cfg(feature = "opentelemetry")]
mod otel;

/// Without the feature no trace context is stored, and one that another executor has stored is left alone.
#[cfg(not(feature = "opentelemetry"))]
mod otel {
    use tracing::Span;

    pub fn traceparent() -> Option<String> {
        None
    }

    pub fn join_trace(_: &Span, _: Option<&str>) -> Option<String> {
        None
    }

    pub fn name(_: &Span, _: &str) {}

    pub fn fail(_: &Span, _: &dyn std::fmt::Display) {}
}

use std::time::Duration;

use tracing::Span;
use tracing::field::Empty;

pub(super) use self::measures::{dequeued, pruned, recovered, sample, scheduled};
use self::observer::observe;
pub use self::observer::{Observer, RunEvent, StepEvent};
pub(crate) use self::otel::traceparent;
use super::{Core, Settings};
use crate::error::Error;
use crate::model::{Failure, Fence, Status};
use crate::store::runs::{RunFacts, Verdict};

/// The span from which a run was started, when it executes at once and in the same process.
pub(super) struct Caller {
    span: Span,
    awaits: bool,
}

impl Caller {
    pub fn here(awaits: bool) -> Self {
        Self { span: Span::current(), awaits }
    }
}

/// The span of one stay of a run in memory, and its trace context if it begins a trace that the run should keep.
pub(super) fn run_span(facts: &RunFacts, traceparent: Option<&str>, caller: Option<Caller>) -> (Span, Option<String>) {
    let open = |parent: Option<tracing::Id>| {
        let RunEvent { id, workflow: name, tenant } = RunEvent::of(facts);
        tracing::info_span!(target: "durable", parent: parent, "workflow", id, name, tenant, status = Empty)
    };
    // A span's id means something only to its own subscriber, which need not be this thread's.
    let related = caller.and_then(|Caller { span: caller, awaits }| {
        caller.with_subscriber(|(id, subscriber)| {
            // A child span keeps its parent open, which must not happen to a caller that has moved on.
            let span = tracing::dispatcher::with_default(subscriber, || open(awaits.then(|| id.clone())));
            if !awaits {
                span.follows_from(id.clone());
            }
            span
        })
    });
    let span = related.unwrap_or_else(|| open(None));
    let new_trace = otel::join_trace(&span, traceparent);
    otel::name(&span, &facts.workflow);
    (span, new_trace)
}

/// Has the run's later stays and its error workflow join the trace that this stay has begun.
pub(super) async fn keep_trace(core: &Core, run: Fence, traceparent: String) {
    if let Err(error) = crate::store::telemetry::keep_trace(&core.db, run, &traceparent).await {
        tracing::debug!(%error, "a run's trace context was not stored; its next stay begins a new trace");
    }
}

pub(super) fn run_started(settings: &Settings, facts: &RunFacts) {
    measures::run_started(facts);
    observe(settings, |observer| observer.before_run(&RunEvent::of(facts)));
}

/// The stay whose span this is is about to commit the run's end.
pub(super) fn run_ending(span: &Span, verdict: &Verdict) {
    span.record("status", verdict.status.as_str());
    if let Some(cause) = verdict.cause.as_ref().filter(|_| verdict.status != Status::Cancelled) {
        otel::fail(span, &cause.error);
    }
}

pub(super) fn run_ended(settings: &Settings, facts: &RunFacts, status: Status, failure: Option<&Failure>) {
    if let Some(failure) = failure.filter(|_| status != Status::Cancelled) {
        tracing::warn!(id = failure.id, workflow = failure.workflow, step = failure.step, "{}", one_line(failure));
    }
    measures::run_ended(settings, facts, status);
    observe(settings, |observer| observer.after_run(&RunEvent::of(facts), status, failure));
}

/// An error's text may come from anywhere, and must not pass for a line of the log.
fn one_line(failure: &Failure) -> String {
    let escaped = |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
    failure.to_string().chars().take(4000).map(escaped).collect()
}

pub(crate) fn step_started(settings: &Settings, step: &StepEvent<'_>) -> Span {
    observe(settings, |observer| observer.before_step(step));
    let span = tracing::info_span!(target: "durable", "step", name = step.name, attempt = step.attempt, error = Empty);
    otel::name(&span, step.name);
    span
}

pub(crate) fn step_ended(
    settings: &Settings,
    step: &StepEvent<'_>,
    span: &Span,
    took: Duration,
    error: Option<&Error>,
) {
    if let Some(error) = error.filter(|_| !span.is_disabled()) {
        // As a string, which subscribers quote and escape.
        span.record("error", error.to_string());
        otel::fail(span, error);
    }
    measures::step_ended(step, took, error.is_none());
    observe(settings, |observer| observer.after_step(step, took, error));
}
