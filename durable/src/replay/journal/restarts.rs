//! After a failover, operations that have used the database begin again, as they would in a replay.

use std::task::Waker;

use super::{Journal, OpId, Progress};

pub(super) enum Restart {
    /// It has not asked, or is past caring.
    Unheard,
    /// Whom to wake if it must begin again.
    Listening(Waker),
    Due,
}

impl Journal {
    /// Forgets what such operations have done or read and not yet committed. Returns whom to wake.
    pub fn restart_database_calls(&mut self) -> Vec<Waker> {
        for op in self.outbox.leave_out_the_database() {
            self.slots.get_mut(&op).into_iter().for_each(|slot| slot.unwritten -= 1);
        }
        let mut wakers = Vec::new();
        for slot in self.slots.values_mut().filter(|slot| slot.result.is_none() && slot.progress < Progress::Delivered)
        {
            if let Restart::Listening(waker) = &slot.restart {
                wakers.push(waker.clone());
                (slot.progress, slot.awaited, slot.restart) = (Progress::Begun, false, Restart::Due);
            }
        }
        wakers
    }

    /// Whether `op`, which is such an operation, must begin again. If not, `waker` is told when it must.
    pub(in crate::replay) fn must_restart(&mut self, op: OpId, waker: impl FnOnce() -> Waker) -> bool {
        let slot = self.slot(op);
        let is_open = slot.result.is_none() && slot.kept.is_none();
        let next = if is_open { Restart::Listening(waker()) } else { Restart::Unheard };
        matches!(std::mem::replace(&mut slot.restart, next), Restart::Due) && is_open
    }
}
