//! What a caller gets in place of a workflow's value.

use std::fmt;

use super::{Failure, Status};
use crate::error::{EngineError, Error};

/// Why a call gave no value. `E` is the workflow's own error type.
#[derive(Debug)]
#[non_exhaustive]
pub enum RunError<E = Error> {
    /// The workflow returned `Err(error)`.
    #[non_exhaustive]
    Returned {
        /// What it returned.
        error: E,
        /// The step, attempts and backtrace behind it.
        failure: Box<Failure>,
    },
    /// The run ended as `ERROR` without returning: it panicked, passed a limit, or had input that does not decode.
    Aborted(Box<Failure>),
    /// The run was cancelled.
    Cancelled(Box<Failure>),
    /// The run passed its deadline, or waited past its expiry.
    TimedOut(Box<Failure>),
    /// Its process died, and the recovery policy leaves it to an operator.
    Crashed(Box<Failure>),
    /// Its process died more often than `max_recovery_attempts` allows.
    MaxRecoveryAttemptsExceeded(Box<Failure>),
    /// The run could not be started or looked up. This says nothing about how it ends.
    Engine(EngineError),
}

impl<E> RunError<E> {
    /// The workflow's own error, if it returned one.
    pub fn returned(&self) -> Option<&E> {
        match self {
            Self::Returned { error, .. } => Some(error),
            _ => None,
        }
    }

    /// Takes out the workflow's own error, or gives `self` back.
    pub fn into_returned(self) -> Result<E, Self> {
        match self {
            Self::Returned { error, .. } => Ok(error),
            other => Err(other),
        }
    }

    /// The record of how the run ended; `None` for [`Engine`](Self::Engine).
    pub fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Returned { failure, .. }
            | Self::Aborted(failure)
            | Self::Cancelled(failure)
            | Self::TimedOut(failure)
            | Self::Crashed(failure)
            | Self::MaxRecoveryAttemptsExceeded(failure) => Some(failure),
            Self::Engine(_) => None,
        }
    }

    /// For a run that ended without returning.
    pub(crate) fn stopped(failure: Box<Failure>) -> Self {
        match failure.status {
            Status::Cancelled => Self::Cancelled(failure),
            Status::TimedOut => Self::TimedOut(failure),
            Status::Crashed => Self::Crashed(failure),
            Status::MaxRecoveryAttemptsExceeded => Self::MaxRecoveryAttemptsExceeded(failure),
            _ => Self::Aborted(failure),
        }
    }
}

impl<E> From<EngineError> for RunError<E> {
    fn from(error: EngineError) -> Self {
        Self::Engine(error)
    }
}

impl<E> fmt::Display for RunError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Engine(error) => error.fmt(f),
            ended => ended.failure().map_or(Ok(()), |failure| failure.fmt(f)),
        }
    }
}

impl<E: fmt::Debug> std::error::Error for RunError<E> {}
