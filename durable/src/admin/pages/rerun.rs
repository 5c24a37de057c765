//! Re-running: a form, then the plan, and only then the button that starts it.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Redirect;
use maud::{Markup, html};

use super::layout::{self, Section};
use super::parts::{hidden, run_link};
use super::{actions, text, timeline};
use crate::admin::operator::Acting;
use crate::admin::params::{Form, Params, json};
use crate::admin::problem::{Answer, Problem};
use crate::admin::rerun::{Pin, RerunRequest};
use crate::admin::{App, Shared};
use crate::client::page::Window;
use crate::{OperationKind, Plan, PlannedOperation, Reason};

/// The most lines of each sort, reused and not, in a plan.
const LINES: usize = 200;

fn request(form: &Params) -> Answer<RerunRequest> {
    let (step, mode) = (form.get("step").map(str::to_owned), form.get("mode"));
    let mut request = RerunRequest {
        id: form.get("new_id").map(str::to_owned),
        input: form.get("input").map(|input| json("the new input", input.as_bytes())).transpose()?,
        ..RerunRequest::default()
    };
    if mode == Some("pin") {
        let step = step.ok_or_else(|| Problem::invalid("name the step to pin"))?;
        let value = json("the pinned output", form.get("value").unwrap_or_default().as_bytes())?;
        request.pins.push(Pin { step, value });
    } else {
        request.dirty.extend(step);
    }
    request.stop_before = form.get("stop_before").map(str::to_owned);
    Ok(request)
}

pub(super) async fn form(State(app): Shared, query: Params) -> Answer<Markup> {
    let window = match query.parsed("offset")? {
        Some(offset) => Window::Lists { offset, limit: 1 },
        None => Window::Timeline { page: Some(0), size: 200, find: None, only_notable: false, others: 0 },
    };
    let history = app.engine.history_page(query.required("id")?, window).await?.history;
    let step = history
        .operations
        .iter()
        .find(|op| op.kind == OperationKind::Step && Some(timeline::step_ref(op).as_str()) == query.get("step"));
    let old = step.and_then(|op| op.output.as_ref()).filter(|old| old.size() < 64 << 10 && old.to_json().is_some());
    let fields = query.with("value", &old.map(text::pretty).unwrap_or_default());
    Ok(page(&app, &history.run.id, &fields, html! {}))
}

pub(super) async fn plan(State(app): Shared, Form(form): Form) -> Answer<(StatusCode, Markup)> {
    let id = form.required("id")?;
    let planned = async { Ok::<_, Problem>(request(&form)?.of(&app.engine, id)?.plan().await?) };
    let (status, outcome) = match planned.await {
        Ok(plan) => (StatusCode::OK, lines(&app, &plan, &form)),
        Err(Problem { status, message }) => (status, html! { p.notice.bad role="alert" { (message) } }),
    };
    Ok((status, page(&app, id, &form, outcome)))
}

pub(super) async fn start(Acting(engine): Acting, Form(form): Form) -> Answer<Redirect> {
    let handle = request(&form)?.of(&engine, form.required("id")?)?.start().await?;
    Ok(actions::back_to(handle.id(), "rerun"))
}

fn page(app: &App, id: &str, fields: &Params, outcome: Markup) -> Markup {
    let pinned = fields.get("mode") == Some("pin");
    let content = html! {
        header.title { h1 { "Re-run " (run_link(id)) } }
        p.dim { "A new run reuses this one's results, and repeats only what failed, what you change, and what follows from those." }
        div.pair {
            form #rerun .card.fields method="post" action="rerun#plan" {
                (hidden("id", id))
                label { "From the step" input name="step" value=[fields.get("step")] placeholder="name, or branch/name#2; blank for the one that failed"; }
                fieldset {
                    legend.unseen { "What to do with the step" }
                    label.choice { input type="radio" name="mode" value="run" checked[!pinned]; "Run it again" }
                    label.choice { input #pin type="radio" name="mode" value="pin" checked[pinned]; "Skip it, and pin its output" }
                }
                label.pinned { "Pinned output, as JSON" textarea name="value" rows="5" spellcheck="false" { (fields.get("value").unwrap_or_default()) } }
                label { "New input, as a JSON object" textarea name="input" rows="2" spellcheck="false" placeholder="Blank for the same input" { (fields.get("input").unwrap_or_default()) } }
                label { "Pause before the step" input name="stop_before" value=[fields.get("stop_before")] placeholder="Blank to run to the end"; }
                button #show-plan { "Show the plan" }
            }
            div #plan { (outcome) }
        }
    };
    layout::page(app, Section::Runs, &format!("Re-run {id}"), content)
}

fn lines(app: &App, plan: &Plan, form: &Params) -> Markup {
    let reused = plan.operations.iter().filter(|op| op.reason.is_none()).count();
    let mut seen = [0, 0];
    let listed = plan.operations.iter().filter(|op| {
        let seen = &mut seen[usize::from(op.reason.is_some())];
        *seen += 1;
        *seen <= LINES
    });
    let listed: Vec<&PlannedOperation> = listed.collect();
    html! {
        section.card {
            header {
                h2 { "Plan" }
                span.tag { "Reused " b { (text::number(reused)) } }
                span.tag { "Not reused " b { (text::number(plan.operations.len() - reused)) } }
                @if !app.read_only {
                    form.actions method="post" action="start-rerun" {
                        // With its id fixed here, a second click finds the same run.
                        @for (name, value) in form.with("new_id", &uuid::Uuid::now_v7().to_string()).pairs() { (hidden(name, value)) }
                        button #start .primary { "Start this re-run" }
                    }
                }
            }
            table {
                thead { tr { th { "Action" } th { "Operation" } th { "Why" } } }
                tbody { @for operation in &listed { (line(operation)) } }
            }
            div.pad.dim {
                @if listed.len() < plan.operations.len() { p { (text::number(plan.operations.len() - listed.len())) " more are not listed." } }
                p { "Steps that the old run never reached run as usual." }
                @if !plan.checked_against_code {
                    p { "This server lacks the workflow's code. A step shown as reused runs again if its version or input has changed." }
                }
            }
        }
    }
}

fn line(PlannedOperation { branch, name, occurrence, reason, held, .. }: &PlannedOperation) -> Markup {
    let (verb, tone) = match reason {
        None => ("Reuse", "idle"),
        Some(_) if *held => ("Hold", "warn"),
        Some(Reason::Pinned) => ("Pin", "wait"),
        Some(_) => ("Run", "busy"),
    };
    html! {
        tr {
            td { span.badge.(tone) { (verb) } }
            td.id { @if !branch.is_empty() { span.dim { (branch) "/" } } (name) @if *occurrence > 1 { span.dim { "#" (occurrence) } } }
            td.dim { @if let Some(reason) = reason { (reason) } }
        }
    }
}
