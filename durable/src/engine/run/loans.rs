//! Takes connections back from transactional steps that their workflow has stopped polling.
//!
//! Under `buffer_unordered`, steps stand still while the workflow is busy with an earlier item. They would keep their
//! share of the pool and their row locks meanwhile, which that very item may be waiting for.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use super::Run;
use crate::engine::Core;
use crate::engine::capacity::{DeadPlace, Lender};
use crate::model::{Incarnation, Isolation, Notice, WarningKind};
use crate::replay::BodyWaker;
use crate::store::transaction::{self, Begun, StepConnection};
use crate::store::{StoreResult, persist};

/// How long a step that could go on may stand still in its transaction.
const IDLE: Duration = Duration::from_millis(250);

type Asking = BoxFuture<'static, (Option<OwnedSemaphorePermit>, StoreResult<StepConnection>)>;
type SharedPermit = Arc<Mutex<Option<OwnedSemaphorePermit>>>;

/// One try of one step.
pub(crate) struct Loan {
    core: Arc<Core>,
    lender: Arc<Lender>,
    step: &'static str,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Its place in line. It is kept here so that it can be given up without the step's help.
    asking: Option<Asking>,
    /// Shared with the connection, which may outlast the loan in order to commit.
    permit: Weak<Mutex<Option<OwnedSemaphorePermit>>>,
    begun: Option<Begun>,
    body: Option<Arc<BodyWaker>>,
    idle_since: Option<Instant>,
    recalled: Option<DeadPlace>,
}

impl Loan {
    /// A loan that `run` recalls if need be. A step that is no operation of a run has none.
    pub fn new(core: &Arc<Core>, lender: Arc<Lender>, step: &'static str, run: Option<&Run>) -> Arc<Self> {
        let loan = Arc::new(Self { core: core.clone(), lender, step, state: Mutex::default() });
        run.inspect(|run| run.extras.lock().loans.push(Arc::downgrade(&loan)));
        loan
    }

    /// One that `is_nested` in another's transaction waits neither for a share of the pool nor for its room. Those that
    /// have them may all be waiting for such a one.
    pub fn poll_connection(
        &self,
        cx: &mut Context<'_>,
        terms: (Incarnation, Isolation),
        is_nested: bool,
    ) -> Poll<StoreResult<StepConnection>> {
        let mut state = self.state.lock();
        let asking = state.asking.get_or_insert_with(|| {
            let (core, lender) = (self.core.clone(), self.lender.clone());
            Box::pin(async move {
                let permit = if is_nested { None } else { Some(lender.limiter.take().await) };
                let stand_in = async { if is_nested { None } else { Some(lender.limiter.stand_in().await) } };
                match &lender.driver {
                    None => (permit, StepConnection::open(&core.db, stand_in).await),
                    Some(pool) => (permit, StepConnection::open_on(&core.db, pool, terms, stand_in).await),
                }
            })
        });
        let (permit, connection) = std::task::ready!(asking.as_mut().poll(cx));
        let permit = SharedPermit::new(Mutex::new(permit));
        (state.asking, state.permit) = (None, Arc::downgrade(&permit));
        Poll::Ready(connection.map(|connection| connection.keeping(permit)))
    }

    pub fn begin(&self, begun: Begun) {
        self.state.lock().begun = Some(begun);
    }

    /// The step is now polled through `body`.
    pub fn watch(&self, body: &Arc<BodyWaker>) {
        let mut state = self.state.lock();
        (state.body, state.idle_since) = (Some(body.clone()), None);
    }

    /// Whether its transaction has been rolled back, whatever the step has made of that.
    pub fn is_recalled(&self) -> bool {
        self.state.lock().recalled.is_some()
    }

    /// Returns how long until it must be looked at again.
    fn recall_if_idle(&self, run: &Run) -> Option<Duration> {
        let mut state = self.state.lock();
        if state.recalled.is_some() || !state.body.as_ref().is_some_and(|body| body.is_stalled()) {
            state.idle_since = None;
            return None;
        }
        let asking = state.asking.take();
        let permit = state.permit.upgrade().filter(|_| asking.is_none())?;
        let left = IDLE.saturating_sub(state.idle_since.get_or_insert_with(Instant::now).elapsed());
        if !left.is_zero() {
            return Some(left);
        }
        state.recalled = Some(self.lender.limiter.dead_place());
        let (core, begun, permit) = (self.core.clone(), state.begun, permit.lock().take());
        drop(state);
        self.core.spawn(async move {
            if let Some(begun) = begun {
                let ended =
                    tokio::time::timeout(IDLE * 20, persist("end a transaction", || transaction::end(&core.db, begun)));
                let _ = ended.await;
            }
            drop(permit);
        });
        let message = format!(
            "the transactional step {:?} was rolled back and will run again, since the workflow stopped polling it while \
             it held a connection and its locks, which can deadlock; collect a stream of such steps before awaiting \
             anything else",
            self.step
        );
        run.warn(Notice::new(WarningKind::TransactionNotPolled, self.step, message));
        None
    }
}

impl Run {
    /// To be called between turns. Returns how long until it must be called again.
    pub(super) fn recall_idle_loans(&self, busy: bool) -> Option<Duration> {
        let mut extras = self.extras.lock();
        if extras.loans.is_empty() || busy {
            return None;
        }
        extras.loans.retain(|loan| loan.strong_count() > 0);
        let loans: Vec<_> = extras.loans.iter().filter_map(Weak::upgrade).collect();
        drop(extras);
        loans.iter().filter_map(|loan| loan.recall_if_idle(self)).min()
    }
}
