//! What a run waits for.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::time::rfc3339;

/// One thing that a suspended or paused run waits for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "for", rename_all = "snake_case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants describe their fields")]
pub enum Waiting {
    /// The end of a sleep.
    #[non_exhaustive]
    Sleep {
        #[serde(with = "rfc3339")]
        until: SystemTime,
    },
    /// The next attempt of `step`.
    #[non_exhaustive]
    Retry {
        step: String,
        #[serde(with = "rfc3339")]
        until: SystemTime,
    },
    /// A message on `topic`, or the timeout.
    #[non_exhaustive]
    Message {
        topic: String,
        #[serde(with = "rfc3339::optional")]
        until: Option<SystemTime>,
    },
    /// The event `name` with correlation `key`, or the timeout.
    #[non_exhaustive]
    Event {
        name: String,
        key: String,
        #[serde(with = "rfc3339::optional")]
        until: Option<SystemTime>,
    },
    /// The next check of a `wait_until` condition.
    #[non_exhaustive]
    Condition {
        #[serde(with = "rfc3339")]
        until: SystemTime,
    },
    /// The end of the run `id`.
    #[non_exhaustive]
    Child { id: String },
    /// A resume, after which `step` runs with `input`.
    #[non_exhaustive]
    Resume { step: String, input: serde_json::Value },
    /// An operator's word on which of the `candidates`, if any, the call `step` is: see
    /// [`Retry::same_as`](crate::Retry::same_as) and [`Retry::as_new`](crate::Retry::as_new).
    #[non_exhaustive]
    Decision { step: String, candidates: Vec<String> },
    /// An operator's word on which of the failed calls `candidates` a retry should make again: see
    /// [`Retry::again`](crate::Retry::again).
    #[non_exhaustive]
    Culprit { candidates: Vec<String> },
    /// The reply of the run `id` to a request on `topic`, or the timeout.
    #[non_exhaustive]
    Reply {
        id: String,
        topic: String,
        #[serde(with = "rfc3339::optional")]
        until: Option<SystemTime>,
    },
    /// The answer to a callback, or the timeout.
    #[non_exhaustive]
    Callback {
        #[serde(with = "rfc3339::optional")]
        until: Option<SystemTime>,
    },
    /// A share of the [`Limit`](crate::Limit) named `limit`, for an attempt of `step`.
    #[non_exhaustive]
    Limit { step: String, limit: String },
    /// The end of an earlier run with its `key`. The id of the oldest is `behind`.
    #[non_exhaustive]
    Key { key: String, behind: Option<String> },
    /// The end of an operator's pause of its queue, workflow or tenant.
    #[non_exhaustive]
    Pause { of: super::Target },
}

impl Waiting {
    /// When the wait ends by itself.
    pub(crate) fn until(&self) -> Option<SystemTime> {
        match *self {
            Self::Sleep { until } | Self::Retry { until, .. } | Self::Condition { until } => Some(until),
            Self::Message { until, .. } | Self::Event { until, .. } => until,
            Self::Reply { until, .. } | Self::Callback { until } => until,
            Self::Child { .. } | Self::Resume { .. } | Self::Decision { .. } | Self::Culprit { .. } => None,
            Self::Limit { .. } | Self::Key { .. } | Self::Pause { .. } => None,
        }
    }

    pub(crate) fn may_quote_values(&self) -> bool {
        matches!(self, Self::Resume { .. } | Self::Decision { .. } | Self::Culprit { .. })
    }

    /// Whether it depends on someone outside who may never come.
    pub(crate) fn can_be_abandoned(&self) -> bool {
        matches!(self, Self::Message { .. } | Self::Event { .. } | Self::Callback { .. })
    }
}
