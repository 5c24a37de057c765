//! What an application or an operator asks of a launched engine.

pub(crate) mod callbacks;
mod control;
mod history;
mod inspect;
mod messages;
mod overview;
#[cfg(feature = "admin")]
pub(crate) mod page;
mod plan;
mod prune;
pub(crate) mod published;
mod rerun;
mod retry;
mod retry_all;
mod schedules;
mod steps;

pub use history::{FailedAttempt, History, Operation, OperationStatus};
pub use inspect::Page;
pub use plan::{Plan, PlannedOperation};
pub use prune::Prune;
pub use rerun::Rerun;
pub use retry::Retry;
pub use retry_all::{RetryAll, RetryReport};
pub use schedules::Schedule;

use crate::engine::Core;
use crate::error::EngineError;
use crate::model::limits::check_id;
use crate::store::runs::{self, Found};

async fn find(core: &Core, id: &str) -> Result<Found, EngineError> {
    check_id(id)?;
    runs::find(&core.db, id).await?.ok_or_else(|| EngineError::no_such_run(id))
}
