//! The record of a run that did not succeed.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Status;
use crate::error::Error;

/// How and why a run ended without success. An `on_error` workflow takes one as its argument.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Failure {
    /// The id of the run.
    pub id: String,
    /// Its workflow's full name.
    pub workflow: String,
    /// The status that it ended in.
    pub status: Status,
    /// The message, causes and backtrace.
    pub error: Error,
    /// The step or child whose error ended the run, if one did.
    pub step: Option<String>,
    /// How many times that step was tried; 0 when there is none.
    pub attempts: u32,
    /// The compensations that failed in their turn.
    pub failed_compensations: Vec<FailedCompensation>,
    /// Steps and children that had begun when the workflow stopped awaiting them, as `try_join!` and `select!` do.
    /// It never saw their results, so it has registered no compensation that depends on one. At most the first 100.
    #[serde(default)]
    pub abandoned: Vec<AbandonedStep>,
    /// Whether the workflow returned the error, rather than being stopped.
    pub(crate) returned: bool,
}

/// An undo step that did not succeed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FailedCompensation {
    /// The branch that holds its operations in the run's history.
    pub branch: String,
    /// What it returned.
    pub error: Error,
}

/// A step or child whose result the workflow never took.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AbandonedStep {
    /// The path of its branch.
    pub branch: String,
    /// Its name.
    pub name: String,
    /// Its number among the calls of that name in that branch, from 1.
    pub occurrence: u32,
    /// Whether it is known to have succeeded. If not, it was interrupted, and may have had its effect all the same.
    pub succeeded: bool,
}

impl AbandonedStep {
    pub(crate) const MOST: usize = 100;
}

impl fmt::Display for AbandonedStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.name)?;
        if !self.branch.is_empty() {
            write!(f, " in {:?}", self.branch)?;
        }
        f.write_str(if self.succeeded { " succeeded" } else { " was interrupted" })
    }
}

/// The stored part of a [`Failure`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Cause {
    pub error: Error,
    #[serde(default)]
    pub returned: bool,
    /// It was cancelled because its parent was stopped, so a retry of the parent brings it back.
    #[serde(default)]
    pub with_parent: bool,
    #[serde(default)]
    pub step: Option<String>,
    /// The token of that step.
    #[serde(default)]
    pub token: Option<i64>,
    /// The tokens of the calls whose errors failed the run, which a retry makes again. Absent in format 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub culprits: Option<Vec<i64>>,
    /// The tokens of the waits whose recorded results never reached the workflow.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unheeded: Vec<i64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub abandoned: Vec<AbandonedStep>,
    #[serde(default)]
    pub attempts: u32,
    #[serde(default)]
    pub failed_compensations: Vec<FailedCompensation>,
}

impl Cause {
    pub fn new(error: Error) -> Self {
        Self {
            error,
            returned: false,
            with_parent: false,
            step: None,
            token: None,
            culprits: None,
            unheeded: Vec::new(),
            abandoned: Vec::new(),
            attempts: 0,
            failed_compensations: Vec::new(),
        }
    }

    pub fn msg(message: impl Into<String>) -> Self {
        Self::new(Error::untraced(message))
    }

    pub fn at_step(self, name: &str, token: i64, attempts: u32) -> Self {
        Self { step: Some(name.to_owned()), token: Some(token), attempts, ..self }
    }

    pub fn into_failure(self, id: &str, workflow: &str, status: Status) -> Failure {
        let Self { error, returned, step, attempts, failed_compensations, abandoned, .. } = self;
        let (id, workflow) = (id.to_owned(), workflow.to_owned());
        Failure { id, workflow, status, error, step, attempts, failed_compensations, abandoned, returned }
    }
}

impl Failure {
    pub(crate) fn forget_backtraces(&mut self) {
        self.error.forget_backtrace();
        self.failed_compensations.iter_mut().for_each(|undo| undo.error.forget_backtrace());
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match self.status {
            Status::Cancelled => "was cancelled",
            Status::TimedOut => "timed out",
            Status::Crashed => "crashed",
            Status::MaxRecoveryAttemptsExceeded => "crashed too often",
            _ => "failed",
        };
        write!(f, "workflow {:?} {what}", self.id)?;
        if let Some(step) = &self.step {
            write!(f, " at {step:?}")?;
        }
        if self.attempts > 1 {
            write!(f, " after {} attempts", self.attempts)?;
        }
        write!(f, ": {:#}", self.error)?;
        if !self.abandoned.is_empty() {
            let named: Vec<String> = self.abandoned.iter().take(5).map(ToString::to_string).collect();
            let more = if self.abandoned.len() > named.len() { ", and more" } else { "" };
            write!(f, " (no longer awaited, and not undone: {}{more})", named.join(", "))?;
        }
        Ok(())
    }
}
