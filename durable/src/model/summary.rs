//! A run as lists and histories show it.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::time::rfc3339;
use super::{Failure, Status, Trigger, Waiting};
use crate::codec::Payload;

/// A run, without its payloads and operations.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunSummary {
    /// Its id.
    pub id: String,
    /// Its workflow's full name: `name`, `Class::name` or `Class/instance::name`.
    pub workflow: String,
    /// Where it stands.
    pub status: Status,
    /// What started it.
    pub trigger: Trigger,
    /// Its parent's id.
    pub parent: Option<String>,
    /// Its queue.
    pub queue: Option<String>,
    /// Its tenant.
    pub tenant: Option<String>,
    /// Its key in its queue.
    #[serde(default)]
    pub key: Option<String>,
    /// Its labels, by name.
    #[serde(default)]
    pub labels: BTreeMap<String, String>,
    /// Its priority.
    pub priority: i32,
    /// The app version that it is bound to.
    pub app_version: Option<String>,
    /// The executor that has it, or last had it.
    pub executor_id: Option<String>,
    /// When it was created.
    #[serde(with = "rfc3339")]
    pub created_at: SystemTime,
    /// When it first executed.
    #[serde(with = "rfc3339::optional")]
    pub started_at: Option<SystemTime>,
    /// When it ended.
    #[serde(with = "rfc3339::optional")]
    pub finished_at: Option<SystemTime>,
    /// When its delay or its next timer ends.
    #[serde(with = "rfc3339::optional")]
    pub wakes_at: Option<SystemTime>,
    /// When it times out.
    #[serde(with = "rfc3339::optional")]
    pub deadline: Option<SystemTime>,
    /// How many recovery attempts it has used.
    pub recoveries: u32,
    /// How often it has continued as new.
    pub generation: u32,
    /// The status that it will end in once its compensations are done.
    pub stopping: Option<Status>,
    /// Why it is paused.
    pub pause_reason: Option<String>,
    /// What it waits for while it is not executing: the first 20 things.
    pub waiting: Vec<Waiting>,
    /// Why no live executor can take it.
    pub stranded: Option<Stranded>,
    /// How it ended, if without success.
    pub failure: Option<Failure>,
}

/// Why no live executor can take a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Stranded {
    /// No executor is alive.
    NoExecutor,
    /// None has its workflow.
    UnknownWorkflow,
    /// None has registered its instance.
    UnknownInstance,
    /// None that has its workflow runs its app version.
    UnknownVersion,
}

impl std::fmt::Display for Stranded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::NoExecutor => "no executor is alive",
            Self::UnknownWorkflow => "no live executor has this workflow",
            Self::UnknownInstance => "no live executor has registered this instance",
            Self::UnknownVersion => "no live executor runs this app version",
        })
    }
}

/// A recovery after a crash, or a retry after a failure.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Incident {
    /// When the run was taken up again.
    #[serde(with = "rfc3339")]
    pub at: SystemTime,
    /// The executor that had it before.
    pub executor_id: Option<String>,
    /// How it had ended, for a retry; `None` for a recovery.
    pub failure: Option<Failure>,
    /// The id of another run that is taken to have killed that executor.
    #[serde(default)]
    pub suspect: Option<String>,
}

/// A message or an event in a run's inbox.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StoredMessage {
    /// The message's topic, or the event's name.
    pub topic: String,
    /// The event's correlation key.
    pub key: Option<String>,
    /// When it was sent.
    #[serde(with = "rfc3339")]
    pub sent_at: SystemTime,
    /// What it says.
    pub payload: Option<Payload>,
    /// Why a receiver could not decode it.
    pub rejected: Option<String>,
}
