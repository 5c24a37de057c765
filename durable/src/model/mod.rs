//! Small types that every layer shares.

mod action;
pub(crate) mod adjustment;
mod bulk;
pub(crate) mod cron;
mod failure;
mod filter;
mod isolation;
pub(crate) mod labels;
pub(crate) mod limits;
mod live;
mod overview;
mod queue;
mod retention;
mod run_error;
pub(crate) mod schedule;
mod small_map;
mod status;
mod step_limit;
mod summary;
pub(crate) mod time;
mod trends;
mod trigger;
mod waiting;
mod warning;

pub(crate) use action::Actor;
pub use action::{Action, ActionKind};
pub use adjustment::{Adjustment, Target};
pub use bulk::{BulkAction, BulkPlan, BulkProgress};
pub(crate) use failure::Cause;
pub use failure::{AbandonedStep, FailedCompensation, Failure};
pub use filter::Filter;
pub(crate) use filter::{Criteria, Cursor};
pub use isolation::Isolation;
pub use live::{Publication, RunningStep, StreamEvent};
pub use overview::{ExecutorInfo, QueueInfo, StatusCount, WorkflowInfo};
pub use queue::Queue;
pub use retention::{PruneReport, Retention};
pub use run_error::RunError;
pub use schedule::{Missed, Overlap, ScheduleInfo};
pub(crate) use small_map::SmallMap;
pub use status::Status;
pub use step_limit::{Limit, LimitInfo};
pub use summary::{Incident, RunSummary, StoredMessage, Stranded};
pub use trends::{FailureGroup, Period};
pub use trigger::Trigger;
pub use waiting::Waiting;
pub(crate) use warning::Notice;
pub use warning::{Warning, WarningKind};

/// The number under which every row of one run is stored. Later runs have higher keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Deserialize)]
pub(crate) struct RunKey(pub i64);

/// Rises at each of a run's changes of hands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Epoch(pub i64);

/// One launch of one executor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Incarnation(pub i32);

/// The right to write to a run, which every write must show.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fence {
    pub key: RunKey,
    pub owner: Incarnation,
    pub epoch: Epoch,
    pub basis: Basis,
    pub row: RowPlace,
}

/// Where a run's row was when it gained its owner: its `ctid`. It only spares a checkpoint the index, while it is right.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RowPlace(pub [u8; 6]);

/// The same right, however far its holder has got.
impl PartialEq for Fence {
    fn eq(&self, other: &Self) -> bool {
        (self.key, self.owner, self.epoch) == (other.key, other.owner, other.epoch)
    }
}

/// One start of one Postgres, by its time. Another may lack the last commits of this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Server(pub std::time::SystemTime);

/// What a write builds on. The default is nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Basis {
    /// The server that has all which the run knows to be committed.
    pub server: Option<Server>,
    /// The `seq` of the last entry that its owner has committed.
    pub reached: i32,
}

/// Which rules a run's idempotency keys and child ids follow. It is fixed when the run first executes.
///
/// 0 is format 1. From 1 on, it is raised whenever a run of the present era is pruned, and from 2 on it is part of every
/// key and derived id. So a run that takes a pruned run's id shares none with it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Era(pub i32);

impl Era {
    /// Whether a step that another step calls has an idempotency key of its own.
    pub fn keys_nested_steps(self) -> bool {
        self.0 > 0
    }

    /// The bytes that a key or an id derives from, for the thing that `place` names within a run.
    pub fn salt(self, place: &[u8]) -> Vec<u8> {
        if self.0 > 1 { [place, b"era", &self.0.to_be_bytes()].concat() } else { place.to_vec() }
    }
}

/// An incarnation that is to gain runs, and the server that is known to have its row. On another, its number may be
/// nobody's, or somebody else's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    pub incarnation: Incarnation,
    pub server: Server,
}
