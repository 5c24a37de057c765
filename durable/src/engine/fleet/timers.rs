//! Wakes suspended and delayed runs when they are due, and times out expired ones.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::engine::Core;
use crate::model::time::{after, between};
use crate::store::{Backoff, claims};

#[derive(Default)]
pub(in crate::engine) struct Timers {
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

/// How far behind the last sweep a timer may commit and still be found by the next.
const LAG: Duration = Duration::from_secs(1);

/// A later one is found by a sweep of all times. Those take about this part of the time, and at most this long to come.
const FULL_SWEEPS: (u32, Duration) = (50, Duration::from_secs(5));

pub(super) async fn run(core: Arc<Core>) {
    let mut backoff = Backoff::default();
    let (mut swept_to, mut next_full) = (None::<SystemTime>, Instant::now());
    while !core.draining.is_cancelled() {
        let due = core.fleet.timers.due.lock().take();
        let since = swept_to.filter(|_| Instant::now() < next_full).map(|to| due.map_or(to, |due| due.min(to)));
        let mut connection = core.maintenance.lock().await;
        let (began, now) = (Instant::now(), core.settings.clock.now());
        let swept = claims::sweep(&mut connection, since.and_then(|since| since.checked_sub(LAG))).await;
        drop(connection);
        if since.is_none() {
            next_full = began + (began.elapsed() * FULL_SWEEPS.0).min(FULL_SWEEPS.1);
        }
        match swept {
            Ok(swept) => {
                backoff.reset();
                swept_to = Some(swept.overdue.map_or(now, |overdue| overdue.min(now)));
                core.announce(&swept.stopped);
                let has_got_on = swept.woken > 0 || !swept.stopped.is_empty();
                if has_got_on {
                    core.announce_work();
                }
                let again = swept.overdue.map(|_| if has_got_on { now } else { after(now, Duration::from_millis(50)) });
                swept.next_due.into_iter().chain(again).for_each(|due| core.fleet.timers.expect(due));
            }
            Err(error) => backoff.after("wake the runs that are due", &error).await,
        }
        core.draining.run_until_cancelled(wait(&core)).await;
    }
}

async fn wait(core: &Core) {
    // Timers that are close together share a sweep.
    tokio::time::sleep(Duration::from_millis(5)).await;
    let poll = tokio::time::Instant::now() + core.settings.poll_interval.min(Duration::from_secs(86_400));
    loop {
        let due = core.fleet.timers.due.lock().map(|due| between(core.settings.clock.now(), due));
        let until = due.and_then(|due| tokio::time::Instant::now().checked_add(due)).map_or(poll, |due| due.min(poll));
        if tokio::time::timeout_at(until, core.fleet.timers.sooner.notified()).await.is_err() {
            return;
        }
    }
}
