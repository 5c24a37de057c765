//! One execution of a step's body, and what follows from it.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use super::{Recorded, Step, timeout};
use crate::engine::run::{Attempt, Confined, Scope};
use crate::engine::{RunEvent, StepEvent, telemetry};
use crate::error::{Error, panic};
use crate::model::Cause;
use crate::model::time::{after, between};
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

/// Fires the attempt's cancellation token, unless the body returned.
struct Interrupted(Option<Arc<Attempt>>);

impl Drop for Interrupted {
    fn drop(&mut self) {
        self.0.as_ref().inspect(|attempt| attempt.cancellation.get_or_init(Default::default).cancel());
    }
}

impl<R, T, E> Step<R, T, E> {
    pub fn attempt<F: Future<Output = R>>(&mut self, body: F) -> impl Future<Output = ()> {
        // Boxed, so that a workflow's size does not depend on those of its steps.
        self.run_body(Box::pin(body))
    }

    async fn run_body<F: Future<Output = R>>(&mut self, body: Pin<Box<F>>) {
        let Some(recorded) = &self.recorded else {
            // A call that has been handed to another task is outside the run, like that task.
            let nested = self
                .nested
                .as_deref()
                .filter(|nested| Scope::current().is_some_and(|here| Arc::ptr_eq(&here.run, &nested.run)));
            self.plain = Some(match nested {
                Some(nested) => Confined::new(nested.clone(), body).await,
                None => body.await,
            });
            return;
        };
        let (run, op) = (recorded.operation.run.clone(), &recorded.operation.op);
        let scope = recorded.operation.body_scope(recorded.failures + 1);
        let event = StepEvent { run: RunEvent::of(&run.facts), name: self.def.name, attempt: recorded.failures + 1 };
        let span = scope.enter(|| telemetry::step_started(&run.settings, &event));
        let started_at = run.now();
        let mut interrupted = Interrupted(scope.attempt.clone());
        let limit = self.def.timeout.or(run.settings.step_timeout);
        let mut body = Confined::new(scope.clone(), body);

        let ended = {
            let (_working, waker, name) = (op.working(), op.body_waker(false), self.def.name);
            self.transaction.as_ref().and_then(|attempt| attempt.loan.as_ref()).inspect(|loan| loan.watch(&waker));
            let mut guarded = pin!(poll_fn(|cx| {
                let polled = run.poll_step(name, || panic::catch(|| span.in_scope(|| Pin::new(&mut body).poll(cx))));
                polled.map_or_else(|panic| Poll::Ready(Err(panic)), |polled| polled.map(Ok))
            }));
            let limited = pin!(async {
                match limit {
                    Some(limit) => Box::pin(timeout::within(&run.settings, limit, guarded.as_mut())).await,
                    None => Some(guarded.await),
                }
            });
            op.drive_with(waker, limited).await.transpose()
        };
        let returned = matches!(ended, Ok(Some(_)));
        interrupted.0.take_if(|_| returned);
        drop((body, interrupted));

        let mut attempted = match ended {
            Ok(Some(returned)) => self.judge(&returned, started_at),
            Ok(None) => self.judge_error(timed_out(self.def, limit.unwrap_or_default()), started_at),
            Err(panic) => Attempted::Fatal(panic),
        };
        let metadata = scope.attempt.as_ref().map(|attempt| std::mem::take(&mut *attempt.metadata.lock()));
        let error = match &mut attempted {
            Attempted::Final(outcome) | Attempted::Again(outcome) => {
                if let Some(metadata) = metadata.filter(|metadata| !metadata.is_empty()) {
                    outcome.detail.get_or_insert_default().metadata = metadata;
                }
                outcome.error()
            }
            Attempted::Fatal(error) => Some(&*error),
        };
        scope.enter(|| telemetry::step_ended(&run.settings, &event, &span, between(started_at, run.now()), error));
        match (&mut self.transaction, &mut self.recorded) {
            (Some(transaction), _) => (transaction.attempted, transaction.returned) = (Some(attempted), returned),
            (None, Some(recorded)) => {
                if let Some(cause) = recorded.settle(self.def, attempted) {
                    Box::pin(recorded.operation.fail::<()>(*cause)).await;
                }
            }
            (None, None) => {}
        }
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

fn timed_out(def: &StepDef, limit: Duration) -> Error {
    Error::untraced(format!("step {:?} timed out after {}", def.name, humantime::format_duration(limit)))
}

impl Recorded {
    fn has_attempts_left(&self, def: &StepDef) -> bool {
        self.failures + 1 < def.max_attempts
    }

    /// Submits what the attempt came to, or returns why the run must fail.
    pub(super) fn settle(&mut self, def: &StepDef, attempted: Attempted) -> Option<Box<Cause>> {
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
                return Some(Box::new(Cause::new(error).at_step(def.name, op.token(), self.failures + 1)));
            }
        }
        None
    }
}
