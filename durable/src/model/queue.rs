//! A queue's limits.

use std::time::Duration;

use super::limits::check_name;
use crate::error::EngineError;

/// A named queue and its limits.
///
/// Declaring it with [`Builder::queue`](crate::Builder::queue) stores the limits, and every executor obeys them; the
/// latest launch wins. A queue that nobody declared works too, with no limits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Queue {
    pub(crate) name: String,
    pub(crate) concurrency: Option<u32>,
    pub(crate) executor_concurrency: Option<u32>,
    pub(crate) rate_limit: Option<(u32, Duration)>,
    pub(crate) strict: bool,
    pub(crate) per_key: Option<u32>,
    pub(crate) fair: bool,
}

impl Queue {
    /// A queue with no limits.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            concurrency: None,
            executor_concurrency: None,
            rate_limit: None,
            strict: false,
            per_key: None,
            fair: false,
        }
    }

    /// The most runs of this queue that execute at once, across the fleet.
    #[must_use]
    pub fn concurrency(self, runs: u32) -> Self {
        Self { concurrency: Some(runs), ..self }
    }

    /// The most runs of this queue that execute at once on any one executor.
    #[must_use]
    pub fn executor_concurrency(self, runs: u32) -> Self {
        Self { executor_concurrency: Some(runs), ..self }
    }

    /// At most `starts` runs start in any span of length `per`, across the fleet. Waking or recovering is no start.
    #[must_use]
    pub fn rate_limit(self, starts: u32, per: Duration) -> Self {
        Self { rate_limit: Some((starts, per)), ..self }
    }

    /// A run keeps its slot from its start to its end, also while suspended or paused. With a concurrency of 1 that
    /// is mutual exclusion, and a parent that awaits a child on the same queue waits for ever.
    #[must_use]
    pub fn strict(self) -> Self {
        Self { strict: true, ..self }
    }

    /// The most runs at once for each [key](crate::Call::key), across the fleet.
    ///
    /// The runs of a key start in the order of their creation, whatever their priorities. Each keeps its turn until it
    /// has ended, also while it is delayed, suspended or paused; so a parent that awaits a child with its own key can
    /// wait for ever.
    #[must_use]
    pub fn per_key(self, runs: u32) -> Self {
        Self { per_key: Some(runs), ..self }
    }

    /// Among the waiting runs of one priority, the next is that of the [tenant](crate::Call::tenant) who was served
    /// longest ago. The runs without a tenant count as one.
    #[must_use]
    pub fn fair(self) -> Self {
        Self { fair: true, ..self }
    }

    pub(crate) fn check(&self) -> Result<(), EngineError> {
        check_name("queue name", &self.name)?;
        let problem = if [self.concurrency, self.executor_concurrency, self.per_key].contains(&Some(0)) {
            "has a concurrency of 0, so nothing would run; use 1 or more"
        } else if self.rate_limit.is_some_and(|(starts, per)| starts == 0 || per.is_zero()) {
            "has a rate limit with a zero in it; give at least 1 start and a period"
        } else if self.strict && self.concurrency.is_none() {
            "is strict but has no slots to keep; give it a concurrency"
        } else {
            return Ok(());
        };
        Err(EngineError::configuration(format!("queue {:?} {problem}", self.name)))
    }
}
