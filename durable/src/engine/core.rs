//! What an engine's tasks share, and the list of the process's live engines.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Settings;
use super::capacity::{Lenders, Memory, Residents};
use super::fleet::{Fleet, Shares};
use super::replies::Replies;
use super::run::activity::SpentActivities;
use super::upkeep::Upkeep;
use super::watch::Watch;
use crate::error::EngineError;
use crate::model::{Actor, RunKey};
use crate::store::writer::Writer;
use crate::store::{Db, DedicatedConnection};

/// A launched engine. Clones are cheap and share it.
///
/// It runs until [`shutdown`](Self::shutdown) or the end of its Tokio runtime, whether or not you keep this value.
#[derive(Clone)]
pub struct Durable {
    pub(crate) core: Arc<Core>,
    pub(crate) actor: Actor,
}

impl Durable {
    pub(crate) fn new(core: Arc<Core>) -> Self {
        Self { core, actor: Actor::default() }
    }
}

impl std::fmt::Debug for Durable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (schema, executor_id) = (self.core.db.schema.name(), &self.core.settings.identity.executor_id);
        f.debug_struct("Durable").field("schema", &schema).field("executor_id", executor_id).finish_non_exhaustive()
    }
}

pub(crate) struct Core {
    pub settings: Arc<Settings>,
    pub db: Arc<Db>,
    pub(super) writer: Writer,
    pub(super) fleet: Fleet,
    pub upkeep: Upkeep,
    pub shares: Shares,
    pub(super) residents: Residents,
    pub memory: Memory,
    pub watch: Watch,
    pub(super) replies: Replies,
    pub(super) spent_activities: SpentActivities,
    /// The connection that timers, schedules and recovery take turns on.
    pub(super) maintenance: tokio::sync::Mutex<DedicatedConnection>,
    pub lenders: Lenders,
    /// Cancelled when shutdown begins.
    pub draining: CancellationToken,
    /// Cancelled when shutdown is over.
    pub(super) stopped: CancellationToken,
    /// The loops that take on work, which shutdown waits for.
    pub(super) claimers: TaskTracker,
    pub(super) runtime: tokio::runtime::Handle,
    pub(super) runtime_metrics: tokio::runtime::RuntimeMetrics,
    /// Keeps the private server, if there is one, until shutdown.
    pub(super) server: Mutex<Option<Box<dyn Send>>>,
}

static LIVE: RwLock<Vec<Arc<Core>>> = RwLock::new(Vec::new());

/// The test engines of this runtime, or else all ordinary engines.
fn in_reach(live: &[Arc<Core>]) -> SmallVec<[&Arc<Core>; 2]> {
    let here = || tokio::runtime::Handle::try_current().ok().map(|runtime| runtime.id());
    let tests: SmallVec<_> =
        live.iter().filter(|core| core.settings.hooks.is_some() && Some(core.runtime.id()) == here()).collect();
    if tests.is_empty() { live.iter().filter(|core| core.settings.hooks.is_none()).collect() } else { tests }
}

impl Core {
    /// The engine that a call without `.on(&engine)` goes to.
    pub fn only() -> Result<Arc<Self>, EngineError> {
        let live = LIVE.read();
        let in_reach = in_reach(&live);
        match &in_reach[..] {
            [only] => Ok(Arc::clone(only)),
            [] => Err(EngineError::configuration(
                "no engine is running in this process; call Durable::builder().launch() first",
            )),
            several => Err(EngineError::configuration(format!(
                "{} engines are running in this process; choose one with .on(&engine)",
                several.len()
            ))),
        }
    }

    pub fn is_any_live() -> bool {
        !LIVE.read().is_empty()
    }

    pub(super) fn enlist(self: &Arc<Self>) {
        LIVE.write().push(self.clone());
    }

    /// Ends every task of the engine, with no further word to the database.
    pub(super) fn stop(&self) {
        self.draining.cancel();
        self.stopped.cancel();
        self.residents.all().iter().for_each(|run| run.evict());
        self.watch.close();
        self.db.hang_up();
        LIVE.write().retain(|live| !std::ptr::eq(&**live, self));
    }

    pub fn has_stopped(&self) -> bool {
        self.stopped.is_cancelled()
    }

    /// Runs `task` until shutdown is over.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_boxed(Box::pin(task));
    }

    /// Tokio's task is then compiled once, and not for each kind.
    fn spawn_boxed(&self, task: futures_util::future::BoxFuture<'static, ()>) {
        self.runtime.spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Awaits `work`, unless it is still waiting when the engine has shut down.
    pub async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Result<T, EngineError> {
        let given_up = async {
            self.stopped.cancelled().await;
            // A lookup after shutdown still gets its answer from a database that is up.
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        };
        tokio::select! {
            done = work => Ok(done),
            () = given_up => Err(EngineError::shut_down()),
        }
    }

    /// Says, here and to the fleet, that some run may have become claimable.
    pub fn announce_work(&self) {
        self.fleet.dispatch.notify();
        self.fleet.hints.work();
    }

    /// Says, here and to the fleet, that these runs have news: mail, a new status, something published.
    pub fn announce(&self, keys: &[RunKey]) {
        self.watch.check(keys);
        self.fleet.hints.runs(keys);
    }

    /// [`announce`](Self::announce) for runs that have been stopped, whose children the sweep may have to see to.
    pub fn announce_stopped(&self, keys: &[RunKey]) {
        self.announce(keys);
        self.announce_work();
        self.announce_timer(self.settings.clock.now());
    }

    /// [`announce`](Self::announce) for new inbox rows, which need not travel if their run is here.
    pub fn announce_mail(&self, keys: &[RunKey]) {
        for &key in keys {
            match self.residents.get(key).filter(|run| !run.is_leaving()) {
                Some(run) => run.expect_mail(None),
                None => {
                    self.fleet.hints.runs(&[key]);
                    self.announce_work();
                }
            }
        }
    }

    /// Says here that a run has a request. The transaction that posted it has told the fleet.
    pub fn announce_request(&self, key: RunKey, has_owner: bool) {
        self.residents.get(key).inspect(|run| run.expect_mail(None));
        if !has_owner {
            self.fleet.dispatch.notify();
        }
    }

    /// Says here that some request has been answered, unless the hint of that transaction will.
    pub fn announce_replies(&self) {
        if !self.fleet.hints.is_listening() {
            self.replies.check_all();
            self.fleet.dispatch.notify();
        }
    }

    /// Says, here and to the fleet, that an operator has changed a limit.
    pub fn announce_limits(&self) {
        self.announce_work();
        self.shares.notify();
        self.fleet.hints.shares();
    }

    /// Says that a run has a timer or an expiry that may be sooner than any other.
    pub fn announce_timer(&self, due: std::time::SystemTime) {
        self.fleet.timers.expect(due);
    }
}
