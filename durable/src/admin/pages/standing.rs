//! Why a run stands where it does, and what would move it.

use std::time::SystemTime;

use maud::{Markup, html};

use super::parts::{self, when};
use super::text;
use crate::{Failure, RunSummary, Status, Stranded, Waiting};

pub(super) fn of(run: &RunSummary, now: SystemTime) -> Markup {
    html! {
        @if let Some(stranded) = run.stranded {
            div.notice.warn { b { "Stranded: " (stranded) ". " } (remedy(stranded)) " " a href="executors" { "See the executors" } }
        }
        @if let Some(ending) = run.stopping {
            div.notice.warn { "It is stopping, and ends as " (ending) " once its compensations are done." }
        }
        @if let Some(failure) = &run.failure { (failed(failure)) }
        @if let Some(reason) = &run.pause_reason { div.notice.warn { b { "Paused: " } (text::clip(reason, 4000)) } }
        @if !run.waiting.is_empty() {
            div.notice.wait {
                @for waiting in &run.waiting {
                    p { b { "Waits for " } (parts::waiting(waiting, now)) }
                    @if let Waiting::Resume { input, .. } = waiting { (parts::value(&format!("{input:#}"))) }
                }
            }
        } @else if run.status == Status::Enqueued && run.stranded.is_none() {
            div.notice.wait {
                b { "Waits for " }
                @match (run.wakes_at, &run.queue) {
                    (Some(wakes_at), _) => { "the end of its delay, " (when(wakes_at, now)) }
                    (None, Some(queue)) => { "a slot in the queue " a href="queues" { (queue) } }
                    (None, None) => "an executor with room for it",
                }
            }
        }
    }
}

fn remedy(stranded: Stranded) -> &'static str {
    match stranded {
        Stranded::NoExecutor => "Start the application.",
        Stranded::UnknownWorkflow => "Deploy code that has it, or cancel the run.",
        Stranded::UnknownInstance => "Register the instance, or cancel the run.",
        Stranded::UnknownVersion => "Start an executor of that version, or resume the run on any version.",
    }
}

fn failed(failure: &Failure) -> Markup {
    let (name, tone) = text::status(failure.status);
    html! {
        div #failure .notice.(tone) {
            p {
                b { (name) }
                @if let Some(step) = &failure.step { " at " code { (step) } }
                @if failure.attempts > 1 { " after " (failure.attempts) " attempts" }
            }
            (parts::error(&failure.error, "run"))
            @for step in &failure.abandoned {
                p {
                    code { @if !step.branch.is_empty() { (step.branch) "/" } (step.name) "#" (step.occurrence) }
                    @if step.succeeded { " succeeded, but the workflow never took its result" } @else { " was interrupted" }
                }
            }
            @for (index, undo) in failure.failed_compensations.iter().enumerate().take(20) {
                p { b { "The compensation " code { (undo.branch) } " failed too" } }
                (parts::error(&undo.error, &format!("undo-{index}")))
            }
        }
    }
}
