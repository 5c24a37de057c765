//! Small types that every layer shares.

pub(crate) mod cron;
mod failure;
mod filter;
pub(crate) mod limits;
mod overview;
mod queue;
mod retention;
mod run_error;
pub(crate) mod schedule;
mod status;
mod summary;
pub(crate) mod time;
mod trigger;
mod waiting;

pub(crate) use failure::Cause;
pub use failure::{FailedCompensation, Failure};
pub use filter::Filter;
pub use overview::{ExecutorInfo, QueueInfo, StatusCount, WorkflowInfo};
pub use queue::Queue;
pub use retention::{PruneReport, Retention};
pub use run_error::RunError;
pub use schedule::{Missed, Overlap, ScheduleInfo};
pub use status::Status;
pub use summary::{Incident, RunSummary, StoredMessage, Stranded};
pub use trigger::Trigger;
pub use waiting::Waiting;

/// The number under which every row of one run is stored. Later runs have higher keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RunKey(pub i64);

/// Counts a run's changes of hands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Epoch(pub i64);

/// One launch of one executor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Incarnation(pub i32);

/// The right to write to a run, which every write must show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fence {
    pub key: RunKey,
    pub owner: Incarnation,
    pub epoch: Epoch,
}
