//! Pauses and limits that an operator sets at run time.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::time::{human, rfc3339};
use crate::error::EngineError;

/// What can be paused, or have its limits changed.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "kind", content = "name", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Target {
    /// The queue with this name.
    Queue(String),
    /// The workflow with this full name.
    Workflow(String),
    /// This tenant.
    Tenant(String),
    /// The [`Limit`](crate::Limit) with this name.
    Limit(String),
}

impl Target {
    /// The one of this `kind`: `queue`, `workflow`, `tenant` or `limit`.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for another kind.
    pub fn new(kind: &str, name: impl Into<String>) -> Result<Self, EngineError> {
        Ok(match kind {
            "queue" => Self::Queue(name.into()),
            "workflow" => Self::Workflow(name.into()),
            "tenant" => Self::Tenant(name.into()),
            "limit" => Self::Limit(name.into()),
            _ => return Err(EngineError::invalid(format!("{kind:?} is not one of queue, workflow, tenant and limit"))),
        })
    }

    /// `queue`, `workflow`, `tenant` or `limit`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Queue(_) => "queue",
            Self::Workflow(_) => "workflow",
            Self::Tenant(_) => "tenant",
            Self::Limit(_) => "limit",
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        let (Self::Queue(name) | Self::Workflow(name) | Self::Tenant(name) | Self::Limit(name)) = self;
        name
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the {} {:?}", self.kind(), self.name())
    }
}

/// What an operator has set with [`Durable::adjust`](crate::Durable::adjust). Where it has no value, the declared one holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Adjustment {
    /// What it is about.
    #[serde(flatten)]
    pub target: Target,
    /// Whether that is paused.
    pub paused: bool,
    /// The most at once, across the fleet.
    pub concurrency: Option<u64>,
    /// The most at once on one executor.
    pub executor_concurrency: Option<u64>,
    /// The most at once for each key.
    pub per_key: Option<u64>,
    /// The most starts in one `rate_period`.
    pub rate_starts: Option<u64>,
    /// The period of the rate.
    #[serde(with = "human::optional")]
    pub rate_period: Option<Duration>,
    /// When it was last changed.
    #[serde(with = "rfc3339")]
    pub at: SystemTime,
    /// By whom, where that is known.
    pub by: Option<String>,
}

/// What one request does to an adjustment.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Change {
    /// The old values go first.
    pub clears: bool,
    pub paused: Option<bool>,
    pub concurrency: Option<u32>,
    pub executor_concurrency: Option<u32>,
    pub per_key: Option<u32>,
    pub rate: Option<(u32, Duration)>,
}

impl Change {
    /// Whether it holds anything back.
    pub fn restricts(&self) -> bool {
        self.paused == Some(true) || self.rate.is_some() || self.counts().iter().any(Option::is_some)
    }

    fn counts(&self) -> [Option<u32>; 3] {
        [self.concurrency, self.executor_concurrency, self.per_key]
    }

    pub fn check(&self, target: &Target) -> Result<(), EngineError> {
        super::limits::check_name(&format!("name of the {}", target.kind()), target.name())?;
        let (is_a_queue, is_a_limit) = (matches!(target, Target::Queue(_)), matches!(target, Target::Limit(_)));
        let problem = if !self.restricts() && !self.clears && self.paused.is_none() {
            "is given nothing to change"
        } else if self.counts().contains(&Some(0)) || self.rate.is_some_and(|(n, per)| n == 0 || per.is_zero()) {
            "cannot have a limit with a zero in it; pause it instead"
        } else if !is_a_queue && (self.executor_concurrency.is_some() || self.per_key.is_some()) {
            "cannot have a limit for each executor or key; only a queue can"
        } else if !is_a_queue && !is_a_limit && self.rate.is_some() {
            "cannot have a rate; only a queue or a limit on steps can"
        } else {
            return Ok(());
        };
        Err(EngineError::invalid(format!("{target} {problem}")))
    }
}

/// Reads `25/s` or `600/5m`.
pub fn parse_rate(text: &str) -> Result<(u32, Duration), EngineError> {
    let read = |(count, period): (&str, &str)| {
        let one = if period.trim().starts_with(char::is_alphabetic) { "1" } else { "" };
        Some((count.trim().parse().ok()?, humantime::parse_duration(&format!("{one}{}", period.trim())).ok()?))
    };
    let rate =
        text.split_once('/').and_then(read).filter(|(count, period): &(u32, Duration)| *count > 0 && !period.is_zero());
    rate.ok_or_else(|| EngineError::invalid(format!("{text:?} is not a rate such as 25/s or 600/5m")))
}
