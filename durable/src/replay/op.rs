//! An operation's handle on the journal.

use std::future::{Future, poll_fn};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use super::journal::recorded;
use super::notifier::{BodyWaker, Polling};
use super::outbox::Manner;
use super::{BranchId, Calling, Entry, Halt, OpId, Outcome, Pin as StepPin, Replay};

/// Made when the operation is called. Unless it [`is_recorded`](Self::is_recorded), it gets a permit, does its work
/// and submits an outcome. Either way it ends by awaiting its [`result`](Self::result), the only thing that the
/// workflow may learn from it.
pub(crate) struct Op {
    replay: Arc<Replay>,
    id: OpId,
}

/// Polls a body, and keeps its output. What takes one is compiled once, and not for each of the user's functions.
pub(crate) type PollBody<'a> = &'a mut dyn FnMut(&mut Context<'_>) -> Poll<()>;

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
        self.replay.journal().frame(self.id).place.token
    }

    /// What the operation's idempotency key, or its child's id, derives from.
    pub fn identity(&self) -> i64 {
        self.replay.journal().frame(self.id).identity
    }

    pub fn path(&self) -> Arc<str> {
        self.replay.journal().frame(self.id).place.path.clone()
    }

    /// The branch in which this operation's own calls are made.
    pub fn inner_branch(&self) -> BranchId {
        let mut journal = self.replay.journal();
        let place = &journal.frame(self.id).place;
        place.opened.unwrap_or(place.caller)
    }

    pub fn is_recorded(&self) -> bool {
        self.peek(|_| Some(())).is_some()
    }

    /// Looks at the recorded result without delivering it.
    pub fn peek<T>(&self, look: impl FnOnce(&Outcome) -> Option<T>) -> Option<T> {
        let mut journal = self.replay.journal();
        let frame = journal.frame(self.id);
        frame.result.as_ref().or(frame.kept.as_deref()).and_then(|entry| look(&entry.outcome))
    }

    pub fn notes<T>(&self, look: impl FnOnce(&[Entry]) -> T) -> T {
        look(&self.replay.journal().frame(self.id).notes)
    }

    /// The pin of the step `name`, and whether it is the destination, inclusive or not.
    pub fn directed(&self, name: &str) -> (Option<StepPin>, Option<bool>) {
        let mut journal = self.replay.journal();
        if journal.directives.is_empty() {
            return (None, None);
        }
        let place = journal.frame(self.id).place.clone();
        let destination = journal.directives.destination_at(&place.path, name, place.occurrence);
        (
            journal.directives.pin((&place.path, name, place.occurrence), Some(place.token)).cloned(),
            destination.map(|to| to.inclusive),
        )
    }

    /// Says that the caller has chosen the id of the operation's child.
    pub fn name_child(&self, id: &str) {
        self.replay.journal().name_child(self.id, id);
    }

    /// Ready if the workflow itself is polling the operation. Otherwise the run fails, with the reason.
    fn poll_home(&self) -> Poll<()> {
        let home = self.replay.notifier.address();
        let polling = Polling::current();
        if polling == Polling::Workflow(home) {
            return Poll::Ready(());
        }
        let in_step = polling == Polling::Body(home);
        self.replay.journal().escaped(self.id, if in_step { "inside a step" } else { "in another task" });
        self.replay.notifier.notify();
        // Nothing else would ever end that task.
        assert!(in_step || cfg!(panic = "abort"), "a workflow's operation is awaited outside that workflow's task");
        Poll::Pending
    }

    /// Waits until replay is over, the workflow is at rest, and the run may start work.
    pub async fn permit(&self) {
        poll_fn(|cx| {
            std::task::ready!(self.poll_home());
            self.replay.journal().poll_permit(self.id, self.replay.bodies_may_run(), || self.replay.waker_for(cx))
        })
        .await;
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

    /// Polls `body` apart from the workflow's own code, and with a waker of its own.
    pub fn drive<F: Future>(&self, body: Pin<&mut F>) -> impl Future<Output = F::Output> {
        self.drive_with(self.body_waker(false), body)
    }

    pub fn body_waker(&self, is_wait: bool) -> Arc<BodyWaker> {
        BodyWaker::new(&self.replay.notifier, is_wait)
    }

    pub fn drive_with<F: Future>(
        &self,
        routed: Arc<BodyWaker>,
        mut body: Pin<&mut F>,
    ) -> impl Future<Output = F::Output> {
        poll_fn(move |cx| {
            let mut output = None;
            let _ = self.poll_body(&routed, cx, &mut |cx| body.as_mut().poll(cx).map(|done| output = Some(done)));
            output.map_or(Poll::Pending, Poll::Ready)
        })
    }

    /// One poll of [`drive_with`](Self::drive_with).
    pub fn poll_body(&self, routed: &Arc<BodyWaker>, cx: &Context<'_>, body: PollBody<'_>) -> Poll<()> {
        std::task::ready!(self.poll_home());
        routed.operation.register(&self.replay.waker_for(cx));
        if !routed.is_due(self.replay.bodies_may_run()) {
            return Poll::Pending;
        }
        let polled = Polling::Body(self.replay.notifier.address())
            .enter(|| body(&mut Context::from_waker(&routed.clone().into())));
        if polled.is_ready() {
            routed.operation.take();
        }
        polled
    }

    /// Awaits `call`, which uses the database, submits an outcome and awaits the result. If a failover may have undone
    /// some of that, it is made again.
    pub async fn through_failovers<F: Future>(&self, mut call: impl FnMut() -> F) -> F::Output {
        loop {
            let mut call = pin!(call());
            let once = poll_fn(|cx| {
                let must_restart = self.replay.journal().must_restart(self.id, || self.replay.waker_for(cx));
                if must_restart { Poll::Ready(None) } else { call.as_mut().poll(cx).map(Some) }
            });
            if let Some(output) = once.await {
                return output;
            }
        }
    }

    pub fn submit(&self, outcome: Outcome) {
        self.replay.journal().submit(self.id, outcome, Manner::Plain);
        self.replay.notifier.notify_unless_attended();
    }

    /// Submits a result that commits in the step's own transaction.
    pub fn submit_alone(&self, outcome: Outcome) {
        self.replay.journal().submit(self.id, outcome, Manner::Alone);
        self.replay.notifier.notify_unless_attended();
    }

    /// Submits a note that must have committed before any step starts.
    pub fn submit_ahead(&self, note: Outcome) {
        self.replay.journal().submit(self.id, note, Manner::Ahead);
        self.replay.notifier.notify_unless_attended();
    }

    /// Waits until the writes of all that was submitted are over.
    pub async fn written(&self) {
        poll_fn(|cx| {
            std::task::ready!(self.poll_home());
            let mut journal = self.replay.journal();
            let frame = journal.frame(self.id);
            frame.waker = (frame.unwritten > 0).then(|| self.replay.waker_for(cx));
            if frame.unwritten > 0 { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }

    /// Waits for the result's turn, and reads it. One that `read` cannot decode means that the code has changed.
    pub async fn result<T>(&self, read: impl FnOnce(&mut Outcome) -> Result<T, String>) -> T {
        let mut entry = poll_fn(|cx| self.poll_result(cx, std::any::type_name::<T>())).await;
        let why = match read(&mut entry.outcome) {
            Ok(value) => return value,
            Err(why) => why,
        };
        self.halt_on_misfit(entry, &why);
        std::future::pending().await
    }

    fn poll_result(&self, cx: &Context<'_>, type_name: &str) -> Poll<Entry> {
        std::task::ready!(self.poll_home());
        let mut journal = self.replay.journal();
        let mut entry = std::task::ready!(journal.poll_result(self.id, || self.replay.waker_for(cx)));
        journal.notes_steps_ahead |= has_hash_order(type_name);
        entry.outcome.mark_errors(entry.token);
        Poll::Ready(entry)
    }

    fn halt_on_misfit(&self, entry: Entry, why: &str) {
        self.replay.stop(Halt::Diverged(format!("{}, but its result no longer decodes ({why})", recorded(&entry))));
    }

    /// Ends a branch at once, with `outcome` unless one is recorded.
    pub async fn close_branch(&self, outcome: Outcome) {
        poll_fn(|_| self.poll_home()).await;
        self.replay.journal().close_branch(self.id, outcome);
    }
}

impl Replay {
    /// Whether this thread is in the workflow's code or in one of its bodies, rather than dropping the whole run.
    pub fn is_being_polled(&self) -> bool {
        matches!(Polling::current(), Polling::Workflow(home) | Polling::Body(home) if home == self.notifier.address())
    }
}

fn has_hash_order(name: &str) -> bool {
    name.as_bytes().contains(&b'H') && (name.contains("HashMap<") || name.contains("HashSet<"))
}

impl Drop for Op {
    fn drop(&mut self) {
        let by_the_workflow = Polling::current() == Polling::Workflow(self.replay.notifier.address());
        self.replay.journal().forget(self.id, by_the_workflow);
    }
}

impl Drop for Working {
    fn drop(&mut self) {
        self.0.journal().working -= 1;
    }
}
