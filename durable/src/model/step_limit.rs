//! A named limit on the attempts of steps.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::limits::check_name;
use super::time::human;
use crate::error::EngineError;

/// A limit, across the fleet, on the steps that have `#[step(limit = "NAME")]`. Every attempt counts.
///
/// Steps get their turns in the order in which they came. One that waits uses no attempt and none of its timeout, and its
/// run can be suspended meanwhile. Declare it with [`Builder::limit`](crate::Builder::limit); the latest launch wins.
///
/// ```no_run
/// # async fn example() -> durable::Result<()> {
/// let bank = durable::Limit::new("bank").concurrency(8).rate(25, std::time::Duration::from_secs(1));
/// let engine = durable::Durable::builder().limit(bank).launch().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Limit {
    pub(crate) name: String,
    pub(crate) concurrency: Option<u32>,
    pub(crate) rate: Option<(u32, Duration)>,
}

impl Limit {
    /// One that holds nothing back yet, but can be [adjusted](crate::Durable::adjust) at run time.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), concurrency: None, rate: None }
    }

    /// The most attempts at once.
    #[must_use]
    pub fn concurrency(self, attempts: u32) -> Self {
        Self { concurrency: Some(attempts), ..self }
    }

    /// At most so many `attempts` begin in any span of length `per`.
    #[must_use]
    pub fn rate(self, attempts: u32, per: Duration) -> Self {
        Self { rate: Some((attempts, per)), ..self }
    }

    pub(crate) fn check(&self) -> Result<(), EngineError> {
        check_name("name of a limit", &self.name)?;
        let problem = if self.concurrency == Some(0) {
            "has a concurrency of 0, so no step would run; use 1 or more"
        } else if self.rate.is_some_and(|(attempts, per)| attempts == 0 || per.is_zero()) {
            "has a rate with a zero in it; give at least 1 attempt and a period"
        } else {
            return Ok(());
        };
        Err(EngineError::configuration(format!("the limit {:?} {problem}", self.name)))
    }
}

/// A [`Limit`] as it stands, with any adjustment.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LimitInfo {
    /// Its name.
    pub name: String,
    /// The attempts that have a share of it.
    pub running: u64,
    /// The steps that wait for one.
    pub waiting: u64,
    /// The most attempts at once.
    pub concurrency: Option<u64>,
    /// The most attempts that begin in one `rate_period`.
    pub rate_starts: Option<u64>,
    /// The period of the rate.
    #[serde(with = "human::optional")]
    pub rate_period: Option<Duration>,
    /// Whether an operator has paused it.
    pub paused: bool,
    /// Whether it has an [`Adjustment`](crate::Adjustment).
    pub adjusted: bool,
}
