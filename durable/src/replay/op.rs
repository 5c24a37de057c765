//! An operation's handle on the journal.

use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::task::AtomicWaker;

use super::bell::BodyWaker;
use super::journal::recorded;
use super::{BranchId, Calling, Entry, Halt, OpId, Outcome, Replay};
use crate::codec::Payload;

/// Made when the operation is called. Unless it [`is_recorded`](Self::is_recorded), it gets a permit, does its work
/// and submits an outcome. Either way it ends by awaiting its [`result`](Self::result), the only thing that the
/// workflow may learn from it.
pub(crate) struct Op {
    replay: Arc<Replay>,
    id: OpId,
}

/// Counts a body as being at work for as long as it lives.
pub(crate) struct Working(Arc<Replay>);

impl Op {
    pub fn new(replay: &Arc<Replay>, call: Calling) -> Self {
        let id = replay.journal().call(call);
        Self { replay: replay.clone(), id }
    }

    pub fn id(&self) -> OpId {
        self.id
    }

    pub fn token(&self) -> i64 {
        self.replay.journal().slot(self.id).place.token
    }

    /// What the operation's idempotency key, or its child's id, derives from.
    pub fn identity(&self) -> i64 {
        self.replay.journal().slot(self.id).identity
    }

    pub fn path(&self) -> Arc<str> {
        self.replay.journal().slot(self.id).place.path.clone()
    }

    /// The branch in which this operation's own calls are made.
    pub fn inner_branch(&self) -> BranchId {
        let mut journal = self.replay.journal();
        let place = &journal.slot(self.id).place;
        place.opened.unwrap_or(place.caller)
    }

    pub fn is_recorded(&self) -> bool {
        let mut journal = self.replay.journal();
        let slot = journal.slot(self.id);
        slot.kept || slot.result.is_some()
    }

    /// Looks at the committed result without delivering it.
    pub fn peek<T>(&self, look: impl FnOnce(&Outcome) -> Option<T>) -> Option<T> {
        self.replay.journal().slot(self.id).result.as_ref().and_then(|entry| look(&entry.outcome))
    }

    pub fn notes<T>(&self, look: impl FnOnce(&[Entry]) -> T) -> T {
        look(&self.replay.journal().slot(self.id).notes)
    }

    /// The pinned output of the step `name`, and whether it is the destination, inclusive or not.
    pub fn directed(&self, name: &str) -> (Option<Payload>, Option<bool>) {
        let mut journal = self.replay.journal();
        if journal.directives.is_empty() {
            return (None, None);
        }
        let place = journal.slot(self.id).place.clone();
        let destination = journal.directives.destination_at(&place.path, name, place.occurrence);
        (journal.directives.pin(&place.path, name, place.occurrence).cloned(), destination.map(|to| to.inclusive))
    }

    /// Waits until replay is over and the run may start work.
    pub async fn permit(&self) {
        poll_fn(|cx| self.replay.journal().poll_permit(self.id, cx.waker())).await;
    }

    pub fn working(&self) -> Working {
        self.replay.journal().working += 1;
        Working(self.replay.clone())
    }

    /// Runs `body`, during which the run can neither suspend nor be handed over.
    pub async fn work<F: Future>(&self, body: F) -> F::Output {
        let _working = self.working();
        self.drive(pin!(body)).await
    }

    /// Polls `body` with a waker of its own, which the driver tells from the workflow's.
    pub fn drive<F: Future>(&self, mut body: Pin<&mut F>) -> impl Future<Output = F::Output> {
        let routed = Arc::new(BodyWaker { bell: self.replay.bell.clone(), operation: AtomicWaker::new() });
        let waker = Waker::from(routed.clone());
        poll_fn(move |cx| {
            routed.operation.register(cx.waker());
            body.as_mut().poll(&mut Context::from_waker(&waker))
        })
    }

    pub fn submit(&self, outcome: Outcome) {
        self.replay.journal().submit(self.id, outcome, false);
        self.replay.bell.ring_unless_attended();
    }

    /// Submits a result that commits in the step's own transaction.
    pub fn submit_alone(&self, outcome: Outcome) {
        self.replay.journal().submit(self.id, outcome, true);
        self.replay.bell.ring_unless_attended();
    }

    /// Waits until the writes of all that was submitted are over.
    pub async fn written(&self) {
        poll_fn(|cx| {
            let mut journal = self.replay.journal();
            let slot = journal.slot(self.id);
            slot.waker = (slot.unwritten > 0).then(|| cx.waker().clone());
            if slot.unwritten > 0 { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }

    /// Waits for the result's turn, and reads it. One that `read` cannot decode means that the code has changed.
    pub async fn result<T>(&self, read: impl FnOnce(&mut Outcome) -> Result<T, String>) -> T {
        let halt = {
            let mut entry = poll_fn(|cx| self.replay.journal().poll_result(self.id, cx.waker())).await;
            match read(&mut entry.outcome) {
                Ok(value) => return value,
                Err(why) => Halt::Diverged(format!("{}, but its result no longer decodes ({why})", recorded(&entry))),
            }
        };
        self.replay.halt(halt).await
    }
}

impl Drop for Op {
    fn drop(&mut self) {
        self.replay.journal().forget(self.id);
    }
}

impl Drop for Working {
    fn drop(&mut self) {
        self.0.journal().working -= 1;
    }
}
