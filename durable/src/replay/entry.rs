//! One line of a journal.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::branches::{Cue, PatchPoint};
use super::journal::Displaced;
use super::retry::Unless;
use super::{Rider, Site};
use crate::codec::{Digest, Payload, Words};
use crate::error::{EngineError, Error};
use crate::model::Failure;
use crate::model::limits::Limits;
use crate::model::time::rfc3339;

/// Declares an enum that is stored as a small number.
macro_rules! numbered {
    ($(#[$meta:meta])* $vis:vis enum $name:ident { $($(#[$doc:meta])* $variant:ident = $code:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(rename_all = "snake_case")]
        #[non_exhaustive]
        $vis enum $name { $($(#[$doc])* $variant = $code,)* }

        impl $name {
            pub(crate) fn from_code(code: i16) -> Option<Self> {
                match code { $($code => Some(Self::$variant),)* _ => None }
            }
        }
    };
}
pub(crate) use numbered;

numbered! {
    /// The sort of an operation in a run's history.
    pub enum OperationKind {
        /// A `#[step]`.
        Step = 0,
        /// `now`, `uuid` or `random`.
        Value = 1,
        /// `sleep` or `sleep_until`.
        Sleep = 2,
        /// `recv`.
        Receive = 3,
        /// `wait_for_event`.
        Event = 4,
        /// `wait_until`.
        Condition = 5,
        /// A call of another workflow.
        Child = 6,
        /// A wait for the result of a handle.
        Join = 7,
        /// `send`, `publish` or another request to the engine.
        Request = 8,
        /// A `branch`.
        Branch = 9,
        /// A compensation that was begun.
        Compensation = 10,
        /// A `patched` that chose the new code.
        Patch = 11,
        /// An `ask` of another run.
        Ask = 12,
        /// The wait for a `callback`'s answer.
        Callback = 13,
    }
}

numbered! {
    /// Where an operation's result came from.
    pub enum Origin {
        /// It was executed in this run.
        Ran = 0,
        /// It was copied from the run that this one re-runs, or from before a retry.
        Reused = 1,
        /// It was supplied by a pin.
        Pinned = 2,
    }
}

numbered! {
    /// The first two are results; the others are notes on the way to one.
    pub(crate) enum State {
        Ok = 0,
        Err = 1,
        Begun = 2,
        FailedAttempt = 3,
    }
}

impl OperationKind {
    /// Whether the operation is a branch, which holds position 0 of its own path.
    pub(crate) fn opens_branch(self) -> bool {
        matches!(self, Self::Branch | Self::Compensation)
    }

    /// Whether it may have an effect outside the run.
    pub(super) fn acts(self) -> bool {
        self.sets_work_going() || self == Self::Request
    }

    /// Whether the application's code acts on it, and may have though there is no result.
    pub(super) fn sets_work_going(self) -> bool {
        matches!(self, Self::Step | Self::Child | Self::Ask)
    }

    /// Whether its result comes through the inbox.
    pub(super) fn is_mail(self) -> bool {
        self.receives() || matches!(self, Self::Child | Self::Join | Self::Ask)
    }

    /// Whether it uses up a letter, or times out.
    pub(super) fn receives(self) -> bool {
        matches!(self, Self::Receive | Self::Event | Self::Callback)
    }
}

impl State {
    pub fn is_result(self) -> bool {
        matches!(self, Self::Ok | Self::Err)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// Its place in commit order, from 1.
    pub seq: i32,
    pub branch: Arc<str>,
    /// The operation's place in its branch, from 1.
    pub position: i32,
    pub kind: OperationKind,
    pub name: Cow<'static, str>,
    /// The call's identity, which it keeps through retries. Idempotency keys and child ids derive from it.
    pub token: i64,
    /// The highest `seq` that had reached the calling branch before the call.
    pub after: i32,
    /// Absent for a call without arguments, and in format 1.
    pub arguments: Option<Digest>,
    #[serde(flatten)]
    pub outcome: Outcome,
}

/// What an operation has to say.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Outcome {
    pub state: State,
    pub origin: Origin,
    pub payload: Option<Payload>,
    pub detail: Option<Box<Detail>>,
    #[serde(with = "rfc3339")]
    pub started_at: SystemTime,
    #[serde(with = "rfc3339")]
    pub ended_at: SystemTime,
}

/// The rare parts of an entry, stored as JSON. The SQL function `awaited` needs `child` and `reports` to come last in
/// a note.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Detail {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<Error>,
    /// The end of a wait, or the time of the next attempt.
    #[serde(skip_serializing_if = "Option::is_none", with = "rfc3339::optional")]
    pub until: Option<SystemTime>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub input: Option<serde_json::Value>,
    /// Some arguments are missing from `input`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub partial_input: bool,
    #[serde(skip_serializing_if = "serde_json::Map::is_empty")]
    pub metadata: serde_json::Map<String, serde_json::Value>,
    /// Format 1's digest of the arguments, which only calls made after an error have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub digest: Option<i64>,
    /// What idempotency keys and child ids derive from, where a retry in format 1 made it differ from the token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity: Option<i64>,
    /// The call's natural token, where that is not its token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub natural: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace: Option<Trace>,
    /// The branch's value reaches its caller as soon as it is computed. In format 1 it waits for its turn.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub prompt: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub point: Option<PatchPoint>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub displaced: Vec<Displaced>,
    /// The inbox number of the message that a receive took.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<i64>,
    /// Its sender waits for a reply.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub asked: bool,
    #[serde(skip)]
    pub rider: Option<Rider>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub child: Option<String>,
    /// The child reports its end to this run's inbox.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reports: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub child_failure: Option<Box<Failure>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub refusal: Option<EngineError>,
}

/// What a retry recognizes a call by, beside its arguments. Entries have it from a run's first error on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Trace {
    pub(super) follows: Cue,
    /// Its number among the calls of its name in its branch, some of which may have left no entry.
    pub(super) nth: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) site: Option<Site>,
    #[serde(default, skip_serializing_if = "Words::is_empty")]
    pub(super) words: Words,
    /// It opens an item of a loop.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) opens: bool,
    /// The cue that the end of a branch gave.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) gives: Option<Cue>,
    /// A retry took it for an earlier call on weak evidence.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) unless: Option<Unless>,
}

impl Entry {
    pub fn natural(&self) -> i64 {
        self.outcome.detail(|detail| detail.natural).unwrap_or(self.token)
    }

    pub fn identity(&self) -> i64 {
        self.outcome.detail(|detail| detail.identity).unwrap_or(self.token)
    }

    /// Whether it is the result of a wait whose time ran out.
    pub fn is_timeout(&self) -> bool {
        let answer = self.outcome.payload.as_ref().map(Payload::bytes);
        self.outcome.state == State::Ok
            && match self.kind {
                kind if kind.receives() => answer.is_none(),
                OperationKind::Condition => matches!(answer, Some(b"false" | b"null")),
                kind => kind == OperationKind::Sleep,
            }
    }

    /// The path of the branch that called the operation.
    pub fn caller(&self) -> &str {
        if self.kind.opens_branch() { super::branches::parent_path(&self.branch) } else { &self.branch }
    }
}

impl Outcome {
    pub fn new(state: State, started_at: SystemTime, ended_at: SystemTime) -> Self {
        Self { state, origin: Origin::Ran, payload: None, detail: None, started_at, ended_at }
    }

    pub fn with_payload(self, payload: Option<Payload>) -> Self {
        Self { payload, ..self }
    }

    pub fn with_detail(mut self, fill: impl FnOnce(&mut Detail)) -> Self {
        fill(self.detail.get_or_insert_default());
        self
    }

    pub fn detail<'a, T>(&'a self, pick: impl FnOnce(&'a Detail) -> Option<T>) -> Option<T> {
        self.detail.as_deref().and_then(pick)
    }

    pub fn error(&self) -> Option<&Error> {
        self.detail(|detail| detail.error.as_ref())
    }

    /// Has its error remember, wherever the workflow passes it, that it is that of the call `token`.
    pub(super) fn mark_errors(&mut self, token: i64) {
        if let Some(Detail { error, child_failure, .. }) = self.detail.as_deref_mut() {
            let of_child = child_failure.as_mut().map(|failure| &mut failure.error);
            error.iter_mut().chain(of_child).for_each(|error| error.set_origin(token));
        }
    }

    pub fn child(&self) -> Option<&str> {
        self.detail(|detail| detail.child.as_deref())
    }

    pub fn is_prompt(&self) -> bool {
        self.detail.as_ref().is_some_and(|detail| detail.prompt)
    }

    /// The message of this run's inbox that the result uses up.
    pub fn message(&self) -> Option<i64> {
        self.detail(|detail| detail.message).filter(|_| self.origin == Origin::Ran)
    }

    /// Roughly what it adds to a batch.
    pub fn weight(&self) -> usize {
        128 + self.payload.as_ref().map_or(0, Payload::size) + self.detail_size() + self.rider().map_or(0, Rider::size)
    }

    pub fn rider(&self) -> Option<&Rider> {
        self.detail(|detail| detail.rider.as_ref())
    }

    fn detail_size(&self) -> usize {
        self.detail(|detail| serde_json::to_vec(detail).ok()).map_or(0, |json| json.len())
    }

    /// Holds the output of `step` to the payload limit, and likewise its recorded input and error.
    pub fn check_size(&self, limits: &Limits, step: &str) -> Result<(), EngineError> {
        self.payload
            .iter()
            .try_for_each(|payload| limits.check_payload(payload, || format!("the output of {step:?}")))?;
        let input = self.detail(|detail| serde_json::to_vec(detail.input.as_ref()?).ok()).map_or(0, |json| json.len());
        limits.check_size(input, || format!("the recorded input of {step:?}"))?;
        limits.check_size(self.error().map_or(0, |error| error.message().len()), || format!("the error of {step:?}"))
    }
}

impl Entry {
    /// Whether it tells of other rows in the engine's tables.
    pub(super) fn is_from_the_database(&self) -> bool {
        match self.kind {
            OperationKind::Child | OperationKind::Join | OperationKind::Ask => true,
            kind => (kind.receives() || kind == OperationKind::Request) && self.outcome.state.is_result(),
        }
    }
}
