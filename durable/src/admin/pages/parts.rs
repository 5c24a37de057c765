//! Pieces that several pages use.

use std::time::SystemTime;

use maud::{Markup, html};

use super::text;
use crate::admin::params::Params;
use crate::model::time::between;
use crate::{Error, RunSummary, Status, Waiting};

/// The most bytes of one value on a page.
const MOST_SHOWN: usize = 4000;

pub(super) fn link(page: &str, name: &str, value: &str) -> String {
    Params::default().with(name, value).link(page)
}

pub(super) fn run_link(id: &str) -> Markup {
    html! { a.id href=(link("run", "id", id)) { (id) } }
}

pub(super) fn hidden(name: &str, value: &str) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

pub(super) fn badge(status: Status) -> Markup {
    let (name, tone) = text::status(status);
    html! { span.badge.(tone) title=(status) { (name) } }
}

pub(super) fn when(time: SystemTime, now: SystemTime) -> Markup {
    html! { time datetime=(text::utc(time)) title=(text::utc(time)) { (text::relative(time, now)) } }
}

pub(super) fn value(text: &str) -> Markup {
    start_of_value(text, text.len())
}

/// For a value of `size` bytes that begins with `text`.
pub(super) fn start_of_value(text: &str, size: usize) -> Markup {
    html! {
        pre { (text::clip(text, MOST_SHOWN)) }
        @if size > MOST_SHOWN { p.dim { "Cut from " (text::number(size)) " bytes; the JSON link has it all." } }
    }
}

/// `key` tells this backtrace from the page's others, so that a refresh leaves it open.
pub(super) fn error(error: &Error, key: &str) -> Markup {
    html! {
        pre.error { (text::clip(&format!("{error:#}"), MOST_SHOWN)) }
        @if let Some(trace) = error.backtrace().filter(|trace| !trace.is_empty()) {
            details.trace id={ "trace-" (key) } { summary { "Backtrace" } (value(trace)) }
        }
    }
}

pub(super) fn waiting(waiting: &Waiting, now: SystemTime) -> Markup {
    let timeout =
        |until: &Option<SystemTime>| html! { @if let Some(until) = until { ", timing out " (when(*until, now)) } };
    html! {
        @match waiting {
            Waiting::Sleep { until } => { "the end of a sleep, " (when(*until, now)) }
            Waiting::Retry { step, until } => { "the next attempt of " code { (step) } ", " (when(*until, now)) }
            Waiting::Message { topic, until } => { "a message on " code { (topic) } (timeout(until)) }
            Waiting::Event { name, key, until } => { "the event " code { (name) } " for " code { (key) } (timeout(until)) }
            Waiting::Reply { id, topic, until } => { "the reply of " (run_link(id)) " on " code { (topic) } (timeout(until)) }
            Waiting::Callback { until } => { "the answer to a callback" (timeout(until)) }
            Waiting::Condition { until } => { "a condition, checked again " (when(*until, now)) }
            Waiting::Child { id } => { "the run " (run_link(id)) }
            Waiting::Resume { step, .. } => { "a resume, to run " code { (step) } }
            Waiting::Decision { step, .. } => { "a decision on the call " code { (step) } }
            Waiting::Culprit { .. } => "a decision on which failed calls to make again",
            Waiting::Limit { step, limit } => { "the limit " a href="limits" { (limit) } ", to run " code { (step) } }
            Waiting::Key { key, behind } => {
                "earlier runs with the key " code { (key) } @if let Some(id) = behind { ", first " (run_link(id)) }
            }
            Waiting::Pause { of } => { "the end of the pause of " a href="limits" { (of) } }
        }
    }
}

/// Why the run stands where it does, in one line.
fn note(run: &RunSummary, now: SystemTime) -> Markup {
    html! {
        @if let Some(stranded) = run.stranded {
            span.warn { "Stranded: " (stranded) }
        } @else if let Some(failure) = &run.failure {
            @if let Some(step) = &failure.step { code { (step) } " " }
            (text::clip(&format!("{:#}", failure.error), 240))
        } @else if let Some(reason) = &run.pause_reason {
            (text::clip(reason.strip_prefix(&format!("workflow {:?} ", run.id)).unwrap_or(reason), 240))
        } @else if let Some(first) = run.waiting.first() {
            "Waits for " (waiting(first, now))
        } @else if let Some(wakes_at) = run.wakes_at {
            "Starts " (when(wakes_at, now))
        } @else if let Some(queue) = run.queue.as_ref().filter(|_| run.status == Status::Enqueued) {
            "In queue " code { (queue) }
        } @else if let Some(executor) = run.executor_id.as_ref().filter(|_| run.status == Status::Pending) {
            "On " code { (executor) }
        }
    }
}

pub(super) fn took(run: &RunSummary, now: SystemTime) -> Option<String> {
    run.started_at.map(|started| text::duration(between(started, run.finished_at.unwrap_or(now))))
}

pub(super) fn run_table<'a>(runs: impl IntoIterator<Item = &'a RunSummary>, now: SystemTime) -> Markup {
    html! {
        table.runs {
            thead { tr { th { "Status" } th { "Run" } th { "Workflow" } th { "Detail" } th.num { "Created" } th.num { "Took" } } }
            tbody {
                @for run in runs {
                    tr {
                        td { (badge(run.status)) }
                        td { (run_link(&run.id)) }
                        td { a.plain href=(link("runs", "workflow", &run.workflow)) { (run.workflow) } }
                        td.note { (note(run, now)) }
                        td.num { (when(run.created_at, now)) }
                        td.num { (took(run, now).unwrap_or_default()) }
                    }
                }
            }
        }
    }
}
