//! Where a run stands.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Where a run stands. Stored and printed as `PENDING`, `TIMED_OUT` and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[non_exhaustive]
pub enum Status {
    /// Waiting for an executor, a free slot or the end of its delay.
    Enqueued,
    /// Owned by an executor.
    Pending,
    /// Out of memory until its timer, message, event or child arrives.
    Suspended,
    /// Held until someone resumes it: by request, at a destination, or because its code changed.
    Paused,
    /// Returned `Ok`.
    Success,
    /// Returned `Err`, panicked or passed a limit.
    Error,
    /// Cancelled.
    Cancelled,
    /// Passed its deadline or its expiry.
    TimedOut,
    /// Its process died, and the recovery policy leaves it to an operator.
    Crashed,
    /// Its process died more often than `max_recovery_attempts` allows.
    MaxRecoveryAttemptsExceeded,
}

impl Status {
    /// Every status.
    pub const ALL: &'static [Self] = &[
        Self::Enqueued,
        Self::Pending,
        Self::Suspended,
        Self::Paused,
        Self::Success,
        Self::Error,
        Self::Cancelled,
        Self::TimedOut,
        Self::Crashed,
        Self::MaxRecoveryAttemptsExceeded,
    ];

    /// The stored spelling.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Enqueued => "ENQUEUED",
            Self::Pending => "PENDING",
            Self::Suspended => "SUSPENDED",
            Self::Paused => "PAUSED",
            Self::Success => "SUCCESS",
            Self::Error => "ERROR",
            Self::Cancelled => "CANCELLED",
            Self::TimedOut => "TIMED_OUT",
            Self::Crashed => "CRASHED",
            Self::MaxRecoveryAttemptsExceeded => "MAX_RECOVERY_ATTEMPTS_EXCEEDED",
        }
    }

    /// The statuses that a run can go to from this one. Every run begins as `Enqueued` or `Pending`.
    ///
    /// A run that times out, or is cancelled with compensations to run, is enqueued first; its executor ends it.
    pub(crate) fn successors(self) -> &'static [Self] {
        use Status::*;
        match self {
            Enqueued => &[Pending, Paused, Cancelled],
            Pending => &[
                Enqueued,
                Suspended,
                Paused,
                Success,
                Error,
                Cancelled,
                TimedOut,
                Crashed,
                MaxRecoveryAttemptsExceeded,
            ],
            Suspended => &[Enqueued, Paused, Cancelled],
            Paused => &[Enqueued, Cancelled],
            Success => &[],
            Error | Cancelled | TimedOut | Crashed | MaxRecoveryAttemptsExceeded => &[Enqueued],
        }
    }

    /// Whether the run has ended. Only a retry or an operator's resume moves it again.
    pub fn is_finished(self) -> bool {
        !matches!(self, Self::Enqueued | Self::Pending | Self::Suspended | Self::Paused)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// Accepts either case, and `-` for `_`.
impl FromStr for Status {
    type Err = crate::EngineError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let wanted = text.trim().replace('-', "_");
        Self::ALL.iter().copied().find(|status| status.as_str().eq_ignore_ascii_case(&wanted)).ok_or_else(|| {
            let known: Vec<&str> = Self::ALL.iter().map(|status| status.as_str()).collect();
            Self::Err::invalid(format!("{text:?} is not a status; the statuses are {}", known.join(", ")))
        })
    }
}
