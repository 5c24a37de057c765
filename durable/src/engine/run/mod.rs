//! One run while it is in memory.
//!
//! [`start`] or [`load`] brings it to [`execute`]. That has [`drive`] poll the workflow, or [`unwind`] its compensations,
//! until [`residency`] or the workflow says that it is over. [`transition`] works out what the run becomes, and
//! [`finish`] writes that.

pub(super) mod activity;
mod commit;
mod drive;
pub(crate) mod escapes;
mod execute;
pub(super) mod finish;
mod footprint;
mod idle_shares;
mod inbox_reads;
pub(super) mod load;
mod loans;
mod mailbox;
pub(crate) mod offline;
pub(super) mod poll;
mod residency;
pub(crate) mod rewind;
mod scope;
pub(super) mod start;
mod streams;
mod transition;
mod unwind;
pub(super) mod user_code;
mod waits;
mod warnings;

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::{AbortHandle, BoxFuture};
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub(crate) use self::loans::Loan;
pub(crate) use self::mailbox::{Claim, Fits, Screen};
pub(crate) use self::scope::{Attempt, Confined, Scope, StepFacts};
use self::waits::Waits;
use super::{Core, Settings};
use crate::error::Error;
use crate::model::{Basis, Fence, Waiting};
use crate::replay::{Entry, Journal, Op, OpId, Outcome, Replay, State};
use crate::store::StoreError;
use crate::store::runs::RunFacts;
use crate::store::transaction::StepConnection;
use crate::store::writer::Refused;

pub(crate) struct Run {
    pub facts: RunFacts,
    pub replay: Arc<Replay>,
    pub settings: Arc<Settings>,
    /// Absent in an offline replay, which never gives an operation a permit.
    core: Option<Arc<Core>>,
    waits: Mutex<Option<Box<Waits>>>,
    pub extras: Mutex<Extras>,
    activities: Mutex<activity::Activities>,
    /// Its inbox may hold something. Until it does, a wait need not read it.
    has_mail: AtomicBool,
    abort: AbortHandle,
    /// It is past its last poll, and is making its last write.
    leaving: AtomicBool,
    /// When a write last proved that it is still this executor's.
    confirmed: Mutex<Instant>,
    /// Since when its steps have been free to start, if it was recovered.
    free_since: Mutex<Option<Instant>>,
    basis: Mutex<Basis>,
    doubts_the_server: AtomicBool,
    /// The step whose body is being polled, and how many such polls there have been.
    polling: Mutex<(Option<&'static str>, u64)>,
}

type Undo = BoxFuture<'static, Result<(), Error>>;

pub(crate) struct Compensation {
    pub op: Op,
    pub undo: Undo,
}

/// What few runs have.
#[derive(Default)]
pub(crate) struct Extras {
    pub compensations: Vec<Compensation>,
    /// The run's row says that it may have compensations.
    pub undoable: bool,
    /// Open transactions whose checkpoints are in the outbox, and where to say why one did not commit.
    pub transactions: HashMap<OpId, (StepConnection, oneshot::Sender<StoreError>)>,
    /// The connections that its transactional steps have or wait for.
    pub loans: Vec<Weak<Loan>>,
    holders: Vec<idle_shares::Holder>,
    /// The labels that a re-run's body has set by calls whose results it reuses.
    pub reused_labels: BTreeMap<String, String>,
    /// Why the run pauses as soon as its steps in flight are done.
    pub arrived: Option<Box<(String, Option<Waiting>)>>,
    warnings: Option<Box<warnings::Warnings>>,
}

impl Run {
    pub(super) fn new(
        facts: RunFacts,
        journal: Journal,
        settings: Arc<Settings>,
        core: Option<Arc<Core>>,
        abort: AbortHandle,
    ) -> Arc<Self> {
        Arc::new(Self {
            has_mail: AtomicBool::new(facts.has_mail),
            basis: facts.fence.basis.into(),
            doubts_the_server: AtomicBool::new(false),
            polling: Mutex::default(),
            facts,
            replay: Replay::new(journal),
            settings,
            core,
            waits: Mutex::default(),
            extras: Mutex::default(),
            activities: Mutex::default(),
            abort,
            leaving: AtomicBool::new(false),
            confirmed: Mutex::new(Instant::now()),
            free_since: Mutex::default(),
        })
    }

    /// For operations that have their permit.
    pub fn core(&self) -> &Arc<Core> {
        self.core.as_ref().expect("only a run that an engine executes gets permits")
    }

    pub fn engine(&self) -> Option<&Arc<Core>> {
        self.core.as_ref()
    }

    /// What its writes must show now.
    pub fn fence(&self) -> Fence {
        Fence { basis: *self.basis.lock(), ..self.facts.fence }
    }

    /// Checks that the run is still this executor's, and that the server has all of its journal. No write may be under way.
    ///
    /// After a restart or a failover, what the run has read or requested and not yet recorded may be gone even so. Those
    /// operations then begin again; its steps go on.
    async fn confirm(&self) -> Result<(), Refused> {
        self.doubts_the_server.store(false, Ordering::SeqCst);
        let server = self.core().writer.confirm(self.fence()).await?;
        if self.basis.lock().server.replace(server) == Some(server) {
            return Ok(());
        }
        self.core().shares.rejoin(self.facts.fence.key);
        self.has_mail.store(true, Ordering::SeqCst);
        self.waits.lock().iter_mut().for_each(|waits| waits.mailbox.forget());
        let (wakers, attending) = (self.replay.journal().restart_database_calls(), self.replay.notifier.attend());
        wakers.into_iter().for_each(std::task::Waker::wake);
        drop(attending);
        self.replay.notifier.notify();
        Ok(())
    }

    /// These entries of its journal have been written.
    fn note_committed(&self, entries: &[Entry]) {
        self.settle_activities(entries);
        if entries.iter().any(|entry| entry.outcome.rider().is_some()) {
            self.core().announce_replies();
        }
    }

    /// Has nothing start until the run has been [confirmed](Self::confirm).
    pub fn doubt_the_server(&self) {
        self.doubts_the_server.store(true, Ordering::SeqCst);
        self.set_gate(false);
        self.replay.notifier.notify();
    }

    fn set_gate(&self, open: bool) {
        self.replay.journal().set_gate(open);
        if self.facts.was_recovered {
            let mut since = self.free_since.lock();
            *since = open.then(|| since.unwrap_or_else(Instant::now));
        }
    }

    /// Whether it was recovered, and has been replaying or held back within the last `span`.
    pub(super) fn was_held_back_within(&self, span: Duration) -> bool {
        self.facts.was_recovered && self.free_since.lock().is_none_or(|since| since.elapsed() < span)
    }

    /// Calls `poll`, which polls the body of `step`, where the lease's thread can see how long it takes.
    pub fn poll_step<T>(&self, step: &'static str, poll: impl FnOnce() -> T) -> T {
        let mut polling = self.polling.lock();
        *polling = (Some(step), polling.1 + 1);
        drop(polling);
        let polled = poll();
        self.polling.lock().0 = None;
        polled
    }

    /// The step whose body is being polled, and the number of that poll.
    pub(super) fn polling(&self) -> Option<(&'static str, u64)> {
        let (step, poll) = *self.polling.lock();
        Some((step?, poll))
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
            || self.waits.lock().as_ref().is_some_and(|waits| waits.mailbox.is_heeded())
    }
}
