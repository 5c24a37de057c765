//! The engine's side of the test kit: its [`Hooks`], and the controls that a test has.

mod audit;
mod controls;
pub(crate) mod sql;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;

pub(crate) use self::audit::audit;
use super::Settings;
use super::hooks::Hooks;
use super::run::Run;
use crate::replay::{Directives, Entry, Pin, Write};
use crate::store::persist;
use crate::store::writer::Refused;

#[derive(Default)]
pub(crate) struct Harness {
    /// For every run, behind the run's own.
    pub pins: Mutex<Vec<Pin>>,
    pub fuse: Mutex<Fuse>,
    /// How the run that diverged last did so.
    pub divergence: watch::Sender<Option<String>>,
    /// Sent whenever the dispatcher finds nothing to claim, with the time at which a rate limit lets it go on.
    idle: watch::Sender<Option<SystemTime>>,
    /// How far the test has moved the clock, if it has.
    skipped: watch::Sender<Option<Duration>>,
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

impl Harness {
    /// Plugs a new one into the engine that is to have these `settings`.
    pub fn install(settings: &mut Settings) -> Arc<Self> {
        let harness = Arc::<Self>::default();
        settings.hooks = Some(harness.clone());
        settings.clock.hooks = Some(harness.clone());
        harness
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
}

impl Hooks for Harness {
    fn skipped(&self) -> Option<Duration> {
        *self.skipped.borrow()
    }

    fn sleep(&self, span: Duration) -> BoxFuture<'static, ()> {
        let (began, before, mut skips) = (Instant::now(), self.time_skipped(), self.skipped.subscribe());
        Box::pin(async move {
            loop {
                let skipped = skips.borrow_and_update().unwrap_or_default().saturating_sub(before);
                tokio::select! {
                    () = tokio::time::sleep(span.saturating_sub(began.elapsed() + skipped)) => return,
                    Ok(()) = skips.changed() => {}
                }
            }
        })
    }

    fn amend(&self, directives: &mut Directives) {
        directives.pins.splice(..0, self.pins.lock().iter().cloned());
    }

    fn counts_entries(&self) -> bool {
        matches!(*self.fuse.lock(), Fuse::Burning(_))
    }

    /// After the fatal checkpoint, the run is dropped without having seen it, and goes the way of any recovery.
    fn committed<'a>(&'a self, run: &'a Run, write: Write) -> BoxFuture<'a, Result<Write, Refused>> {
        Box::pin(async move {
            if !write.entries.iter().any(|entry| self.blows(run, entry)) {
                return Ok(write);
            }
            let core = run.core();
            persist("crash a run", || sql::orphan(&core.db, run.facts.fence)).await?;
            core.fleet.recovery.notify();
            Err(Refused::Fenced)
        })
    }

    fn diverged(&self, how: &str) {
        self.divergence.send_replace(Some(how.to_owned()));
    }

    fn found_nothing(&self, rate_freed: Option<SystemTime>) {
        self.idle.send_replace(rate_freed);
    }
}
