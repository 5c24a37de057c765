//! The one path by which a run comes to execute, whether it is new, queued, woken or recovered.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::future::{AbortHandle, AbortRegistration, Abortable};
use tracing::Instrument;

use super::drive::{Driver, Exit, Leave};
use super::transition::{Transition, paused};
use super::user_code::{discard, invoke};
use super::{Run, finish, unwind};
use crate::codec::Payload;
use crate::engine::capacity::Allowance;
use crate::engine::capacity::Reservation;
use crate::engine::telemetry::Caller;
use crate::engine::{Core, telemetry};
use crate::model::{Notice, Status, WarningKind};
use crate::registry::{Encoded, Resolved, Unstorable};
use crate::replay::{Halt, Journal};
use crate::store::endings::Park;
use crate::store::journals::Stored;
use crate::store::runs::{Claimed, Verdict};

/// A run that counts as resident from now until this is dropped.
pub(super) struct Admitted {
    driver: Driver,
    resolved: Resolved,
    input: Option<Payload>,
    first: bool,
    /// The trace that its span has begun, which is yet to be stored.
    new_trace: Option<String>,
    /// How it ends, once its compensations, if it can have any, are done.
    stopping: Option<(Box<Verdict>, bool)>,
    abort: Option<AbortRegistration>,
    reservation: Option<Reservation>,
}

pub(super) fn admit(
    core: &Arc<Core>,
    claimed: Claimed,
    resolved: Resolved,
    (stored, room): (Stored, Allowance),
    mut reservation: Reservation,
    caller: Option<Caller>,
) -> Box<Admitted> {
    let Claimed { facts, input, mut directives, retry, source, traceparent, first, undoable, stopping, .. } = claimed;
    let settings = core.settings.clone();
    if let Some(hooks) = &settings.hooks {
        hooks.amend(&mut directives);
    }
    let mut journal = Journal::new(stored.current, directives, facts.generation, settings.limits.operations);
    journal.recall(stored.superseded, retry.map(|state| *state), facts.generation);
    if !first {
        journal.mark_as_resumed();
    }
    journal.strict_arguments = settings.strict_arguments || resolved.def.strict_arguments;
    journal.notes_steps_ahead = journal.strict_arguments || resolved.def.has_hash_order;
    if first && caller.is_none() {
        telemetry::dequeued(&settings, &facts);
    }
    let (span, new_trace) = telemetry::run_span(&facts, traceparent.as_deref(), caller);
    let expiry = resolved.def.expiry.or(settings.expiry);
    let (handle, abort) = AbortHandle::new_pair();
    let run = Run::new(facts, journal, settings, Some(core.clone()), handle);
    run.extras.lock().undoable = undoable;
    core.residents.admit(&run, &mut reservation);
    // It may have been claimed for an incarnation that has been declared dead since.
    if core.fleet.lease.incarnation() != Some(run.facts.fence.owner) {
        run.evict();
    }
    Box::new(Admitted {
        driver: Driver::new(&run, span, source, expiry, room, reservation.taken_at),
        resolved,
        input: Some(input),
        first,
        new_trace,
        stopping: stopping.map(|verdict| (verdict, undoable && source.is_none())),
        abort: Some(abort),
        reservation: Some(reservation),
    })
}

impl Admitted {
    pub async fn run(mut self: Box<Self>) {
        let Some(abort) = self.abort.take() else { return };
        let stay = async {
            let transition = self.stay().await;
            self.driver.run.flush_activities().await;
            self.driver.run.flush_warnings().await;
            transition
        };
        let Ok(transition) = Abortable::new(stay, abort).await else { return };
        self.driver.room = None;
        self.driver.run.leaving.store(true, Ordering::SeqCst);
        if let Transition::End(verdict) = &transition {
            telemetry::run_ending(&self.driver.span, verdict);
        }
        Box::pin(finish::apply(&self.driver.run, self.resolved.def, transition).instrument(self.driver.span.clone()))
            .await;
    }

    async fn stay(&mut self) -> Transition {
        let run = self.driver.run.clone();
        if let Some(trace) = self.new_trace.take() {
            Box::pin(telemetry::keep_trace(run.core(), run.facts.fence, trace)).await;
        }
        if self.first {
            self.driver.span.in_scope(|| telemetry::run_started(&run.settings, &run.facts));
        }
        let stopping = match self.stopping.take() {
            Some((verdict, false)) => return Transition::End(*verdict),
            stopping => stopping.map(|(verdict, _)| verdict),
        };
        if run.facts.has_activities
            && let Err(error) = Box::pin(run.load_activities()).await
        {
            return paused(&run, Halt::Stuck(format!("cannot read the progress of its steps: {error}")));
        }
        let Some(input) = self.input.take() else { return Transition::Leave(Leave::Lost) };
        let mut workflow = match invoke(&run, &self.resolved, input) {
            Ok(workflow) => workflow,
            // Its compensations can only be found by a replay.
            Err(cause) if !self.first && run.extras.lock().undoable => {
                let why = format!(
                    "may have compensations to run, but {:#}; mend the code and resume it, or terminate it",
                    cause.error
                );
                return paused(&run, Halt::Stuck(why));
            }
            Err(cause) => {
                return Transition::End(stopping.map_or(Verdict::failed(Status::Error, *cause), |verdict| *verdict));
            }
        };
        run.replay.journal().variables = super::footprint::addresses(&*workflow);
        if let Some(verdict) = stopping {
            return Box::pin(unwind::unwind(&mut self.driver, workflow, *verdict)).await;
        }
        let exit = self.driver.drive(workflow.as_mut()).await;
        discard(workflow);
        Box::pin(self.conclude(exit)).await
    }

    async fn conclude(&mut self, exit: Exit<Result<Encoded, Unstorable>>) -> Transition {
        let run = self.driver.run.clone();
        let transition = Transition::after(&run, exit);
        if matches!(transition, Transition::Leave(Leave::Lost)) {
            return transition;
        }
        if let Transition::Rewind(rewind, _) = &transition
            && run.replay.journal().has_only_copies()
        {
            match rewind.mistake {
                Some(_) => run.replay.journal().discard_unwritten(),
                None => run.replay.journal().discard_copies(),
            }
        }
        let verdict = match self.driver.flush().await.map_or_else(|exit| Transition::after(&run, exit), |()| transition)
        {
            Transition::End(verdict) => verdict,
            other => return other,
        };
        let compensations = std::mem::take(&mut run.extras.lock().compensations);
        let must_unwind = verdict.status != Status::Success && !compensations.is_empty();
        discard(compensations);
        warn_of_survivor(&run);
        // Compensations always run from a fresh replay, so that a crash among them finds the same ones again.
        if must_unwind {
            Transition::Leave(Leave::Park(Box::new(Park::unwind(run.fence(), verdict))))
        } else {
            Transition::End(verdict)
        }
    }
}

/// The workflow has ended and been dropped, so whoever still holds one of its operations will never see it run.
fn warn_of_survivor(run: &Run) {
    let survivor = run.replay.journal().survivor().map(str::to_owned);
    if let Some(name) = survivor {
        let message = format!(
            "{name:?} was called by the workflow and then handed to another task, so it has not run; await it in the \
             workflow, with join! or durable::branch for concurrency"
        );
        run.warn(Notice::new(WarningKind::EscapedStep, &name, message));
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        let run = &self.driver.run;
        let (core, key) = (run.core(), run.facts.fence.key);
        // Compensations hold the run that holds them.
        let extras = std::mem::take(&mut *run.extras.lock());
        discard(extras);
        core.residents.dismiss(run);
        self.reservation = None;
        core.fleet.dispatch.room_made();
        if core.watch.has_waiters(key) {
            core.watch.check(&[key]);
        }
    }
}
