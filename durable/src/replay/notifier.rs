//! How a run's task learns that there is something to do, and what.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

/// As a [`Waker`], it wakes the workflow on behalf of one of its operations.
#[derive(Default)]
pub(crate) struct Notifier {
    notified: AtomicBool,
    task: AtomicWaker,
    workflow_woken: AtomicBool,
    /// The driver is at work, and looks at the workflow and the outbox before it waits.
    attended: AtomicBool,
    /// Something other than the driver has woken the workflow.
    foreign_wake: AtomicBool,
    /// Bodies that can go on. They are held back until the workflow is at rest, so that a busy step is never mistaken
    /// for a workflow that wakes itself.
    stirred: Mutex<Vec<(Waker, Arc<BodyWaker>)>>,
}

/// Whose code a thread is polling.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Polling {
    Nothing,
    /// The workflow with the notifier at this address.
    Workflow(usize),
    Body(usize),
}

thread_local! {
    static POLLING: Cell<Polling> = const { Cell::new(Polling::Nothing) };
}

impl Polling {
    pub fn current() -> Self {
        POLLING.get()
    }

    pub fn enter<T>(self, poll: impl FnOnce() -> T) -> T {
        struct Restore(Polling);
        impl Drop for Restore {
            fn drop(&mut self) {
                POLLING.set(self.0);
            }
        }
        let _restore = Restore(POLLING.replace(self));
        poll()
    }
}

impl Notifier {
    pub fn notify(&self) {
        self.notified.store(true, Ordering::SeqCst);
        self.task.wake();
    }

    pub fn poll_notified(&self, cx: &Context<'_>) -> Poll<()> {
        self.task.register(cx.waker());
        if self.notified.swap(false, Ordering::SeqCst) { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Waits until something wakes the workflow itself.
    pub async fn workflow_wake(&self) {
        while !self.workflow_woken.load(Ordering::SeqCst) {
            std::future::poll_fn(|cx| self.poll_notified(cx)).await;
        }
    }

    /// Until the guard is dropped, wakes count as the driver's own. A turn must follow.
    pub fn attend(&self) -> impl Send + '_ {
        struct Attending<'a>(&'a Notifier);
        impl Drop for Attending<'_> {
            fn drop(&mut self) {
                self.0.attended.store(false, Ordering::SeqCst);
            }
        }
        // While the task runs, a notification need not schedule it again.
        self.task.take();
        self.attended.store(true, Ordering::SeqCst);
        Attending(self)
    }

    pub fn take_foreign_wake(&self) -> bool {
        self.foreign_wake.swap(false, Ordering::SeqCst)
    }

    pub(super) fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    pub fn notify_unless_attended(&self) {
        if !self.attended.load(Ordering::SeqCst) {
            self.notify();
        }
    }

    pub fn is_workflow_woken(&self) -> bool {
        self.workflow_woken.load(Ordering::SeqCst)
    }

    pub(super) fn take_workflow_wake(&self) -> bool {
        self.workflow_woken.swap(false, Ordering::SeqCst)
    }

    pub(super) fn take_stirred(&self) -> impl Iterator<Item = Waker> + use<> {
        std::mem::take(&mut *self.stirred.lock()).into_iter().map(|(waker, body)| {
            body.passed_over.store(true, Ordering::SeqCst);
            waker
        })
    }

    /// Whether any body can go on, and whether one of those is a wait.
    pub(super) fn stirring(&self) -> Option<bool> {
        let stirred = self.stirred.lock();
        (!stirred.is_empty()).then(|| stirred.iter().any(|(_, body)| body.is_wait))
    }
}

impl Wake for Notifier {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.workflow_woken.store(true, Ordering::SeqCst);
        self.notify_unless_attended();
    }
}

/// The waker that the workflow is polled with. Operations never keep it, so any clone is held by something else.
pub(super) struct WorkflowWaker(pub Arc<Notifier>);

impl Wake for WorkflowWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let notifier = &self.0;
        if !notifier.attended.load(Ordering::SeqCst) || Polling::current() == Polling::Body(notifier.address()) {
            notifier.foreign_wake.store(true, Ordering::SeqCst);
        }
        notifier.wake_by_ref();
    }
}

/// The waker that an operation's body is polled with.
pub(crate) struct BodyWaker {
    notifier: Arc<Notifier>,
    /// It waits for a timer or the inbox, so whether it can go on decides which of them wins.
    is_wait: bool,
    pub(super) operation: AtomicWaker,
    /// The body has been woken since it was last polled.
    woken: AtomicBool,
    /// And the workflow has had its chance to poll it.
    passed_over: AtomicBool,
}

impl BodyWaker {
    pub(super) fn new(notifier: &Arc<Notifier>, is_wait: bool) -> Arc<Self> {
        Arc::new(Self {
            notifier: notifier.clone(),
            is_wait,
            operation: AtomicWaker::new(),
            woken: true.into(),
            passed_over: false.into(),
        })
    }

    /// Whether the body could go on, but the workflow does not poll it.
    pub fn is_stalled(&self) -> bool {
        self.passed_over.load(Ordering::SeqCst)
    }

    /// Whether to poll the body now. If it can go on and `may_run` is false, it is woken when it may.
    pub(super) fn is_due(self: &Arc<Self>, may_run: bool) -> bool {
        self.passed_over.store(false, Ordering::SeqCst);
        if may_run {
            return self.woken.swap(false, Ordering::SeqCst);
        }
        if self.woken.load(Ordering::SeqCst) {
            self.stir();
        }
        false
    }

    fn stir(self: &Arc<Self>) {
        if let Some(waker) = self.operation.take() {
            self.notifier.stirred.lock().push((waker, self.clone()));
            self.notifier.notify();
        }
    }
}

impl Wake for BodyWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Ordering::SeqCst);
        self.stir();
    }
}
