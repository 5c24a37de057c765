//! The system as a whole, for operators.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::Status;
use super::time::{human, rfc3339};

/// How many runs have one status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StatusCount {
    /// The status.
    pub status: Status,
    /// The number of runs, up to 100,000.
    pub runs: u64,
    /// There are more than `runs`.
    pub more: bool,
}

/// A workflow that has runs, or that a live executor can run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct WorkflowInfo {
    /// Its full name.
    pub name: String,
    /// How many live executors have it.
    pub executors: u64,
    /// When its latest run was created.
    #[serde(with = "rfc3339::optional")]
    pub last_run_at: Option<SystemTime>,
    /// Whether an operator has paused it.
    #[serde(default)]
    pub paused: bool,
}

/// A queue that was declared or has unfinished runs: its depth and its [limits](crate::Queue).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct QueueInfo {
    /// Its name.
    pub name: String,
    /// The runs that wait only for a slot or an executor.
    pub ready: u64,
    /// The runs that wait for the end of a delay.
    pub delayed: u64,
    /// The runs that an executor has.
    pub running: u64,
    /// The runs that are suspended or paused.
    pub waiting: u64,
    /// When the oldest of the ready runs was created.
    #[serde(with = "rfc3339::optional")]
    pub oldest_ready_at: Option<SystemTime>,
    /// The most runs at once, across the fleet.
    pub concurrency: Option<u64>,
    /// The most runs at once on one executor.
    pub executor_concurrency: Option<u64>,
    /// The most starts in one `rate_period`.
    pub rate_starts: Option<u64>,
    /// The period of the rate limit.
    #[serde(with = "human::optional")]
    pub rate_period: Option<Duration>,
    /// Whether a run keeps its slot until it ends.
    pub strict: bool,
    /// While runs are ready: the ids of up to ten that keep their slots without executing.
    #[serde(default)]
    pub held_by: Vec<String>,
    /// The runs that wait for others with their keys.
    #[serde(default)]
    pub behind_keys: u64,
    /// The most runs at once for each key.
    #[serde(default)]
    pub per_key: Option<u64>,
    /// Whether its tenants take turns.
    #[serde(default)]
    pub fair: bool,
    /// Whether an operator has paused it.
    #[serde(default)]
    pub paused: bool,
    /// Whether it has an [`Adjustment`](crate::Adjustment), which the limits here include.
    #[serde(default)]
    pub adjusted: bool,
}

/// One launch of an executor that has neither shut down nor been taken over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExecutorInfo {
    /// Its executor id, which several launches may share.
    pub id: String,
    /// Its app version.
    pub app_version: Option<String>,
    /// When it was launched.
    #[serde(with = "rfc3339")]
    pub started_at: SystemTime,
    /// When it last showed that it is alive.
    #[serde(with = "rfc3339")]
    pub heartbeat_at: SystemTime,
    /// Whether that was within its stale timeout.
    pub alive: bool,
    /// The runs that it has.
    pub running: u64,
    /// The full names of the workflows that it can run.
    pub workflows: Vec<String>,
}
