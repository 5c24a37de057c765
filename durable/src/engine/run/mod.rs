//! One run while it is in memory.

#[cfg(feature = "testing")]
pub(crate) mod audit;
mod commit;
mod drive;
pub(crate) mod escapes;
pub(super) mod execute;
pub(super) mod finish;
mod mailbox;
pub(crate) mod offline;
mod parting;
mod poll;
mod scope;
mod unwind;
mod waits;
mod warnings;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::AbortHandle;
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub(crate) use self::mailbox::Claim;
pub(crate) use self::scope::{Attempt, Confined, Scope};
pub(crate) use self::unwind::Compensation;
use self::waits::Waits;
use super::{Core, Settings};
use crate::model::Waiting;
use crate::replay::{Journal, OpId, Outcome, Replay, State};
use crate::store::StoreError;
use crate::store::runs::RunFacts;
use crate::store::transaction::StepConnection;

pub(crate) struct Run {
    pub facts: RunFacts,
    pub replay: Arc<Replay>,
    pub settings: Arc<Settings>,
    /// Absent in an offline replay, which never gives an operation a permit.
    core: Option<Arc<Core>>,
    waits: Mutex<Option<Box<Waits>>>,
    pub extras: Mutex<Extras>,
    /// Its inbox may hold something. Until it does, a wait need not read it.
    has_mail: AtomicBool,
    abort: AbortHandle,
    /// It is past its last poll, and is making its last write.
    leaving: AtomicBool,
    /// When a write last proved that it is still this executor's.
    confirmed: Mutex<Instant>,
}

/// What few runs have.
#[derive(Default)]
pub(crate) struct Extras {
    pub compensations: Vec<Compensation>,
    /// The run's row says that it may have compensations.
    pub undoable: bool,
    /// Open transactions whose checkpoints are in the outbox, and where to say why one did not commit.
    pub transactions: HashMap<OpId, (StepConnection, oneshot::Sender<StoreError>)>,
    /// Why the run pauses as soon as its steps in flight are done.
    pub arrived: Option<Box<(String, Option<Waiting>)>>,
    warnings: Option<Box<warnings::Warnings>>,
}

impl Run {
    fn new(
        facts: RunFacts,
        journal: Journal,
        settings: Arc<Settings>,
        core: Option<Arc<Core>>,
        abort: AbortHandle,
    ) -> Arc<Self> {
        Arc::new(Self {
            has_mail: AtomicBool::new(facts.has_mail),
            facts,
            replay: Replay::new(journal),
            settings,
            core,
            waits: Mutex::default(),
            extras: Mutex::default(),
            abort,
            leaving: AtomicBool::new(false),
            confirmed: Mutex::new(Instant::now()),
        })
    }

    /// For operations that have their permit.
    pub fn core(&self) -> &Arc<Core> {
        self.core.as_ref().expect("only a run that an engine executes gets permits")
    }

    pub fn engine(&self) -> Option<&Arc<Core>> {
        self.core.as_ref()
    }

    pub fn now(&self) -> SystemTime {
        self.settings.clock.now()
    }

    /// An outcome of an operation that began at `started_at` and has come to this now.
    pub fn outcome(&self, state: State, started_at: SystemTime) -> Outcome {
        Outcome::new(state, started_at, self.now())
    }

    /// The key that is the same for every execution of the operation `token`, and for no other.
    pub fn idempotency_key(&self, token: i64) -> String {
        let run = uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_OID, self.facts.id.as_bytes());
        uuid::Uuid::new_v5(&run, &self.facts.era.salt(&[b"key".as_slice(), &token.to_be_bytes()].concat())).to_string()
    }

    /// Drops the workflow where it stands, and writes nothing.
    pub fn evict(&self) {
        self.abort.abort();
    }

    /// For an operation that finds that the run has changed hands.
    pub async fn abandon<T>(&self) -> T {
        self.evict();
        std::future::pending().await
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.leaving.load(Ordering::SeqCst)
    }

    /// Whether the poller should look for a cancel or for mail that no hint announced.
    pub(super) fn is_unchecked_for(&self, span: Duration) -> bool {
        self.confirmed.lock().elapsed() >= span
            || self.waits.lock().as_ref().is_some_and(|waits| waits.mailbox.is_awaited())
    }
}
