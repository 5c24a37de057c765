//! Wakes suspended and delayed runs when they are due, and times out expired ones.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Core;
use crate::model::time::between;
use crate::store::{Backoff, claims};

#[derive(Default)]
pub(super) struct Timers {
    /// The earliest time that anything is known to be due.
    due: Mutex<Option<SystemTime>>,
    sooner: Notify,
}

impl Timers {
    pub fn expect(&self, due: SystemTime) {
        let mut known = self.due.lock();
        if known.is_none_or(|known| due < known) {
            *known = Some(due);
            self.sooner.notify_one();
        }
    }
}

pub(super) async fn run(core: Arc<Core>) {
    let mut backoff = Backoff::default();
    while !core.draining.is_cancelled() {
        core.timers.due.lock().take();
        let swept = claims::sweep(&mut *core.chores.lock().await).await;
        match swept {
            Ok(swept) => {
                backoff.reset();
                core.announce(&swept.stopped);
                if swept.woken > 0 || !swept.stopped.is_empty() {
                    core.announce_work();
                }
                swept.next_due.inspect(|&due| core.timers.expect(due));
            }
            Err(error) => backoff.after("wake the runs that are due", &error).await,
        }
        core.draining.run_until_cancelled(wait(&core)).await;
    }
}

async fn wait(core: &Core) {
    // Also keeps a due row that is locked from making this loop spin.
    tokio::time::sleep(Duration::from_millis(5)).await;
    let poll = tokio::time::Instant::now() + core.settings.poll_interval.min(Duration::from_secs(86_400));
    loop {
        let due = core.timers.due.lock().map(|due| between(core.settings.clock.now(), due));
        let until = due.and_then(|due| tokio::time::Instant::now().checked_add(due)).map_or(poll, |due| due.min(poll));
        if tokio::time::timeout_at(until, core.timers.sooner.notified()).await.is_err() {
            return;
        }
    }
}
