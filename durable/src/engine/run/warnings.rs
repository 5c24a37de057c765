//! Logging a run's warnings, and adding them to its history.

use std::collections::HashSet;
use std::sync::Arc;

use tokio::task::JoinHandle;

use super::Run;
use crate::engine::Core;
use crate::model::{Notice, RunKey, WarningKind};
use crate::store::{persist, warnings};

/// The warnings that a run has had since it came into memory.
#[derive(Default)]
pub(crate) struct Warnings {
    seen: HashSet<(WarningKind, String)>,
    writes: Vec<JoinHandle<Option<()>>>,
}

/// Logs `notice` unless an earlier replay has stored it, so that a long-lived run does not repeat it at every wake.
pub(super) fn store(core: &Arc<Core>, key: RunKey, id: &str, notice: Notice) -> JoinHandle<Option<()>> {
    store_and_log(core, key, Some(id.to_owned()), notice)
}

fn store_and_log(core: &Arc<Core>, key: RunKey, id: Option<String>, notice: Notice) -> JoinHandle<Option<()>> {
    let db = core.db.clone();
    core.runtime.spawn(core.stopped.clone().run_until_cancelled_owned(async move {
        let is_new = !matches!(persist("store a warning", || warnings::add(&db, key, &notice)).await, Ok(None));
        id.filter(|_| is_new).inspect(|id| tracing::warn!(id, "{}", notice.message));
    }))
}

impl Core {
    /// Adds `notice` to the history of a run that need not be here, and logs it unless it was there.
    pub fn warn_of(&self, key: RunKey, notice: Notice) {
        let db = self.db.clone();
        self.spawn(async move {
            if let Ok(Some(id)) = persist("store a warning", || warnings::add(&db, key, &notice)).await {
                tracing::warn!(id, "{}", notice.message);
            }
        });
    }
}

impl Run {
    /// Like [`warn`](Self::warn), for when the runtime may be unable to run a task.
    pub fn warn_at_once(&self, notice: Notice) {
        let Some(core) = self.engine() else { return };
        let mut extras = self.extras.lock();
        let warnings = extras.warnings.get_or_insert_default();
        if warnings.seen.insert((notice.kind, notice.subject.clone())) {
            tracing::warn!(id = self.facts.id, "{}", notice.message);
            warnings.writes.push(store_and_log(core, self.facts.fence.key, None, notice));
        }
    }

    pub fn warn(&self, notice: Notice) {
        let Some(core) = self.engine() else { return };
        let mut extras = self.extras.lock();
        let warnings = extras.warnings.get_or_insert_default();
        if warnings.seen.insert((notice.kind, notice.subject.clone())) {
            warnings.writes.push(store(core, self.facts.fence.key, &self.facts.id, notice));
        }
    }

    /// Passes on what the journal and the notifier have noticed.
    pub(super) fn collect_warnings(&self) {
        let notices = std::mem::take(&mut self.replay.journal().notices);
        notices.into_iter().for_each(|notice| self.warn(notice));
        if self.replay.notifier.take_foreign_wake() {
            self.warn_of_foreign_await();
        }
    }

    pub(super) fn warn_of_foreign_await(&self) {
        let message = "its body awaits something that is not a durable operation, such as a timer, a channel or a spawned \
                       task, so a replay may go another way; move that into a step, or use durable::sleep or durable::recv";
        self.warn(Notice::new(WarningKind::ForeignWake, "", message));
    }

    /// Waits until the warnings so far are in the history.
    pub(super) async fn flush_warnings(&self) {
        self.collect_warnings();
        let writes = self.extras.lock().warnings.as_mut().map(|warnings| std::mem::take(&mut warnings.writes));
        for write in writes.into_iter().flatten() {
            let _ = write.await;
        }
    }
}
