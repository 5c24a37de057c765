//! One execution of a step's body, and what follows from it.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;

use super::execution::{Ended, Execution};
use super::{Recorded, Step};
use crate::engine::Share;
use crate::engine::run::{Confined, Scope};
use crate::error::Error;
use crate::model::Cause;
use crate::model::time::after;
use crate::registry::{Encoded, StepDef, Unstorable};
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
        let share = self.share.as_deref();
        let Some(recorded) = &self.recorded else {
            self.plain = Some(match self.nested_scope() {
                Some(nested) => {
                    let mut body = Confined::new(nested, body);
                    poll_fn(|cx| counted(share, || Pin::new(&mut body).poll(cx))).await
                }
                None => body.as_mut().await,
            });
            return;
        };
        let loan = self.transaction.as_ref().and_then(|attempt| attempt.loan.as_deref());
        let (op, mut execution) = (&recorded.operation.op, Execution::begin(recorded, self.def, loan));
        let (mut body, mut returned) = (Confined::new(execution.scope.clone(), body), None);
        let poll = |cx: &mut Context<'_>| {
            execution.poll(op, cx, &mut |cx| {
                counted(share, || Pin::new(&mut body).poll(cx).map(|output| returned = Some(output)))
            })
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
        let encoded = self.returns.encode(returned, self.def.codec);
        let is_worth_retrying =
            |error: &&E| recorded.has_attempts_left(self.def) && self.retry_if.is_none_or(|retry_if| retry_if(error));
        let again = (self.returns.shape.view)(returned).err().filter(is_worth_retrying);
        recorded.judge(self.def, encoded, again.map(|error| self.retry_after?(error)), started_at)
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

/// An attempt counts against a rate from after its first poll, so that no delay can bring two calls closer than that.
fn counted<T>(share: Option<&Share>, poll: impl FnOnce() -> T) -> T {
    let polled = poll();
    share.inspect(|share| share.begin());
    polled
}

impl Recorded {
    fn has_attempts_left(&self, def: &StepDef) -> bool {
        self.failures + 1 < def.max_attempts
    }

    /// `again` is present if another attempt is to follow, with the wait that the error has asked for.
    fn judge(
        &self,
        def: &StepDef,
        encoded: Result<Encoded, Unstorable>,
        again: Option<Option<Duration>>,
        started_at: SystemTime,
    ) -> Attempted {
        let run = &self.operation.run;
        let outcome = |Encoded { payload, error }| {
            let outcome = run.outcome(if error.is_some() { State::Err } else { State::Ok }, started_at);
            let outcome = if error.is_some() { outcome.with_detail(|detail| detail.error = error) } else { outcome };
            outcome.with_payload(payload)
        };
        let storable =
            encoded.map_err(|why| why.into_error(&format!("the output of {:?}", def.name))).and_then(|encoded| {
                let outcome = self.described(def, outcome(encoded));
                let Err(why) = outcome.check_size(&run.settings.limits, def.name) else { return Ok(outcome) };
                let own = outcome.error().map(|error| error.clone().shortened().because(why.to_string()));
                Err(own.unwrap_or_else(|| Error::untraced(why.to_string())))
            });
        let Some(wait) = again else { return storable.map_or_else(Attempted::Fatal, Attempted::Final) };
        let failed = storable.unwrap_or_else(|error| outcome(Encoded { payload: None, error: Some(error) }));
        let until = wait.map(|wait| after(failed.ended_at, wait));
        Attempted::Again(failed.with_detail(|detail| detail.until = until))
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
                let usual = || after(outcome.ended_at, def.backoff.pause(self.failures));
                self.next_attempt_at = Some(outcome.detail(|detail| detail.until).unwrap_or_else(usual));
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
