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
            self.frames.get_mut(&op).into_iter().for_each(|frame| frame.unwritten -= 1);
        }
        let mut wakers = Vec::new();
        for frame in
            self.frames.values_mut().filter(|frame| frame.result.is_none() && frame.progress < Progress::Delivered)
        {
            if let Restart::Listening(waker) = &frame.restart {
                wakers.push(waker.clone());
                (frame.progress, frame.awaited, frame.restart) = (Progress::Begun, false, Restart::Due);
            }
        }
        wakers
    }

    /// Whether `op`, which is such an operation, must begin again. If not, `waker` is told when it must.
    pub(in crate::replay) fn must_restart(&mut self, op: OpId, waker: impl FnOnce() -> Waker) -> bool {
        let frame = self.frame(op);
        let is_open = frame.result.is_none() && frame.kept.is_none();
        let next = if is_open { Restart::Listening(waker()) } else { Restart::Unheard };
        matches!(std::mem::replace(&mut frame.restart, next), Restart::Due) && is_open
    }
}
