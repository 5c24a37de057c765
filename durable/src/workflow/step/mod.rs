//! A call of a `#[step]`: its attempts, its checkpoint and its replay.
//!
//! The expansion drives it: [`next`](Step::next) gives the result or asks for an [`attempt`](Step::attempt).

mod attempt;
mod execution;
mod inputs;
mod limit;
mod timeout;
mod transaction;

use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;

use self::inputs::Json;
pub use self::inputs::{Inputs, Repeatable, again};
pub use self::transaction::{KeptOpen, keep_open};
use super::operation::Operation;
use crate::engine::Share;
use crate::engine::run::{Scope, escapes};
use crate::model::{Cause, Waiting};
use crate::registry::{Fits, Returns, StepDef};
use crate::replay::{Calling, Halt, OperationKind, Origin, Outcome, Pin, State};

pub struct Step<R, T, E> {
    def: &'static StepDef,
    returns: Returns<R, T, E>,
    retry_if: Option<fn(&E) -> bool>,
    retry_after: Option<fn(&E) -> Option<Duration>>,
    /// Absent outside a workflow, where the step is a plain function.
    recorded: Option<Recorded>,
    /// Its scope, if another step calls it.
    nested: Option<Box<Scope>>,
    /// The output of a plain call.
    plain: Option<R>,
    transaction: Option<Box<transaction::Attempt>>,
    /// Of its limit, for the next attempt or the present one.
    share: Option<Box<Share>>,
}

struct Recorded {
    operation: Operation,
    inputs: Option<Box<Json>>,
    /// Failed attempts, those before a crash included.
    failures: u32,
    next_attempt_at: Option<SystemTime>,
    submitted: bool,
}

impl<R, T, E> Step<R, T, E> {
    #[track_caller]
    pub fn new(
        def: &'static StepDef,
        returns: Returns<R, T, E>,
        retry_if: Option<fn(&E) -> bool>,
        retry_after: Option<fn(&E) -> Option<Duration>>,
        capture: impl FnOnce(&mut Inputs),
    ) -> Self {
        let mut capture = Some(capture);
        let (recorded, nested) = place(def, &mut |inputs| capture.take().map_or((), |capture| capture(inputs)));
        Self { def, returns, retry_if, retry_after, recorded, nested, plain: None, transaction: None, share: None }
    }

    /// The step's output, or `None` when it is time for an attempt.
    pub async fn next(&mut self) -> Option<R> {
        self.share.take_if(|share| share.has_begun());
        let is_due = match &mut self.recorded {
            None => self.plain.is_none(),
            Some(recorded) => match recorded.detour(self.def, self.returns.fits) {
                Some(detour) => detour.await.is_none(),
                None => false,
            },
        };
        if is_due || self.recorded.as_ref().is_some_and(|recorded| !recorded.submitted) {
            let operation = self.recorded.as_ref().map(|recorded| &recorded.operation);
            if let Some(limit) = self.def.limit.filter(|_| self.share.is_none()) {
                self.share = limit::share(self.def.name, limit, operation, self.nested.as_deref()).await;
            }
            operation?.op.permit().await;
            return None;
        }
        self.share = None;
        let (Some(recorded), returns) = (&self.recorded, &self.returns) else { return self.plain.take() };
        Some(recorded.operation.op.result(|outcome| returns.decode(outcome.payload.as_ref(), outcome.error())).await)
    }

    /// The output after the only attempt.
    pub async fn finish(&mut self) -> R {
        self.next().await.expect("a step with one attempt has a result after it")
    }
}

/// Gives a call of the step its place: in a run's journal, inside another step, or nowhere.
#[track_caller]
fn place(def: &'static StepDef, capture: &mut dyn FnMut(&mut Inputs)) -> (Option<Recorded>, Option<Box<Scope>>) {
    match Scope::current() {
        Some(scope) if scope.attempt.is_none() => {
            (Some(Recorded::new(scope, def, std::panic::Location::caller(), capture)), None)
        }
        Some(scope) => {
            let mut inputs = Inputs::capture(None, capture);
            inputs.finish();
            (None, Some(Box::new(scope.nest(def.name, def.limit, inputs.fingerprint.digest()))))
        }
        None => {
            escapes::plain_call(def.name);
            (None, None)
        }
    }
}

impl Recorded {
    fn new(
        scope: Scope,
        def: &'static StepDef,
        source: crate::replay::Source,
        capture: impl FnOnce(&mut Inputs),
    ) -> Self {
        let recording = def.record_inputs || scope.run.settings.record_inputs;
        let compared_or_shown = || {
            let journal = scope.run.replay.journal();
            journal.wants_inputs() || journal.directives.destination.is_some()
        };
        let mut inputs = Inputs::capture((recording || compared_or_shown()).then_some(recording), capture);
        let call = Calling {
            opaque_receiver: inputs.finish(),
            source: Some(source),
            arguments: inputs.fingerprint,
            version: def.version,
            input: inputs.json.as_ref().map(|json| &json.values),
            partial: inputs.json.as_ref().is_some_and(|json| json.partial),
            ..Calling::new(scope.branch, OperationKind::Step, def.name.into(), scope.run.now())
        };
        let operation = Operation::in_run(scope.run, call);
        let inputs = inputs.json.filter(|_| recording || operation.op.directed(def.name).1.is_some());
        let (failures, next_attempt_at) = operation.op.notes(|notes| {
            let mut failures = notes.iter().filter(|note| note.outcome.state == State::FailedAttempt);
            (
                failures.clone().count() as u32,
                failures.next_back().and_then(|note| note.outcome.detail(|note| note.until)),
            )
        });
        Self { submitted: operation.op.is_recorded(), operation, inputs, failures, next_attempt_at }
    }

    /// What comes before the next attempt or the result, in the rare case that anything does. It gives `None` when it
    /// is time for an attempt.
    fn detour(&mut self, def: &'static StepDef, fits: Fits) -> Option<BoxFuture<'_, Option<()>>> {
        let (name, (pin, destination)) = (def.name, self.operation.op.directed(def.name));
        let has_appended = !self.submitted && self.operation.run.has_appended(|| self.operation.op.identity());
        if pin.is_none() && destination.is_none() && self.next_attempt_at.is_none() && !has_appended {
            return None;
        }
        Some(Box::pin(async move {
            if !self.submitted {
                if let Some(until) = self.next_attempt_at.take() {
                    self.back_off(name, until).await;
                }
                self.operation.op.permit().await;
                if destination == Some(false) {
                    let input = self.inputs.take().map(|inputs| inputs.values).unwrap_or_default();
                    let waiting = Waiting::Resume { step: name.to_owned(), input };
                    return self.arrive(format!("stopped before {name:?}"), Some(waiting)).await;
                }
                if has_appended && pin.is_none() {
                    self.start_over(name).await;
                }
                let pin = pin?;
                let misfit = fits(&pin.value).err();
                self.take_pin(def, pin, misfit).await;
            }
            if destination == Some(true) {
                return self.arrive(format!("stopped after {name:?}"), None).await;
            }
            Some(())
        }))
    }

    /// The failed attempt is committed first, so that the count survives a crash.
    async fn back_off(&self, step: &str, until: SystemTime) {
        let Operation { run, op, .. } = &self.operation;
        op.written().await;
        op.permit().await;
        run.wait(op, Waiting::Retry { step: step.to_owned(), until }).await;
    }

    /// Tells the readers of the run's streams which of the step's items no longer count.
    async fn start_over(&self, step: &'static str) {
        let Operation { run, op, .. } = &self.operation;
        if op.work(run.start_over(op.identity(), step)).await.is_err() {
            run.abandon().await
        }
        op.permit().await;
    }

    async fn take_pin(&mut self, def: &StepDef, pin: Pin, misfit: Option<crate::codec::CodecError>) {
        if let Some(error) = misfit.as_ref().filter(|_| pin.repairs.is_some()) {
            let why = format!(
                "has a pin of \"{}\" that is not what that step returns ({error}); retry it with another pin, or with \
                 again(…) to take the pin back",
                pin.step
            );
            return self.operation.run.replay.halt(Halt::Stuck(why)).await;
        }
        if let Some(error) = misfit {
            let cause =
                Cause::msg(format!("the value pinned for {:?} is not what that step returns: {error}", def.name));
            return self.operation.fail(cause.at_step(def.name, self.operation.op.token(), 0)).await;
        }
        let pinned = Outcome { origin: Origin::Pinned, ..self.operation.outcome(State::Ok) };
        self.operation.op.submit(self.described(def, pinned.with_payload(Some(pin.value))));
        self.submitted = true;
    }

    /// Has the run pause once its other steps in flight are done.
    async fn arrive<T>(&self, reason: String, waiting: Option<Waiting>) -> T {
        let run = &self.operation.run;
        self.operation.op.written().await;
        run.extras.lock().arrived.get_or_insert_with(|| Box::new((reason, waiting)));
        run.replay.journal().set_gate(false);
        std::future::pending().await
    }

    /// Adds what a re-run compares.
    fn described(&self, def: &StepDef, mut outcome: Outcome) -> Outcome {
        if def.version != 0 {
            outcome = outcome.with_detail(|detail| detail.version = Some(def.version));
        }
        match self.inputs.as_deref().filter(|inputs| inputs.recording) {
            Some(inputs) => outcome.with_detail(|detail| {
                (detail.input, detail.partial_input) = (Some(inputs.values.clone()), inputs.partial);
            }),
            None => outcome,
        }
    }
}
