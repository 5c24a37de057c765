//! This executor's lease. It is kept on a thread of its own, so that nothing which the application does delays it.

mod blocking;
mod heartbeat;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{oneshot, watch};
use tracing::subscriber::NoSubscriber;

use self::heartbeat::Heartbeat;
use crate::engine::Core;
use crate::error::EngineError;
use crate::model::{Fence, Incarnation, Owner, RunKey, Server};

pub(super) async fn keep(core: &Arc<Core>) -> Result<(), EngineError> {
    let no_thread = |error| EngineError::configuration(format!("cannot start the thread for the lease: {error}"));
    let (core, (report, registered)) = (core.clone(), oneshot::channel());
    let log = tracing::dispatcher::get_default(|log| Some(log.clone()).filter(|log| !log.is::<NoSubscriber>()));
    let thread = move || {
        let _log = log.as_ref().map(tracing::dispatcher::set_default);
        let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => runtime,
            Err(error) => return drop(report.send(Err(no_thread(error)))),
        };
        runtime.block_on(core.stopped.run_until_cancelled(async {
            match Heartbeat::register(&core).await {
                Ok(heartbeat) => {
                    let _ = report.send(Ok(()));
                    tokio::join!(heartbeat.run(), blocking::watch(&core));
                }
                Err(error) => drop(report.send(Err(error.into()))),
            }
        }));
    };
    std::thread::Builder::new().name("durable-lease".into()).spawn(thread).map_err(no_thread)?;
    registered.await.map_err(|_| EngineError::shut_down())?
}

#[derive(Default)]
pub(in crate::engine) struct Lease {
    held: RwLock<Held>,
    /// The runs to wake when the lease is valid again. Waking all could keep a busy executor from ever renewing in time.
    held_back: Mutex<HashSet<RunKey>>,
    retiring: AtomicBool,
    surveyed: watch::Sender<Option<Surveyed>>,
}

#[derive(Clone, Copy)]
struct Surveyed {
    asked: Instant,
    answered: Instant,
    /// Since when the longest-standing absentee has been one.
    oldest: Option<Instant>,
}

#[derive(Clone, Copy, Default)]
struct Held {
    incarnation: Option<Incarnation>,
    /// Where its row was last found.
    server: Option<Server>,
    /// Counted from before the heartbeat was sent, so it ends before any other executor may think it stale.
    until: Option<Instant>,
    /// A lost session lock frees the runs sooner, and a frozen process cannot notice the loss. So the lease is certain
    /// only for the grace period from when the lock was last known to be held.
    certain_until: Option<Instant>,
    /// Since when it has been valid without a break.
    since: Option<Instant>,
}

impl Held {
    fn owner(&self) -> Option<Owner> {
        Some(Owner { incarnation: self.incarnation?, server: self.server? })
    }

    fn is_certain_at(&self, now: Instant) -> bool {
        self.until.min(self.certain_until).is_some_and(|until| now < until)
    }
}

impl Lease {
    pub fn incarnation(&self) -> Option<Incarnation> {
        self.held.read().incarnation
    }

    /// The incarnation, if it is certain that nobody has taken its runs.
    pub fn valid(&self) -> Option<Owner> {
        let held = *self.held.read();
        held.owner().filter(|_| held.is_certain_at(Instant::now()))
    }

    /// Since when the run has been covered without a break. If it is not, it is notified once that may have changed.
    pub fn covers(&self, fence: Fence, now: Instant) -> Option<Instant> {
        let since = || {
            let held = *self.held.read();
            held.since.filter(|_| held.incarnation == Some(fence.owner) && held.is_certain_at(now))
        };
        since().or_else(|| {
            self.held_back.lock().insert(fence.key);
            since()
        })
    }

    /// Has every run show that it is still this executor's before it starts another step, as after a lapse.
    fn ask_for_proof(&self) {
        let mut held = self.held.write();
        held.since = held.since.map(|_| Instant::now());
    }

    /// The incarnation, if nothing says that it has died. Enough to create a run under, which then waits for `valid`.
    pub fn presumed(&self) -> Option<Owner> {
        let held = *self.held.read();
        held.owner().filter(|_| held.until.is_some_and(|until| Instant::now() < until))
    }

    pub fn is_retiring(&self) -> bool {
        self.retiring.load(Ordering::SeqCst)
    }

    /// True for the first caller only.
    pub fn begin_retiring(&self) -> bool {
        !self.retiring.swap(true, Ordering::SeqCst)
    }

    /// Waits until every executor that is dead now, and can be known to be, has been declared so.
    pub async fn verdicts(&self) {
        let now = Instant::now();
        let mut surveys = self.surveyed.subscribe();
        let Ok(Some(first)) =
            surveys.wait_for(|last| last.is_some_and(|last| last.asked > now)).await.map(|last| *last)
        else {
            return;
        };
        let judged = |last: Surveyed| last.oldest.is_none_or(|since| since > first.answered);
        let _ = surveys.wait_for(|last| last.is_some_and(judged)).await;
    }
}
