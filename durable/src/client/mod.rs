//! What an application or an operator asks of a launched engine.

mod adjust;
mod bulk;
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
mod start_all;
mod steps;

pub use adjust::Adjust;
pub use bulk::Bulk;
pub use history::{FailedAttempt, History, Operation, OperationStatus};
pub use inspect::Page;
pub use plan::{Plan, PlannedOperation};
pub use prune::Prune;
pub use rerun::Rerun;
pub use retry::Retry;
pub use retry_all::{RetryAll, RetryReport};
pub use schedules::Schedule;

use crate::engine::{Core, Durable};
use crate::error::EngineError;
use crate::model::limits::{MAX_NAME, check_id};
use crate::model::{Actor, Fence};
use crate::store::actions::By;
use crate::store::runs::{self, Found};

impl Durable {
    /// The same engine, in the name of an operator. What is done through it stands in the runs'
    /// [histories](History::actions) under that name: cancels, pauses, resumes and retries, which stand there in any
    /// case, and also starts, re-runs, messages and events.
    ///
    /// Control characters are escaped, and a name of over 255 bytes is cut.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// engine.acting_as("support-desk").cancel("order-17").await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn acting_as(&self, name: impl AsRef<str>) -> Self {
        let plain = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
        let name: String = name.as_ref().trim().chars().map(plain).collect();
        let name = (!name.is_empty()).then(|| name[..name.floor_char_boundary(MAX_NAME)].into());
        Self { core: self.core.clone(), actor: Actor { name, bulk: None } }
    }

    fn by(&self, fence: Option<Fence>) -> By<'_> {
        By { actor: &self.actor, fence }
    }
}

async fn find(core: &Core, id: &str) -> Result<Found, EngineError> {
    check_id(id)?;
    runs::find(&core.db, id).await?.ok_or_else(|| EngineError::no_such_run(id))
}
