//! What operators have done to a run.

use std::sync::Arc;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// An entry of [`History::actions`](crate::History::actions).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Action {
    /// When it was done.
    #[serde(with = "super::time::rfc3339")]
    pub at: SystemTime,
    /// What was done.
    pub kind: ActionKind,
    /// Who did it, where that is known: see [`Durable::acting_as`](crate::Durable::acting_as).
    pub by: Option<String>,
    /// The id of the [bulk action](crate::Durable::bulk) that it was part of.
    pub bulk: Option<String>,
}

/// The sort of an [`Action`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ActionKind {
    /// The run was started.
    Start,
    /// It was started as a re-run of another.
    Rerun,
    /// It was cancelled.
    Cancel,
    /// It was cancelled without its compensations.
    Terminate,
    /// It was paused.
    Pause,
    /// It was resumed.
    Resume,
    /// It was retried.
    Retry,
    /// It was sent a message.
    Message,
    /// It was given an event.
    Emit,
    /// A sort that a later release has stored.
    #[serde(other)]
    Other,
}

impl std::fmt::Display for ActionKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Start => "started",
            Self::Rerun => "started as a re-run",
            Self::Cancel => "cancelled",
            Self::Terminate => "terminated",
            Self::Pause => "paused",
            Self::Resume => "resumed",
            Self::Retry => "retried",
            Self::Message => "sent a message",
            Self::Emit => "given an event",
            Self::Other => "changed",
        })
    }
}

/// In whose name an engine's requests are made.
#[derive(Clone, Debug, Default)]
pub(crate) struct Actor {
    pub name: Option<Arc<str>>,
    pub bulk: Option<Arc<str>>,
}

impl Actor {
    pub const NOBODY: &Self = &Self { name: None, bulk: None };
}
