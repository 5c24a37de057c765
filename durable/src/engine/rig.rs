//! The levers that the test kit has in an engine. An engine without a [`Rig`] never comes here.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::run::Run;

use super::{Core, Settings};
use crate::replay::{Directives, Entry, Pin, Write};
use crate::store::writer::Refused;
use crate::store::{StoreResult, persist, rig};

#[derive(Default)]
pub(crate) struct Rig {
    /// For every run, behind the run's own.
    pub pins: Mutex<Vec<Pin>>,
    pub fuse: Mutex<Fuse>,
    /// How the run that diverged last did so.
    pub divergence: watch::Sender<Option<String>>,
    /// Sent whenever the dispatcher finds nothing to claim, with the time at which a rate limit lets it go on.
    idle: watch::Sender<Option<SystemTime>>,
}

/// Crashes the run that commits a certain checkpoint.
#[derive(Default)]
pub(crate) enum Fuse {
    #[default]
    Off,
    /// So many checkpoints are left, the fatal one included.
    Burning(usize),
    /// It blew at this entry of a run of this workflow.
    Blown(String, Box<Entry>),
}

/// The engines that a call without `.on(&engine)` may mean: this runtime's test engines, or else all ordinary ones.
pub(super) fn in_reach(live: &[Arc<Core>]) -> Vec<Arc<Core>> {
    let here = tokio::runtime::Handle::try_current().ok().map(|runtime| runtime.id());
    let (tests, ordinary): (Vec<_>, Vec<_>) = live.iter().cloned().partition(|core| core.settings.rig.is_some());
    let own: Vec<_> = tests.into_iter().filter(|core| Some(core.runtime.id()) == here).collect();
    if own.is_empty() { ordinary } else { own }
}

pub(super) fn with_pins(settings: &Settings, mut directives: Directives) -> Directives {
    if let Some(rig) = &settings.rig {
        directives.pins.splice(..0, rig.pins.lock().iter().cloned());
    }
    directives
}

impl Rig {
    pub(super) fn found_nothing(&self, rate_freed: Option<SystemTime>) {
        self.idle.send_replace(rate_freed);
    }

    /// Whether entries must be committed one at a time, and passed to [`count`](Self::count).
    pub(super) fn is_counting(&self) -> bool {
        matches!(*self.fuse.lock(), Fuse::Burning(_))
    }

    /// After the fatal checkpoint, the run is dropped without having seen it, and goes the way of any recovery.
    pub(super) async fn count(&self, run: &Run, written: Write) -> Result<Write, Refused> {
        if !written.entries.iter().any(|entry| self.blows(run, entry)) {
            return Ok(written);
        }
        let core = run.core();
        persist("crash a run", || rig::orphan(&core.db, run.facts.fence)).await?;
        core.rescue.ring();
        Err(Refused::Fenced)
    }

    fn blows(&self, run: &Run, entry: &Entry) -> bool {
        let mut fuse = self.fuse.lock();
        match &mut *fuse {
            Fuse::Burning(..=1) => {
                *fuse = Fuse::Blown(run.facts.workflow.clone(), Box::new(entry.clone()));
                return true;
            }
            Fuse::Burning(left) => *left -= 1,
            Fuse::Off | Fuse::Blown(..) => {}
        }
        false
    }

    /// Waits until a whole round of the dispatcher has found nothing, and returns when a rate limit next frees a run.
    pub async fn nothing_to_claim(&self, core: &Core) -> Option<SystemTime> {
        let mut idle = self.idle.subscribe();
        // The first round may have begun before this call.
        for _ in 0..2 {
            core.dispatch.ring();
            core.draining.run_until_cancelled(idle.changed()).await;
        }
        *idle.borrow()
    }
}

impl Core {
    /// How many runs are in memory or on their way there, and how many of them are in the middle of a step.
    pub fn occupancy(&self) -> (usize, usize) {
        let working = self.residents.all().iter().filter(|run| run.replay.journal().working > 0).count();
        (self.residents.taken_seats(), working)
    }

    /// Moves this engine's clock and its schema's, and has all that waits look at the time again.
    pub async fn skip(&self, span: Duration) -> StoreResult<()> {
        let clock = &self.settings.clock;
        let before = clock.skipped();
        // Far enough for any timer, and near enough for Postgres.
        let total = before.saturating_add(span).min(Duration::from_secs(1000 * 365 * 86_400));
        clock.set_skipped(before);
        rig::set_clock(&self.db, total).await?;
        clock.set_skipped(total);
        self.residents.ring_all();
        self.dispatch.ring();
        self.look_at_timers();
        Ok(())
    }

    pub fn look_at_timers(&self) {
        self.announce_timer(self.settings.clock.now());
        self.rescheduled.notify_one();
    }

    /// Deletes every run, wherever it has got to.
    pub async fn clear(&self) -> StoreResult<()> {
        while rig::clear(&self.db).await? || self.residents.taken_seats() > 0 {
            self.residents.all().iter().for_each(|run| run.evict());
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Stops at once, handing nothing over.
    pub fn abandon(&self) {
        self.lease.begin_retiring();
        self.stop();
    }
}
