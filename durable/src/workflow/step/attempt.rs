//! One execution of a step's body, and what follows from it.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;
use std::time::SystemTime;

use futures_util::future::BoxFuture;

use super::execution::{Ended, Execution};
use super::{Recorded, Step};
use crate::engine::run::{Confined, Scope};
use crate::error::Error;
use crate::model::Cause;
use crate::model::time::after;
use crate::registry::{Encoded, StepDef};
use crate::replay::{Outcome, State};

/// What an attempt came to.
pub(super) enum Attempted {
    /// The step's result, be it a value or an error.
    Final(Outcome),
    /// An error, with another attempt to follow.
    Again(Outcome),
    /// Something that the step's type cannot express, and that so ends the run.
    Fatal(Error),
}

impl<R, T, E> Step<R, T, E> {
    pub fn attempt<F: Future<Output = R>>(&mut self, body: F) -> impl Future<Output = ()> {
        // Boxed, so that a workflow's size does not depend on those of its steps.
        self.run_body(Box::pin(body))
    }

    /// It is compiled for each step, so it does as little as it can itself.
    async fn run_body<F: Future<Output = R>>(&mut self, mut body: Pin<Box<F>>) {
        let Some(recorded) = &self.recorded else {
            self.plain = Some(match self.nested_scope() {
                Some(nested) => Confined::new(nested, body).await,
                None => body.as_mut().await,
            });
            return;
        };
        let loan = self.transaction.as_ref().and_then(|attempt| attempt.loan.as_deref());
        let (op, mut execution) = (&recorded.operation.op, Execution::begin(recorded, self.def, loan));
        let (mut body, mut returned) = (Confined::new(execution.scope.clone(), body), None);
        let poll = |cx: &mut Context<'_>| {
            execution.poll(op, cx, &mut |cx| Pin::new(&mut body).poll(cx).map(|output| returned = Some(output)))
        };
        let ended = poll_fn(poll).await;
        drop(body);
        if let Some(fatal) = self.conclude(execution, ended, returned) {
            fatal.await;
        }
    }

    /// A call that has been handed to another task is outside the run, like that task.
    fn nested_scope(&self) -> Option<Scope> {
        let is_here = |nested: &&Scope| Scope::current().is_some_and(|here| Arc::ptr_eq(&here.run, &nested.run));
        self.nested.as_deref().filter(is_here).cloned()
    }

    /// Returns what ends the run, if the attempt does.
    fn conclude(&mut self, execution: Execution, ended: Ended, returned: Option<R>) -> Option<BoxFuture<'_, ()>> {
        let mut attempted = match (ended, &returned) {
            (Ended::TimedOut(error), _) => self.judge_error(error, execution.started_at),
            (Ended::Panicked(panic), _) => Attempted::Fatal(panic),
            (Ended::Returned, returned) => self.judge(returned.as_ref()?, execution.started_at),
        };
        execution.report(&mut attempted);
        if let Some(transaction) = &mut self.transaction {
            (transaction.attempted, transaction.returned) = (Some(attempted), returned.is_some());
            return None;
        }
        self.recorded.as_mut()?.settle(self.def, attempted)
    }

    fn judge(&self, returned: &R, started_at: SystemTime) -> Attempted {
        let Some(recorded) = &self.recorded else { return Attempted::Fatal(Error::untraced("not in a workflow")) };
        let (run, name) = (&recorded.operation.run, self.def.name);
        let Encoded { payload, error } = match self.returns.encode(returned, self.def.codec) {
            Ok(encoded) => encoded,
            Err(error) => {
                return Attempted::Fatal(Error::untraced(format!("the output of {name:?} cannot be stored: {error}")));
            }
        };
        let mut outcome =
            run.outcome(if error.is_some() { State::Err } else { State::Ok }, started_at).with_payload(payload);
        if error.is_some() {
            outcome = outcome.with_detail(|detail| detail.error = error);
        }
        let outcome = recorded.described(self.def, outcome);
        if let Err(error) = outcome.check_size(&run.settings.limits, name) {
            return Attempted::Fatal(Error::untraced(error.to_string()));
        }
        let worth_retrying = |error| self.retry_if.is_none_or(|retry_if| retry_if(error));
        match (self.returns.shape.view)(returned) {
            Err(error) if recorded.has_attempts_left(self.def) && worth_retrying(error) => Attempted::Again(outcome),
            _ => Attempted::Final(outcome),
        }
    }

    /// Treats one of the engine's errors as the step's own, if its type can hold one.
    pub(super) fn judge_error(&self, error: Error, started_at: SystemTime) -> Attempted {
        match (self.returns.lift, &self.recorded) {
            (Some(lift), _) => self.judge(&(self.returns.shape.join)(Err(lift(error))), started_at),
            (None, Some(recorded)) if recorded.has_attempts_left(self.def) => {
                let outcome = recorded.operation.run.outcome(State::Err, started_at);
                Attempted::Again(outcome.with_detail(|detail| detail.error = Some(error)))
            }
            (None, _) => Attempted::Fatal(error),
        }
    }
}

impl Recorded {
    fn has_attempts_left(&self, def: &StepDef) -> bool {
        self.failures + 1 < def.max_attempts
    }

    /// Submits what the attempt came to, or returns what fails the run.
    pub(super) fn settle(&mut self, def: &StepDef, attempted: Attempted) -> Option<BoxFuture<'_, ()>> {
        let op = &self.operation.op;
        match attempted {
            Attempted::Final(outcome) => {
                op.submit(outcome);
                self.submitted = true;
            }
            Attempted::Again(outcome) => {
                self.failures += 1;
                self.next_attempt_at = Some(after(outcome.ended_at, def.backoff.pause(self.failures)));
                let note = Outcome { state: State::FailedAttempt, payload: None, ..outcome };
                op.submit(note.with_detail(|note| (note.until, note.input) = (self.next_attempt_at, None)));
            }
            Attempted::Fatal(error) => {
                let cause = Cause::new(error).at_step(def.name, op.token(), self.failures + 1);
                return Some(Box::pin(self.operation.fail(cause)));
            }
        }
        None
    }
}
