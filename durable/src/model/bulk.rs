//! A change to every run that a filter matches.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::Status;
use super::time::rfc3339;
use crate::error::EngineError;

/// What [`Durable::bulk`](crate::Durable::bulk) does to each run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum BulkAction {
    /// [Retries](crate::Durable::retry) the runs that had ended without success, unless a re-run has done their work.
    Retry,
    /// [Cancels](crate::Durable::cancel) those that have not ended.
    Cancel,
    /// [Resumes](crate::Durable::resume) those that are paused or have crashed.
    Resume,
}

impl BulkAction {
    /// `retry`, `cancel` or `resume`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Retry => "retry",
            Self::Cancel => "cancel",
            Self::Resume => "resume",
        }
    }

    pub(crate) fn applies_to(self, status: Status) -> bool {
        match self {
            Self::Retry => status.is_finished() && status != Status::Success,
            Self::Cancel => !status.is_finished(),
            Self::Resume => matches!(status, Status::Paused | Status::Crashed | Status::MaxRecoveryAttemptsExceeded),
        }
    }
}

impl std::fmt::Display for BulkAction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.as_str())
    }
}

impl std::str::FromStr for BulkAction {
    type Err = EngineError;

    fn from_str(text: &str) -> Result<Self, EngineError> {
        let found = [Self::Retry, Self::Cancel, Self::Resume].into_iter().find(|action| action.as_str() == text);
        found.ok_or_else(|| EngineError::invalid(format!("{text:?} is not one of retry, cancel and resume")))
    }
}

/// The runs that a bulk action would be tried on.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BulkPlan {
    /// How many there are.
    pub matched: u64,
    /// How many of them have each status.
    pub counts: BTreeMap<Status, u64>,
    /// The ids of the first 20.
    pub first: Vec<String>,
}

/// How far a bulk action has got.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BulkProgress {
    /// Its id.
    pub id: String,
    /// What it does.
    pub action: BulkAction,
    /// Who started it, where that is known.
    pub by: Option<String>,
    /// When it was started.
    #[serde(with = "rfc3339")]
    pub created_at: SystemTime,
    /// When it came to its end, or was stopped.
    #[serde(with = "rfc3339::optional")]
    pub finished_at: Option<SystemTime>,
    /// Whether it was stopped before its end.
    pub stopped: bool,
    /// How many runs matched at its start.
    pub matched: u64,
    /// How many it has changed.
    pub done: u64,
    /// How many it has left as they were: those that a re-run has superseded, that have ceased to match or been
    /// dealt with since its start, or that are changed with their parents.
    pub passed_over: u64,
    /// How many could not be changed.
    pub refused: u64,
    /// The ids of the first 20 of those, and why.
    pub refusals: Vec<(String, String)>,
}
