//! What every kind of operation does around its own work.

use std::borrow::Cow;
use std::panic::Location;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::de::DeserializeOwned;

use crate::codec::{self, Codec, CodecError, Fingerprint, Payload, Storable};
use crate::engine::run::{Attempt, Run, Scope, StepFacts};
use crate::error::EngineError;
use crate::model::Cause;
use crate::model::limits::check_name;
use crate::model::time::after;
use crate::replay::{BranchId, Calling, Detail, Halt, Op, OperationKind, Outcome, State};

/// An operation of a running workflow, from its call on.
pub(crate) struct Operation {
    pub run: Arc<Run>,
    pub op: Op,
    pub branch: BranchId,
    pub called_at: SystemTime,
}

impl Operation {
    /// Takes the next place in the calling branch. `None` outside a workflow, and inside a step.
    #[track_caller]
    pub fn call(kind: OperationKind, name: impl Into<Cow<'static, str>>) -> Option<Self> {
        Self::call_with(kind, name, Fingerprint::default)
    }

    /// Like [`call`](Self::call), for an operation that has `arguments`.
    #[track_caller]
    pub fn call_with(
        kind: OperationKind,
        name: impl Into<Cow<'static, str>>,
        arguments: impl FnOnce() -> Fingerprint,
    ) -> Option<Self> {
        let source = Some(Location::caller());
        Self::call_as(kind, name, |call| Calling { source, arguments: arguments(), ..call })
    }

    /// Like [`call`](Self::call), with whatever `describe` adds.
    pub fn call_as<'a>(
        kind: OperationKind,
        name: impl Into<Cow<'static, str>>,
        describe: impl FnOnce(Calling<'a>) -> Calling<'a>,
    ) -> Option<Self> {
        let Scope { run, branch, .. } = Scope::of_workflow()?;
        let call = describe(Calling::new(branch, kind, name.into(), run.now()));
        Some(Self::in_run(run, call))
    }

    pub fn in_run(run: Arc<Run>, call: Calling) -> Self {
        Self { called_at: call.at, branch: call.branch, op: Op::new(&run.replay, call), run }
    }

    /// Like [`call`](Self::call), with a name that the user computed. A bad one fails the run.
    #[track_caller]
    pub fn call_named(kind: OperationKind, what: &str, name: &str) -> Option<Self> {
        let operation = Self::call(kind, name.to_owned())?;
        operation.require_name(what, name);
        Some(operation)
    }

    pub fn require_name(&self, what: &str, name: &str) {
        if let Err(error) = check_name(what, name) {
            self.run.replay.journal().fail(Cause::msg(error.to_string()));
        }
    }

    /// The scope of a body, in which everything is a plain function.
    pub fn body_scope(&self, number: u32) -> Scope {
        self.attempt_scope(number, None)
    }

    pub fn attempt_scope(&self, number: u32, step: Option<StepFacts>) -> Scope {
        let attempt = Some(Arc::new(Attempt::new(self.op.identity(), number, step)));
        Scope { run: self.run.clone(), branch: self.branch, attempt, nested: None }
    }

    /// An outcome that spans from the operation's first note, or else its call, to now.
    pub fn outcome(&self, state: State) -> Outcome {
        let began = self.op.notes(|notes| notes.first().map(|note| note.outcome.started_at));
        self.run.outcome(state, began.unwrap_or(self.called_at))
    }

    /// The outcome of an operation that the engine cannot carry out.
    pub fn refusal(&self, error: EngineError) -> Outcome {
        self.outcome(State::Err).with_detail(|detail| {
            detail.error = Some(crate::Error::untraced(error.to_string()));
            detail.refusal = Some(error);
        })
    }

    /// Notes that the operation has begun, unless that is recorded. Returns what the note says.
    pub fn begin(&self, fill: impl FnOnce(&mut Detail)) -> Box<Detail> {
        if let Some(detail) = self.op.notes(|notes| notes.first().map(|note| note.outcome.detail.clone())) {
            return detail.unwrap_or_default();
        }
        let note = self.outcome(State::Begun).with_detail(fill);
        let detail = note.detail.clone().unwrap_or_default();
        self.op.submit(note);
        detail
    }

    /// Fixes at the call when a wait ends, so that no replay counts its time afresh.
    pub fn begin_wait(&self, until: Option<SystemTime>) -> Option<SystemTime> {
        if self.op.is_recorded() { None } else { self.begin(|note| note.until = until).until }
    }

    /// The time `timeout` after the call.
    pub fn in_time(&self, timeout: Option<Duration>) -> Option<SystemTime> {
        timeout.map(|timeout| after(self.called_at, timeout))
    }

    /// Ends the run as `ERROR`.
    pub async fn fail<T>(&self, cause: Cause) -> T {
        self.run.replay.halt(Halt::Failed(Box::new(cause))).await
    }

    /// Submits `value` as the result, or fails the run if it cannot be stored.
    pub async fn submit_value<T: Storable>(&self, value: T) {
        let encoded = storable(&self.run, "a result", codec::encode(&value, Codec::Auto));
        drop(value);
        match encoded {
            Ok(payload) => self.op.submit(self.outcome(State::Ok).with_payload(Some(payload))),
            Err(why) => self.fail(Cause::msg(why)).await,
        }
    }

    pub async fn value<T: DeserializeOwned>(&self) -> T {
        let decode = |payload: &Payload| payload.decode().map_err(|error| error.to_string());
        self.op.result(|outcome| decode(outcome.payload.as_ref().ok_or("it has no value")?)).await
    }
}

/// `encoded`, if it is within the payload limit; or why it cannot be stored.
pub(super) fn storable(run: &Run, what: &str, encoded: Result<Payload, CodecError>) -> Result<Payload, String> {
    let payload = encoded.map_err(|error| format!("{what} cannot be stored: {error}"))?;
    run.settings.limits.check_payload(&payload, || what.to_owned()).map_err(|error| error.to_string())?;
    Ok(payload)
}
