//! What happens to the runs of an executor that died.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::error::EngineError;
use crate::model::time::human;

/// The recovery policy. It can be read from your own configuration, with durations such as `"5m"`.
///
/// ```
/// let recovery: durable::Recovery = serde_json::from_str(r#"{"stale_timeout": "1m", "auto_resume": false}"#)?;
/// assert_eq!(recovery, durable::Recovery::default().stale_timeout(std::time::Duration::from_secs(60)).auto_resume(false));
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Recovery {
    pub(crate) enabled: bool,
    #[serde(with = "human")]
    pub(crate) stale_timeout: Duration,
    pub(crate) auto_resume: bool,
    #[serde(with = "human::optional")]
    pub(crate) max_resume_age: Option<Duration>,
}

impl Default for Recovery {
    fn default() -> Self {
        Self { enabled: true, stale_timeout: Duration::from_secs(30), auto_resume: true, max_resume_age: None }
    }
}

impl Recovery {
    const SHORTEST_STALE_TIMEOUT: Duration = Duration::from_millis(100);
    const LONGEST_STALE_TIMEOUT: Duration = Duration::from_secs(365 * 86_400);

    /// Whether this executor takes over the runs of dead ones by itself. Default: true.
    /// [`Durable::recover_pending_workflows`](crate::Durable::recover_pending_workflows) works either way.
    #[must_use]
    pub fn enabled(self, enabled: bool) -> Self {
        Self { enabled, ..self }
    }

    /// How long this executor's heartbeat may be silent before others take its runs. Default: 30 s.
    ///
    /// A killed process is noticed in about a second regardless; this covers freezes, partitions and poolers. Zero
    /// would declare everyone dead, so anything under 100 ms is refused.
    #[must_use]
    pub fn stale_timeout(self, stale_timeout: Duration) -> Self {
        Self { stale_timeout, ..self }
    }

    /// With `false`, the runs of a dead executor are marked `CRASHED` and wait for an operator. Default: true.
    #[must_use]
    pub fn auto_resume(self, auto_resume: bool) -> Self {
        Self { auto_resume, ..self }
    }

    /// A dead executor's runs that were created longer ago than this are `CANCELLED`, whatever
    /// [`auto_resume`](Self::auto_resume) says. Default: no limit. Zero could mean "none" or "all", so it is refused.
    #[must_use]
    pub fn max_resume_age(self, age: impl Into<Option<Duration>>) -> Self {
        Self { max_resume_age: age.into(), ..self }
    }

    pub(crate) fn check(&self) -> Result<(), EngineError> {
        if !(Self::SHORTEST_STALE_TIMEOUT..=Self::LONGEST_STALE_TIMEOUT).contains(&self.stale_timeout) {
            let given = self.stale_timeout;
            return Err(EngineError::configuration(format!(
                "stale_timeout is {given:?}; it must be from 100ms to a year"
            )));
        }
        if self.max_resume_age.is_some_and(|age| age.is_zero()) {
            return Err(EngineError::configuration(
                "max_resume_age is zero; leave it out for no limit, or give an age",
            ));
        }
        Ok(())
    }
}
