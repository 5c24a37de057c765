//! Many runs at a glance: failures by their cause, and runs over time.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::Filter;
use super::time::{human, rfc3339};

/// The runs of one workflow that have failed at the same step with the same kind of error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FailureGroup {
    /// What [`Filter::failure_group`] takes.
    pub id: String,
    /// The workflow's full name.
    pub workflow: String,
    /// The step or child that failed, if one did.
    pub step: Option<String>,
    /// The start of the error, with `#` for each word that has a digit or an `@`, and then any HTTP status in it.
    pub kind: String,
    /// The error of the group's newest run.
    pub example: String,
    /// How many runs it has.
    pub runs: u64,
    /// When the first of them ended.
    #[serde(with = "rfc3339")]
    pub first_at: SystemTime,
    /// When the last did.
    #[serde(with = "rfc3339")]
    pub last_at: SystemTime,
}

impl FailureGroup {
    /// Matches the runs that were counted, as long as they stay failed.
    pub fn filter(&self) -> Filter {
        let group = Filter::new().failure_group(&self.id);
        group.ended_after(self.first_at).ended_before(self.last_at + Duration::from_micros(1))
    }
}

/// What happened in one stretch of time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Period {
    /// Its start.
    #[serde(with = "rfc3339")]
    pub from: SystemTime,
    /// Its end, which is the next one's start.
    #[serde(with = "rfc3339")]
    pub until: SystemTime,
    /// How many runs were created.
    pub started: u64,
    /// How many succeeded.
    pub succeeded: u64,
    /// How many failed, timed out or crashed, and have not been retried since.
    pub failed: u64,
    /// Counting has stopped at 100,000, so there were more.
    pub more: bool,
    /// The median time from first execution to the end, of the runs that ended.
    #[serde(with = "human::optional")]
    pub median: Option<Duration>,
    /// The time that 95% of them stayed within.
    #[serde(with = "human::optional")]
    pub p95: Option<Duration>,
}
