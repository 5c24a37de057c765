//! Work that the clock calls for: starting scheduled runs, and deleting old ones.

mod retention;
mod schedules;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

pub(crate) use self::retention::prune;
pub(super) use self::schedules::{Scheduler, from_attributes as declared_schedules};
use super::Core;
use crate::store::{failures, persist};

/// What the rest of the engine can tell the scheduler.
#[derive(Default)]
pub(crate) struct Upkeep {
    rescheduled: Notify,
    /// The database's clock has gone back since the schedules were last looked at for that.
    clock_set_back: AtomicBool,
}

impl Upkeep {
    /// A schedule may have come to tick sooner.
    pub fn reschedule(&self) {
        self.rescheduled.notify_one();
    }

    /// The database's clock has been corrected by so much.
    pub(super) fn clock_moved(&self, micros: i64) {
        self.clock_set_back.fetch_or(micros < 0, Ordering::SeqCst);
        self.reschedule();
    }
}

pub(super) fn spawn(core: &Arc<Core>, scheduler: Scheduler) {
    core.spawn(core.claimers.track_future(scheduler.run()));
    core.spawn(retention::run(core.clone()));
    let db = core.db.clone();
    core.spawn(async move { drop(persist("note old failures", || failures::catch_up(&db)).await) });
}
