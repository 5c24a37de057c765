//! A run's last write, and telling those whom it concerns.

use std::sync::Arc;

use super::Run;
use super::drive::Leave;
use super::rewind::Rewind;
use super::transition::Transition;
use crate::engine::{Core, telemetry};
use crate::error::{ErrorKind, panic};
use crate::model::limits::derived_id;
use crate::model::{Cause, Failure, Fence, Status, Trigger};
use crate::registry::WorkflowDef;
use crate::store::endings::{self, Finish, Park};
use crate::store::runs::{self, RunFacts, Verdict};
use crate::store::starts::{NewRun, Options};
use crate::store::writer::Refused;
use crate::store::{Backoff, control, persist};

pub(super) async fn apply(run: &Run, def: &'static WorkflowDef, transition: Transition) {
    let (core, fence) = (run.core(), run.fence());
    match transition {
        Transition::End(verdict) => end(core, &run.facts, fence, def, verdict).await,
        Transition::Leave(Leave::Park(parked)) => {
            park(core, *parked).await;
            if run.facts.holds_slot {
                core.announce_work();
            }
        }
        Transition::Leave(Leave::Lost) => tracing::debug!(id = run.facts.id, "a run has changed hands"),
        Transition::Leave(Leave::DeadlinePassed) => {
            let cause = Cause::msg("it passed its deadline");
            let stop = || control::stop(&core.db, (Some(fence), None), fence.key, Status::TimedOut, &cause, false);
            let stopped = Box::pin(persist("time a run out", stop)).await.unwrap_or_default();
            core.announce_stopped(&stopped);
        }
        Transition::Rewind(rewind, otherwise) => Box::pin(next_round(run, def, *rewind, otherwise)).await,
        Transition::ContinueAsNew(input) => {
            let read = run.messages_read();
            let restart = || endings::continue_as_new(&core.db, fence, &input, &read);
            match Box::pin(persist("continue a run as new", restart)).await {
                Err(error) if !error.is_fenced() => park(core, Park::pause(fence, &error.to_string(), None)).await,
                _ => core.announce_work(),
            }
        }
    }
}

async fn next_round(run: &Run, def: &'static WorkflowDef, rewind: Rewind, otherwise: Option<Verdict>) {
    let (core, fence, mut backoff) = (run.core(), run.fence(), Backoff::default());
    let error = loop {
        match rewind.clone().next_round(core, fence, &run.facts.id).await {
            Ok(()) => return core.announce_work(),
            Err(error) if error.kind() != ErrorKind::Database => break error,
            Err(_) if !persist("check a run's owner", || runs::is_held(&core.db, fence)).await.unwrap_or(false) => {
                return core.announce_work();
            }
            Err(_) => backoff.pause().await,
        }
    };
    match otherwise {
        Some(verdict) if run.extras.lock().compensations.is_empty() => end(core, &run.facts, fence, def, verdict).await,
        Some(verdict) => park(core, Park::unwind(fence, verdict)).await,
        None => park(core, Park::pause(fence, &error.to_string(), None)).await,
    }
}

pub(in crate::engine) async fn park(core: &Arc<Core>, parked: Park) {
    let (key, status, due) = (parked.fence.key, parked.status, parked.due());
    if let Err(Refused::Rejected(error)) = core.writer.park(parked).await {
        tracing::error!(key = key.0, %error, "the database refuses to let a run go");
    }
    due.inspect(|&due| core.announce_timer(due));
    match status {
        // Mail that came at the last moment has left it enqueued instead.
        Status::Suspended => core.fleet.dispatch.notify(),
        Status::Paused => core.announce(&[key]),
        _ => core.announce_work(),
    }
}

/// Commits the run's end, with its parent's notice and its error workflow.
pub(in crate::engine) async fn end(
    core: &Arc<Core>,
    facts: &RunFacts,
    fence: Fence,
    def: &'static WorkflowDef,
    verdict: Verdict,
) {
    let asked = core.watch.ticket();
    let finished = match commit(core, facts, fence, def, verdict).await {
        Err(Refused::Rejected(error)) => {
            let verdict = Verdict::failed(Status::Error, Cause::msg(format!("its result cannot be stored: {error}")));
            Box::pin(commit(core, facts, fence, def, verdict)).await
        }
        finished => finished,
    };
    let Finish { fence, verdict, parent, handler } = match finished {
        Ok(finished) => finished,
        Err(Refused::Rejected(error)) => {
            return tracing::error!(id = facts.id, %error, "the database refuses to end a run");
        }
        Err(_) => return,
    };
    let seen = verdict.seen(fence.key, &facts.id, &facts.workflow);
    telemetry::run_ended(&core.settings, facts, seen.status, seen.failure.as_deref());
    let awaited_here = core.watch.tell((fence.key, &facts.id), asked, Some(seen));
    match parent {
        Some(parent) => core.announce_mail(&[parent]),
        None if !awaited_here => core.fleet.hints.runs(&[fence.key]),
        None => {}
    }
    if handler.is_some() || facts.holds_slot {
        core.announce_work();
    }
}

async fn commit(
    core: &Core,
    facts: &RunFacts,
    fence: Fence,
    def: &WorkflowDef,
    verdict: Verdict,
) -> Result<Finish, Refused> {
    let failure =
        verdict.failure(&facts.id, &facts.workflow).filter(|_| !facts.handling && verdict.status != Status::Cancelled);
    let handler = failure.and_then(|failure| handler(core, facts, def, *failure));
    core.writer.finish(Finish { fence, verdict, parent: facts.reports_to, handler }).await
}

fn handler(core: &Core, facts: &RunFacts, def: &WorkflowDef, failure: Failure) -> Option<Box<NewRun>> {
    let invocation = panic::catch(|| match (def.on_error, &core.settings.on_error) {
        (Some(own), _) => Some(own(failure)),
        (None, default) => default.as_ref().map(|default| default(failure)),
    });
    let made = invocation.transpose()?.and_then(|call| Ok((call.input?, call.workflow)));
    let (input, workflow) =
        made.inspect_err(|error| tracing::error!(id = facts.id, %error, "cannot call the error workflow")).ok()?;
    // A retried run can fail again, under a later epoch.
    let id = derived_id(&facts.id, &facts.era.salt(format!("error {}", facts.fence.epoch.0).as_bytes()));
    let trigger = Trigger::Error { id: facts.id.clone() };
    Some(Box::new(NewRun { trigger, ..NewRun::new(id, workflow, input, Options::default()) }))
}
