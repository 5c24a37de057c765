//! The buttons and forms that steer a run, and what they do.

use axum::http::StatusCode;
use axum::response::Redirect;
use maud::{Markup, html};
use serde_json::Value;

use super::parts::{hidden, link};
use crate::admin::operator::Acting;
use crate::admin::params::{Form, Params, json};
use crate::admin::problem::{Answer, Problem};
use crate::{Filter, History, OperationKind, OperationStatus, RunSummary, Status, Stranded, Waiting};

pub(super) fn buttons(run: &RunSummary, reruns: &[RunSummary]) -> Markup {
    let button = |action: &str, label: &str, class: &str, confirm: Option<&str>| {
        html! {
            form method="post" action="act" data-confirm=[confirm] {
                (hidden("id", &run.id))
                button id=(action) class=(class) name="action" value=(action) { (label) }
            }
        }
    };
    let unfinished = !run.status.is_finished();
    let crashed = matches!(run.status, Status::Crashed | Status::MaxRecoveryAttemptsExceeded);
    let bound = run.app_version.is_some() && (crashed || run.status == Status::Paused);
    html! {
        @if crashed || run.status == Status::Paused {
            (button("resume", "Resume", "primary", None))
        } @else if unfinished {
            (button("pause", "Pause", "", None))
        } @else if run.status != Status::Success {
            @let rerun = reruns.iter().find(|rerun| rerun.status == Status::Success || !rerun.status.is_finished());
            (button("retry", "Retry", "primary", rerun.map(|_| "A re-run has done this run's work, or is at it. Retry it all the same?")))
        }
        @if bound || run.stranded == Some(Stranded::UnknownVersion) {
            (button("unpin", "Resume on any version", "", Some("Let other code than this run began with continue it?")))
        }
        a.button href=(link("rerun", "id", &run.id)) { "Re-run…" }
        @if unfinished && run.stopping.is_none() {
            (button("cancel", "Cancel", "danger", Some("Cancel this run and its children?")))
        } @else if unfinished {
            (button("terminate", "Terminate", "danger", Some("End this run now, without its remaining compensations?")))
        }
    }
}

/// A button for each answer to what a retry has paused to ask.
pub(super) fn decisions(run: &RunSummary) -> Markup {
    let answer = |action: &str, step: &str, candidate: usize, label: Markup| {
        html! {
            form.pad method="post" action="act" {
                (hidden("id", &run.id)) (hidden("step", step)) (hidden("candidate", &candidate.to_string()))
                button name="action" value=(action) { (label) }
            }
        }
    };
    html! {
        @for waiting in &run.waiting {
            @if let Waiting::Decision { step, candidates } = waiting {
                section #decision .card {
                    header { h2 { "Which call is " code { (step) } "?" } }
                    @for (call, nth) in candidates.iter().zip(1..) { (answer("same_as", step, nth, html! { "It is " (call) })) }
                    (answer("as_new", step, 0, html! { "It is a new call: run it" }))
                }
            } @else if let Waiting::Culprit { candidates } = waiting {
                section #decision .card {
                    header { h2 { "Which failed call should be made again?" } }
                    @for step in candidates { (answer("again", step, 0, html! { (step) })) }
                }
            }
        }
    }
}

/// A form for a message, and one for the event that the run waits for, if it does.
pub(super) fn message_forms(History { run, operations, .. }: &History) -> Markup {
    // A run that is still in memory has its receives in its history, but nothing in `waiting`.
    let receive =
        operations.iter().rfind(|op| op.kind == OperationKind::Receive && op.status == OperationStatus::Unfinished);
    let event = run.waiting.iter().find_map(|waiting| match waiting {
        Waiting::Event { name, key, .. } => Some((name, key)),
        _ => None,
    });
    let payload = html! { label.wide { "JSON" textarea name="payload" rows="1" required spellcheck="false" placeholder="{\"approved\": true}" {} } };
    html! {
        details #message .card open[receive.is_some()] {
            summary { h2 { "Send a message" } }
            form.fields.inline method="post" action="act" {
                (hidden("id", &run.id))
                label { "Topic" input name="topic" required value=[receive.map(|op| &op.name)]; }
                (payload)
                button #send name="action" value="send" { "Send" }
            }
        }
        @if let Some((name, key)) = event {
            details #event .card open {
                summary { h2 { "Emit an event" } " " span.dim { "to every run that waits for this name and key" } }
                form.fields.inline method="post" action="act" {
                    (hidden("id", &run.id))
                    label { "Name" input name="name" required value=(name); }
                    label { "Key" input name="key" required value=(key); }
                    (payload)
                    button #emit name="action" value="emit" { "Emit" }
                }
            }
        }
    }
}

pub(super) fn confirmation(action: &str) -> Option<&'static str> {
    Some(match action {
        "cancel" => "The run was told to stop.",
        "terminate" => "The run was terminated.",
        "pause" => "The run was paused.",
        "resume" | "unpin" => "The run was resumed.",
        "retry" | "same_as" | "as_new" | "again" => "The run was retried.",
        "send" => "The message was sent.",
        "unread" => "The message was stored, but the run has ended: nobody will read it unless the run is retried.",
        "emit" => "The event was emitted.",
        "trigger" => "The schedule has started this run.",
        "rerun" => "This is the new run.",
        _ => return None,
    })
}

pub(super) fn back_to(id: &str, action: &str) -> Redirect {
    Redirect::to(&Params::default().with("id", id).with("done", action).link("run"))
}

pub(super) async fn on_run(Acting(engine): Acting, Form(form): Form) -> Answer<Redirect> {
    let (id, action) = (form.required("id")?, form.required("action")?);
    let payload = || json::<Value>("the JSON", form.required("payload")?.as_bytes());
    match action {
        "cancel" => engine.cancel(id).await?,
        "terminate" => engine.terminate(id).await?,
        "pause" => engine.pause(id).await?,
        "resume" => engine.resume(id).await?,
        "unpin" => engine.resume_on_any_version(id).await?,
        "retry" => engine.retry(id).await?,
        "same_as" => {
            let candidate = json("the candidate", form.required("candidate")?.as_bytes())?;
            engine.retry(id).same_as(form.required("step")?, candidate).await?
        }
        "as_new" => engine.retry(id).as_new(form.required("step")?).await?,
        "again" => engine.retry(id).again(form.required("step")?).await?,
        "send" => {
            let has_ended = engine.status(id).await?.is_finished();
            engine.send(id, form.required("topic")?, &payload()?).await?;
            return Ok(back_to(id, if has_ended { "unread" } else { action }));
        }
        "emit" => engine.emit(form.required("name")?, form.required("key")?, &payload()?).await?,
        _ => return Err(Problem::invalid(format!("there is no action {action:?}"))),
    }
    Ok(back_to(id, action))
}

/// Takes ids rather than a filter, so that it retries exactly the runs that the operator saw.
pub(super) async fn retry_several(Acting(engine): Acting, Form(form): Form) -> Answer<Redirect> {
    let ids: Vec<&str> = form.all("id").collect();
    if ids.len() > Filter::MAX_LIMIT as usize {
        return Err(Problem::invalid(format!("at most {} runs can be retried at once", Filter::MAX_LIMIT)));
    }
    let mut refusals = Vec::new();
    for id in &ids {
        if let Err(error) = engine.retry(id).unless_superseded().await {
            // Retrying a parent takes its failed children along.
            let going = engine.status(id).await.is_ok_and(|now| !now.is_finished() || now == Status::Success);
            refusals.extend((!going).then(|| error.to_string()));
        }
    }
    if refusals.is_empty() {
        return Ok(Redirect::to("runs?done=retry"));
    }
    let (retried, all) = (ids.len() - refusals.len(), ids.len());
    Err(Problem::new(StatusCode::CONFLICT, format!("{retried} of {all} runs were retried. {}", refusals.join(". "))))
}
