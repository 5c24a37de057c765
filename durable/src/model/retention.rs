//! How long ended runs are kept.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Status;
use super::time::human;
use crate::error::EngineError;

/// How long runs are kept after they end. The default keeps everything.
///
/// Give it to [`Builder::retention`](crate::Builder::retention) or [`Durable::prune`](crate::Durable::prune). It can be
/// read from your own configuration, with durations such as `"30d"`.
///
/// ```
/// use std::time::Duration;
/// use durable::{Retention, Status};
///
/// const DAY: Duration = Duration::from_secs(86_400);
/// let text = r#"{"older_than": "30d", "statuses": {"SUCCESS": "7d", "ERROR": null}}"#;
/// let retention = Retention::default().older_than(30 * DAY).status(Status::Success, 7 * DAY).keep(Status::Error);
/// assert_eq!(serde_json::from_str::<Retention>(text)?, retention);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    older_than: Age,
    statuses: BTreeMap<Status, Age>,
    events: Age,
    #[serde(with = "human")]
    pub(crate) interval: Duration,
    pub(crate) batch_size: u32,
}

/// `None` is for ever.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
struct Age(#[serde(with = "human::optional")] Option<Duration>);

impl Default for Retention {
    fn default() -> Self {
        let (never, interval) = (Age::default(), Duration::from_secs(60));
        Self { older_than: never, statuses: BTreeMap::new(), events: never, interval, batch_size: 200 }
    }
}

impl Retention {
    const MAX_BATCH_SIZE: u32 = 10_000;

    /// Deletes runs that ended longer ago than `age`, apart from `CRASHED` ones, which wait for an operator.
    #[must_use]
    pub fn older_than(self, age: Duration) -> Self {
        Self { older_than: Age(Some(age)), ..self }
    }

    /// Deletes runs that ended with `status` longer ago than `age`, whatever [`older_than`](Self::older_than) says.
    #[must_use]
    pub fn status(mut self, status: Status, age: Duration) -> Self {
        self.statuses.insert(status, Age(Some(age)));
        self
    }

    /// Keeps runs with `status` for ever, whatever [`older_than`](Self::older_than) says.
    #[must_use]
    pub fn keep(mut self, status: Status) -> Self {
        self.statuses.insert(status, Age(None));
        self
    }

    /// How long emitted events are kept, and with them the idempotency keys of messages that a run read before it
    /// continued as new. Default: the longest age that the policy names.
    #[must_use]
    pub fn events(self, age: Duration) -> Self {
        Self { events: Age(Some(age)), ..self }
    }

    /// The pause between two passes in the background. Default: 1 minute.
    #[must_use]
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }

    /// The most runs that one transaction deletes. Default: 200; at most 10,000.
    #[must_use]
    pub fn batch_size(self, runs: u32) -> Self {
        Self { batch_size: runs, ..self }
    }

    /// The statuses that are deleted, and at what age.
    pub(crate) fn ages(&self) -> Vec<(Status, Duration)> {
        let age = |status: Status| match self.statuses.get(&status) {
            Some(own) => own.0,
            None => self.older_than.0.filter(|_| status.is_finished() && status != Status::Crashed),
        };
        Status::ALL.iter().filter_map(|&status| Some((status, age(status)?))).collect()
    }

    pub(crate) fn event_age(&self) -> Option<Duration> {
        self.events.0.or_else(|| self.ages().into_iter().map(|(_, age)| age).max())
    }

    pub(crate) fn check(&self) -> Result<(), EngineError> {
        let problem = if let Some((status, _)) = self.ages().iter().find(|(status, _)| !status.is_finished()) {
            format!("names {status}, but only runs that have ended can be deleted; cancel them first")
        } else if self.interval.is_zero() {
            "has an interval of zero; give more".to_owned()
        } else if !(1..=Self::MAX_BATCH_SIZE).contains(&self.batch_size) {
            format!("has a batch size of {}; it must be from 1 to {}", self.batch_size, Self::MAX_BATCH_SIZE)
        } else {
            return Ok(());
        };
        Err(EngineError::invalid(format!("the retention policy {problem}")))
    }
}

/// What a prune has deleted, or what a dry run would.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PruneReport {
    /// The number of runs.
    pub runs: u64,
    /// The same runs, by status.
    pub by_status: BTreeMap<Status, u64>,
    /// The runs that are old enough, but that another run still needs.
    pub kept: u64,
    /// The other rows: journal entries, messages, events and so on. A dry run does not count them.
    pub rows: u64,
}
