//! One row of the timeline, which opens to show what went in and what came out.

use maud::{Markup, html};
use serde_json::{Map, Value};

use super::chart::{Axis, tone};
use super::rows::{Item, Row};
use super::step_ref;
use crate::admin::App;
use crate::admin::pages::parts::{self, run_link, when};
use crate::admin::pages::text;
use crate::admin::params::Params;
use crate::model::time::between;
use crate::store::paging::Cut;
use crate::{Incident, Operation, OperationKind, OperationStatus, Origin, RunSummary};

/// The stylesheet indents this many levels.
pub(super) const DEEPEST: usize = 5;

/// Of a step's failed attempts, the latest this many are shown.
const ATTEMPTS: usize = 5;

pub(super) fn of(app: &App, run: &RunSummary, Row { item, depth, cut }: &Row<'_>, axis: &Axis) -> Markup {
    let key = match item {
        Item::Current(index, _) => format!("op-{index}"),
        Item::SetAside(index, _) => format!("old-{index}"),
        Item::Incident(index, _) => format!("incident-{index}"),
    };
    let is_current = matches!(item, Item::Current(..));
    let (label, took, body) = match *item {
        Item::Incident(_, incident) => (
            html! { b { @if incident.failure.is_some() { "Retried" } @else { "Recovered" } } },
            None,
            taken_up(incident, &key),
        ),
        Item::Current(index, operation) | Item::SetAside(index, operation) => {
            let waits = is_current && !run.status.is_finished();
            let took =
                operation.duration().map(text::duration).unwrap_or(if waits { "waiting" } else { "dropped" }.into());
            let body =
                html! { (details(app, operation, *cut, waits, &key)) (links(app, run, operation, index, is_current)) };
            (label(operation, is_current, *depth == 0), Some(took), body)
        }
    };
    html! {
        details.op.aside[matches!(item, Item::SetAside(..))] id=(key) {
            summary.line {
                span.name.{ "depth-" (depth.min(&DEEPEST)) } { i.dot.(tone(*item)) {} (label) }
                (axis.strip([*item]))
                span.num { (took.unwrap_or_default()) }
            }
            div.body {
                p.dim { "At " (text::utc(item.at())) ", " (text::duration(between(run.started_at.unwrap_or(run.created_at), item.at()))) " into the run" }
                (body)
            }
        }
    }
}

/// An operation that is not shown inside its branch names that.
fn label(operation: &Operation, is_current: bool, is_outermost: bool) -> Markup {
    let kind = match operation.kind {
        OperationKind::Step => "",
        OperationKind::Value => "value",
        OperationKind::Sleep | OperationKind::Condition => "wait",
        OperationKind::Receive => "message",
        OperationKind::Event => "event",
        OperationKind::Child => "child",
        OperationKind::Join => "join",
        OperationKind::Request => "request",
        OperationKind::Branch => "branch",
        OperationKind::Compensation => "undo",
        OperationKind::Patch => "patch",
        OperationKind::Ask => "ask",
        OperationKind::Callback => "wait",
    };
    html! {
        span.id { (operation.name) @if operation.occurrence > 1 { span.dim { "#" (operation.occurrence) } } }
        @if is_outermost && !operation.branch.is_empty() && !operation.kind.opens_branch() { small { "in " (operation.branch) } }
        @if !kind.is_empty() { small { (kind) } }
        @if operation.status == OperationStatus::Failed { small.bad { "failed" } }
        @if !operation.failed_attempts.is_empty() { small.warn title="Attempts" { "×" (operation.attempts()) } }
        @if operation.origin == Origin::Reused { small { "reused" } }
        @if operation.origin == Origin::Pinned { small.wait { "pinned" } }
        @if !is_current { small { "set aside" } }
    }
}

fn details(app: &App, operation: &Operation, cut: Cut, waits: bool, key: &str) -> Markup {
    let notes = |notes: &Map<String, Value>| {
        html! { @if !notes.is_empty() { div { h3 { "Metadata" } (parts::value(&format!("{:#}", Value::Object(notes.clone())))) } } }
    };
    let earlier = operation.failed_attempts.len().saturating_sub(ATTEMPTS);
    html! {
        @if let Some(child) = &operation.child { p { "The run " (run_link(child)) } }
        @if let Some(until) = operation.until.filter(|_| waits && operation.finished_at.is_none()) { p { "Due " (when(until, app.now())) } }
        div.values {
            @if let Some(input) = &operation.input { div { h3 { "Input" } (parts::value(&format!("{input:#}"))) } }
            @else if operation.kind == OperationKind::Step && !cut.detail { div { h3 { "Input" } p.dim { "Not recorded; see " code { "record_inputs" } "." } } }
            @if let Some(output) = &operation.output { div { h3 { "Output" } @match cut.payload {
                Some(size) => (parts::start_of_value(&String::from_utf8_lossy(output.bytes()), size)),
                None => (parts::value(&text::pretty(output))),
            } } }
            @if cut.detail { p.dim { "Its input, error and metadata are too large to show; the JSON link has them." } }
            @if let Some(error) = &operation.error { div { h3 { "Error" } (parts::error(error, key)) } }
            (notes(&operation.metadata))
        }
        @if earlier > 0 { p.dim { (text::number(earlier)) " earlier attempts are not shown." } }
        @for (index, attempt) in operation.failed_attempts.iter().enumerate().skip(earlier) {
            h3 { "Attempt " (index + 1) " failed after " (text::duration(between(attempt.started_at, attempt.finished_at))) }
            pre.error { (text::clip(&format!("{:#}", attempt.error), 1000)) }
            (notes(&attempt.metadata))
        }
    }
}

fn links(app: &App, run: &RunSummary, operation: &Operation, index: usize, is_current: bool) -> Markup {
    let of_run = Params::default().with("id", &run.id);
    let rerun = of_run.with("step", &step_ref(operation));
    html! {
        p.links {
            @if is_current && !app.read_only && !operation.kind.opens_branch() {
                a.button href=(rerun.link("rerun")) { "Re-run from here…" }
                @if operation.kind == OperationKind::Step { a.button href=(rerun.with("mode", "pin").with("offset", &index.to_string()).link("rerun")) { "Pin its output…" } }
            }
            a.button href=(of_run.with("offset", &index.to_string()).with("limit", "1").link("api/v1/executions/-")) { "JSON" }
        }
    }
}

fn taken_up(incident: &Incident, key: &str) -> Markup {
    html! {
        @match &incident.failure {
            Some(failure) => { p { "It had ended as " (failure.status) ":" } (parts::error(&failure.error, key)) }
            None => p { "Its executor " @if let Some(id) = &incident.executor_id { code { (id) } " " } "had died, and it was taken up again." },
        }
        @if let Some(id) = &incident.suspect { p { "The suspect is " (run_link(id)) "." } }
    }
}
