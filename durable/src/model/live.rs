//! What a run shows while it goes: its running steps, and what it publishes.

use std::ops::Range;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::time::rfc3339;
use crate::codec::Payload;

/// A step whose present attempt has been running for a second or so.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RunningStep {
    /// The path of its branch; empty for the workflow's own body.
    pub branch: String,
    /// Its name.
    pub name: String,
    /// The number of the attempt, from 1.
    pub attempt: u32,
    /// When the attempt began.
    #[serde(with = "rfc3339")]
    pub started_at: SystemTime,
    /// What it last gave to [`Context::progress`](crate::Context::progress), in this attempt or an earlier one.
    pub progress: Option<Payload>,
    /// When it did.
    #[serde(with = "rfc3339::optional")]
    pub reported_at: Option<SystemTime>,
}

/// What a run has [published](crate::publish) or [appended](crate::append) under one name.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Publication {
    /// The name.
    pub name: String,
    /// The published value, unless there is none or it is over 16 KiB.
    pub value: Option<Payload>,
    /// The size of the published value in bytes, if there is one.
    pub value_size: Option<u64>,
    /// How many items the stream has, void ones included.
    pub items: u64,
    /// When the value or the stream last changed.
    #[serde(with = "rfc3339")]
    pub changed_at: SystemTime,
}

/// What [`Durable::follow_events`](crate::Durable::follow_events) gives.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum StreamEvent<T> {
    /// The next item.
    Item {
        /// Its number, from 0. To resume after it, follow from `index + 1`.
        index: u64,
        /// What was appended.
        value: T,
    },
    /// A step has started over. A reader that resumes may be told again, which changes nothing.
    #[non_exhaustive]
    Restart {
        /// Its name.
        step: String,
        /// The indices of the items that it had appended, and that no longer count.
        void: Vec<Range<u64>>,
    },
}

impl<T> StreamEvent<T> {
    /// Whether it takes back the item with this `index`.
    pub fn voids(&self, index: u64) -> bool {
        matches!(self, Self::Restart { void, .. } if void.iter().any(|range| range.contains(&index)))
    }
}
