//! Polls a workflow and offers it results.
//!
//! A turn alternates between two phases. In one the workflow's own code runs, on one result at a time, until it is at
//! rest. In the other the bodies of its operations run. So no effect begins before the workflow has seen, and the
//! journal has checked, all that is recorded.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::task::{Context, Poll, Waker};

use parking_lot::{Mutex, MutexGuard};

use super::notifier::{Notifier, Polling, WorkflowWaker};
use super::{Halt, Journal};

/// How many polls one call of [`Replay::advance`] may make before other tasks get the thread.
const POLLS_PER_TURN: usize = 128;

/// A workflow that wakes itself this often in a row is spinning, and is not waited for any longer.
const RESTLESS: u32 = 1024;

pub(crate) struct Replay {
    journal: Mutex<Journal>,
    pub notifier: Arc<Notifier>,
    waker: Arc<WorkflowWaker>,
    bodies_may_run: AtomicBool,
    /// The runtime may still owe the workflow a wake from its last poll, as after `yield_now`.
    unsettled: AtomicBool,
    /// Polls of the workflow's own code since it was last at rest.
    fidgets: AtomicU32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Workflow,
    Bodies,
}

/// Why [`Replay::advance`] returned.
pub(crate) enum Turn<T> {
    Done(T),
    Halted(Halt),
    /// No recorded result was taken. Unrecorded operations wait for [`Journal::go_live`].
    Replayed,
    /// Nothing can happen until a write commits or the run is notified.
    Idle,
    /// There is more to do: yield, and call again.
    Busy,
    /// The workflow may only seem to be at rest: let the runtime deliver the wakes that it has put off, and call again.
    Unsettled,
    /// Like `Idle` for timers, but a step or the workflow keeps waking itself: yield, and call again.
    Restless,
}

impl Replay {
    pub fn new(journal: Journal) -> Arc<Self> {
        let notifier = Arc::<Notifier>::default();
        let replay = Arc::new(Self {
            journal: Mutex::new(journal),
            waker: Arc::new(WorkflowWaker(notifier.clone())),
            notifier,
            bodies_may_run: false.into(),
            unsettled: false.into(),
            fidgets: 0.into(),
        });
        replay.wake_workflow();
        replay
    }

    pub fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock()
    }

    /// Makes the next turn begin with a poll, as a new future needs.
    pub fn wake_workflow(&self) {
        std::task::Wake::wake_by_ref(&self.notifier);
    }

    /// Whether something other than an operation may wake the workflow: a timer, a channel, or just a combinator.
    pub fn has_foreign_waker(&self) -> bool {
        Arc::strong_count(&self.waker) > 1
    }

    /// What an operation keeps in order to wake the task that polls it with `cx`.
    pub(super) fn waker_for(&self, cx: &Context<'_>) -> Waker {
        let is_the_workflows = cx.waker().data() == Arc::as_ptr(&self.waker).cast();
        if is_the_workflows { self.notifier.clone().into() } else { cx.waker().clone() }
    }

    pub(super) fn bodies_may_run(&self) -> bool {
        self.bodies_may_run.load(Ordering::Relaxed)
    }

    /// Until the guard is dropped, no body starts and the run stays in memory.
    pub fn hold(self: &Arc<Self>) -> impl Send + use<> {
        struct Hold(Arc<Replay>);
        impl Drop for Hold {
            fn drop(&mut self) {
                self.0.journal().holds -= 1;
                self.0.notifier.notify();
            }
        }
        self.journal().holds += 1;
        Hold(self.clone())
    }

    /// Stops the run. Never returns, so the code that awaits it goes no further.
    pub async fn halt<T>(&self, halt: Halt) -> T {
        self.stop(halt);
        std::future::pending().await
    }

    pub fn stop(&self, halt: Halt) {
        self.journal().stop(halt);
        self.notifier.notify();
    }

    /// Takes the workflow as far as it can go. `poll` polls it once.
    pub fn advance<T>(&self, poll: impl FnMut(&mut Context<'_>, Phase) -> Poll<T>) -> Turn<T> {
        let attending = self.notifier.attend();
        let turn = Polling::Workflow(self.notifier.address()).enter(|| self.turn(poll));
        self.bodies_may_run.store(false, Ordering::Relaxed);
        drop(attending);
        if !matches!(turn, Turn::Idle) {
            return turn;
        }
        match (self.notifier.is_workflow_woken(), self.notifier.stirring()) {
            (false, None) => Turn::Idle,
            (true, _) if !self.is_restless() => Turn::Busy,
            (_, Some(true)) => Turn::Busy,
            _ => Turn::Restless,
        }
    }

    fn is_restless(&self) -> bool {
        self.fidgets.load(Ordering::Relaxed) >= RESTLESS
    }

    fn turn<T>(&self, mut poll: impl FnMut(&mut Context<'_>, Phase) -> Poll<T>) -> Turn<T> {
        let mut bodies_polled = false;
        for _ in 0..POLLS_PER_TURN {
            let polled = self.notifier.take_workflow_wake().then(|| self.poll_once(&mut poll));
            let mut journal = self.journal();
            if let Some(halt) = journal.take_halt() {
                return Turn::Halted(halt);
            }
            match polled {
                Some(Poll::Ready(output)) => return Turn::Done(output),
                Some(Poll::Pending) if !self.is_restless() => continue,
                _ => self.bodies_may_run.store(false, Ordering::Relaxed),
            }
            if self.unsettled.swap(false, Ordering::Relaxed) && !self.is_restless() {
                return Turn::Unsettled;
            }
            if polled.is_none() {
                self.fidgets.store(0, Ordering::Relaxed);
            }
            // The workflow is at rest, so an offer that is still open was not taken.
            if let Some(taker) = journal.next_offer() {
                drop(journal);
                taker.wake();
                continue;
            }
            if !journal.is_live() {
                return Turn::Replayed;
            }
            let mut bodies = journal.unpark();
            drop(journal);
            // Once a turn, or a body that keeps waking itself would keep its neighbours' results from being written.
            if !std::mem::replace(&mut bodies_polled, true) {
                bodies.extend(self.notifier.take_stirred());
            }
            if bodies.is_empty() {
                return Turn::Idle;
            }
            self.bodies_may_run.store(true, Ordering::Relaxed);
            bodies.into_iter().for_each(Waker::wake);
        }
        Turn::Busy
    }

    fn poll_once<T>(&self, poll: &mut impl FnMut(&mut Context<'_>, Phase) -> Poll<T>) -> Poll<T> {
        let phase = if self.bodies_may_run() { Phase::Bodies } else { Phase::Workflow };
        let polled = poll(&mut Context::from_waker(&self.waker.clone().into()), phase);
        if phase == Phase::Workflow {
            if self.has_foreign_waker() {
                self.unsettled.store(true, Ordering::Relaxed);
            }
            if !self.is_restless() && self.fidgets.fetch_add(1, Ordering::Relaxed) + 1 == RESTLESS {
                self.journal().warn_of_spinning();
            }
        }
        polled
    }
}
