//! How a run's task learns that there is something to do, and what.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

/// As a [`Waker`], it is the one that the workflow is polled with.
#[derive(Default)]
pub(crate) struct Bell {
    rung: AtomicBool,
    task: AtomicWaker,
    workflow_woken: AtomicBool,
    /// The driver is in a turn, and looks at the workflow and the outbox before it waits.
    attended: AtomicBool,
    /// The wakers of operations whose bodies can go on. They are held back until the workflow is at rest, so that
    /// a busy step is never mistaken for a workflow that wakes itself.
    stirred: Mutex<Vec<Waker>>,
}

impl Bell {
    pub fn ring(&self) {
        self.rung.store(true, Ordering::SeqCst);
        self.task.wake();
    }

    pub fn poll_rung(&self, cx: &Context<'_>) -> Poll<()> {
        self.task.register(cx.waker());
        if self.rung.swap(false, Ordering::SeqCst) { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Waits until something wakes the workflow itself.
    pub async fn workflow_wake(&self) {
        while !self.workflow_woken.load(Ordering::SeqCst) {
            std::future::poll_fn(|cx| self.poll_rung(cx)).await;
        }
    }

    /// While the task runs, a ring need not schedule it again.
    pub(super) fn begin_turn(&self) {
        self.task.take();
        self.attended.store(true, Ordering::SeqCst);
    }

    pub(super) fn end_turn(&self) {
        self.attended.store(false, Ordering::SeqCst);
    }

    pub(super) fn ring_unless_attended(&self) {
        if !self.attended.load(Ordering::SeqCst) {
            self.ring();
        }
    }

    pub(super) fn take_workflow_wake(&self) -> bool {
        self.workflow_woken.swap(false, Ordering::SeqCst)
    }

    pub(super) fn take_stirred(&self) -> Vec<Waker> {
        std::mem::take(&mut self.stirred.lock())
    }

    pub(super) fn is_quiet(&self) -> bool {
        !self.workflow_woken.load(Ordering::SeqCst) && self.stirred.lock().is_empty()
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.workflow_woken.store(true, Ordering::SeqCst);
        self.ring_unless_attended();
    }
}

/// The waker that an operation's body is polled with.
pub(super) struct BodyWaker {
    pub bell: Arc<Bell>,
    pub operation: AtomicWaker,
}

impl Wake for BodyWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if let Some(waker) = self.operation.take() {
            self.bell.stirred.lock().push(waker);
            self.bell.ring();
        }
    }
}
