//! What a test can do to its engine, and learn of it.

use std::time::{Duration, SystemTime};

use super::{Harness, sql};
use crate::engine::{Core, Until};
use crate::model::RunKey;
use crate::store::StoreResult;
use crate::store::requests::RequestId;

impl Harness {
    /// Moves the engine's clock and its schema's, and has all that waits look at the time again.
    pub async fn skip(&self, core: &Core, span: Duration) -> StoreResult<()> {
        let before = self.time_skipped();
        // Far enough for any timer, and near enough for Postgres.
        let total = before.saturating_add(span).min(Duration::from_secs(1000 * 365 * 86_400));
        self.skipped.send_replace(Some(before));
        sql::set_clock(&core.db, total).await?;
        self.skipped.send_replace(Some(total));
        core.residents.notify_all();
        core.fleet.dispatch.notify();
        core.shares.notify();
        core.look_at_timers();
        Ok(())
    }

    pub fn time_skipped(&self) -> Duration {
        self.skipped.borrow().unwrap_or_default()
    }

    /// Waits until a whole round of the dispatcher has found nothing, and returns when a rate limit next frees a run.
    pub async fn nothing_to_claim(&self, core: &Core) -> Option<SystemTime> {
        let mut idle = self.idle.subscribe();
        // The first round may have begun before this call.
        for _ in 0..2 {
            core.fleet.dispatch.notify();
            core.draining.run_until_cancelled(idle.changed()).await;
        }
        *idle.borrow()
    }
}

impl Core {
    /// Waits until a whole exchange of shares is over, and returns when a rate next lets a step go on.
    pub async fn exchange_shares(&self) -> Option<SystemTime> {
        let mut exchanged = self.shares.exchanged.subscribe();
        for _ in 0..2 {
            self.shares.notify();
            self.draining.run_until_cancelled(exchanged.changed()).await;
        }
        *exchanged.borrow()
    }

    /// How many runs are in memory or on their way there, and how many of them are in the middle of a step.
    pub fn occupancy(&self) -> (usize, usize) {
        let working = self.residents.all().iter().filter(|run| run.replay.journal().working > 0).count();
        (self.residents.occupied(), working)
    }

    /// The runs whose end or reply someone is waiting for, and the requests to those.
    pub fn awaited(&self) -> (Vec<RunKey>, Vec<RequestId>) {
        let (requests, asked): (_, Vec<_>) = self.replies.awaited().into_iter().unzip();
        let state = self.watch.state.lock();
        let awaited = state.waiters.iter().filter(|(_, waiters)| {
            waiters.iter().any(|waiter| waiter.until != Until::News && !waiter.answer.is_closed())
        });
        (awaited.map(|(key, _)| *key).chain(asked).collect(), requests)
    }

    /// When the first caller who waits for a reply gives up.
    pub fn first_ask_timeout(&self) -> Option<std::time::SystemTime> {
        self.replies.first_timeout()
    }

    pub fn look_at_timers(&self) {
        self.announce_timer(self.settings.clock.now());
        self.upkeep.reschedule();
    }

    /// Deletes every run, wherever it has got to.
    pub async fn clear(&self) -> StoreResult<()> {
        while sql::clear(&self.db).await? || self.residents.occupied() > 0 {
            self.residents.all().iter().for_each(|run| run.evict());
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Stops at once, handing nothing over.
    pub fn abandon(&self) {
        self.fleet.lease.begin_retiring();
        self.stop();
    }
}
