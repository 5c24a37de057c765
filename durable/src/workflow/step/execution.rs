//! Polls one attempt's body, whatever its types: in its span, under its timeout, and with its panics caught.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::SystemTime;

use tracing::Span;

use super::Recorded;
use super::attempt::Attempted;
use super::timeout::Timeout;
use crate::engine::run::{Loan, Scope, StepFacts};
use crate::engine::{RunEvent, StepEvent, telemetry};
use crate::error::{Error, panic};
use crate::model::time::between;
use crate::registry::StepDef;
use crate::replay::{BodyWaker, Op, PollBody, Working};

/// Dropping it fires the attempt's cancellation token, unless the body has returned.
pub(super) struct Execution {
    name: &'static str,
    number: u32,
    pub scope: Scope,
    pub started_at: SystemTime,
    span: Span,
    timeout: Option<Box<Timeout>>,
    waker: Arc<BodyWaker>,
    working: Option<Working>,
    has_returned: bool,
    has_succeeded: bool,
}

pub(super) enum Ended {
    Returned,
    TimedOut(Error),
    Panicked(Error),
}

impl Execution {
    pub fn begin(recorded: &Recorded, def: &'static StepDef, loan: Option<&Loan>) -> Self {
        let (run, op, name, number) =
            (&recorded.operation.run, &recorded.operation.op, def.name, recorded.failures + 1);
        let (branch, started_at) = (recorded.operation.branch, run.now());
        let facts = StepFacts { name, branch, started_at, has_a_transaction: loan.is_some(), limit: def.limit };
        let scope = recorded.operation.attempt_scope(number, Some(facts));
        scope.attempt.iter().for_each(|attempt| run.attempt_began(attempt));
        let event = StepEvent { run: RunEvent::of(&run.facts), name, attempt: number };
        let span = observed(&scope, || telemetry::step_started(&run.settings, &event));
        let timeout =
            Timeout::new(def.timeout.or(run.settings.step_timeout), def.stall_timeout, scope.attempt.as_ref());
        let (working, waker) = (Some(op.working()), op.body_waker(false));
        loan.inspect(|loan| loan.watch(&waker));
        def.limit.inspect(|limit| run.watch_holder(name, limit, &waker));
        Self {
            name,
            number,
            scope,
            started_at,
            span,
            timeout,
            waker,
            working,
            has_returned: false,
            has_succeeded: false,
        }
    }

    pub fn poll(&mut self, op: &Op, cx: &Context<'_>, body: PollBody<'_>) -> Poll<Ended> {
        let Self { name, scope: Scope { run, .. }, span, timeout, .. } = self;
        let mut ended = None;
        let mut guarded = |cx: &mut Context<'_>| {
            ended = Some(match run.poll_step(name, || panic::catch(|| span.in_scope(|| body(cx)))) {
                Ok(Poll::Pending) => return Poll::Pending,
                Ok(Poll::Ready(())) => Ended::Returned,
                Err(panic) => Ended::Panicked(panic),
            });
            Poll::Ready(())
        };
        std::task::ready!(op.poll_body(&self.waker, cx, &mut |cx| match timeout {
            Some(timeout) => timeout.poll(&run.settings, cx, &mut guarded),
            None => guarded(cx),
        }));
        (self.working, self.has_returned) = (None, matches!(ended, Some(Ended::Returned)));
        Poll::Ready(ended.unwrap_or_else(|| {
            let complaint = timeout.as_ref().map(|timeout| timeout.complaint()).unwrap_or_default();
            Ended::TimedOut(Error::untraced(format!("step {name:?} {complaint}")))
        }))
    }

    /// Adds the attempt's metadata to what it came to, and tells the observers.
    pub fn report(mut self, attempted: &mut Attempted) {
        let Scope { run, attempt, .. } = &self.scope;
        let metadata = attempt.as_ref().map(|attempt| std::mem::take(&mut *attempt.metadata.lock()));
        let (error, ended_at) = match attempted {
            Attempted::Final(outcome) | Attempted::Again(outcome) => {
                if let Some(metadata) = metadata.filter(|metadata| !metadata.is_empty()) {
                    outcome.detail.get_or_insert_default().metadata = metadata;
                }
                (outcome.error(), outcome.ended_at)
            }
            Attempted::Fatal(error) => (Some(&*error), run.now()),
        };
        self.has_succeeded = error.is_none();
        let event = StepEvent { run: RunEvent::of(&run.facts), name: self.name, attempt: self.number };
        let took = between(self.started_at, ended_at);
        observed(&self.scope, || telemetry::step_ended(&run.settings, &event, &self.span, took, error));
    }
}

/// Observers may ask for the step's context.
fn observed<T>(scope: &Scope, tell: impl FnOnce() -> T) -> T {
    if scope.run.settings.observers.is_empty() { tell() } else { scope.enter(tell) }
}

impl Drop for Execution {
    fn drop(&mut self) {
        let Some(attempt) = &self.scope.attempt else { return };
        self.scope.run.attempt_ended(attempt, self.has_succeeded);
        if !self.has_returned {
            attempt.cancellation.get_or_init(Default::default).cancel();
        }
    }
}
