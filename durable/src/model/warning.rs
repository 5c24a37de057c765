//! Things that a run did, or that were done to it, which deserve a look though it went on.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// A warning in a run's history. Each is also logged.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Warning {
    /// When it first came up. A repeat for the same step is not stored.
    #[serde(with = "super::time::rfc3339")]
    pub at: SystemTime,
    /// Its sort.
    pub kind: WarningKind,
    /// What happened, and what to do.
    pub message: String,
}

/// The sort of a [`Warning`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WarningKind {
    /// A replayed call has other arguments than were recorded.
    ArgumentsDrifted,
    /// The workflow's body awaits something that is not recorded.
    ForeignWake,
    /// A step, or an operation's future, has left the workflow for a task of its own.
    EscapedStep,
    /// A retry ran a call as a new one without being sure.
    CallNotRecognized,
    /// A retry has left errors as they were, and the run has failed again.
    NothingToRetry,
    /// A retried run has succeeded without a call that had succeeded before.
    CallNotReached,
    /// A compensation was registered after the run had been stopped.
    NotUndone,
    /// The run was in memory when executors died, and may be what killed them.
    Suspect,
    /// A step has kept its thread without yielding.
    BlockedThread,
    /// A transactional step was rolled back because the workflow had stopped polling it.
    TransactionNotPolled,
    /// A transactional step has called another, whose writes commit apart from its own.
    NestedTransaction,
    /// Other runs wait for this one's slot, a schedule for its end, or a step for the share of one that is not polled.
    HoldsWorkBack,
    /// A request, or the answer to a callback, did not decode and was sent back.
    RequestRefused,
    /// A step's progress could not be stored, or read back.
    ProgressIgnored,
    /// An item or a value came from a task that had outlived its step, or never had one.
    NotPublished,
    /// A label was left out, since it was malformed or one too many.
    NotLabelled,
    /// A sort that a later release has stored.
    #[serde(other)]
    Other,
}

/// A warning that is yet to be stored.
#[derive(Clone, Debug)]
pub(crate) struct Notice {
    pub kind: WarningKind,
    /// A run keeps one warning of a kind for each subject.
    pub subject: String,
    pub message: String,
}

impl Notice {
    pub fn new(kind: WarningKind, subject: &str, message: impl Into<String>) -> Self {
        Self { kind, subject: subject.to_owned(), message: message.into() }
    }
}
