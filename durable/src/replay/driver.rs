//! Polls a workflow and offers it results.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::{Mutex, MutexGuard};

use super::bell::Bell;
use super::{Halt, Journal};

/// How many polls one call of [`Replay::advance`] may make before other tasks get the thread.
const POLLS_PER_TURN: usize = 128;

pub(crate) struct Replay {
    journal: Mutex<Journal>,
    pub bell: Arc<Bell>,
}

/// Why [`Replay::advance`] returned.
pub(crate) enum Turn<T> {
    Done(T),
    Halted(Halt),
    /// No recorded result was taken. Unrecorded operations wait for [`Journal::go_live`].
    Replayed,
    /// Nothing can happen until a write commits or the bell rings.
    Idle,
    /// There is more to do: yield, and call again.
    Busy,
}

impl Replay {
    pub fn new(journal: Journal) -> Arc<Self> {
        let replay = Arc::new(Self { journal: Mutex::new(journal), bell: Arc::default() });
        replay.wake_workflow();
        replay
    }

    pub fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock()
    }

    /// Makes the next turn begin with a poll, as a new future needs.
    pub fn wake_workflow(&self) {
        std::task::Wake::wake_by_ref(&self.bell);
    }

    /// Until the guard is dropped, no body starts and the run stays in memory.
    pub fn hold(self: &Arc<Self>) -> impl Send + use<> {
        struct Hold(Arc<Replay>);
        impl Drop for Hold {
            fn drop(&mut self) {
                self.0.journal().holds -= 1;
                self.0.bell.ring();
            }
        }
        self.journal().holds += 1;
        Hold(self.clone())
    }

    /// Stops the run. Never returns, so the code that awaits it goes no further.
    pub async fn halt<T>(&self, halt: Halt) -> T {
        self.journal().stop(halt);
        self.bell.ring();
        std::future::pending().await
    }

    /// Takes the workflow as far as it can go. `poll` polls it once.
    pub fn advance<T>(&self, poll: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Turn<T> {
        self.bell.begin_turn();
        let turn = self.turn(poll);
        self.bell.end_turn();
        match turn {
            Turn::Idle if !self.bell.is_quiet() => Turn::Busy,
            turn => turn,
        }
    }

    fn turn<T>(&self, mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>) -> Turn<T> {
        let waker = Waker::from(self.bell.clone());
        let mut cx = Context::from_waker(&waker);
        let mut bodies_polled = false;
        for _ in 0..POLLS_PER_TURN {
            let polled = if self.bell.take_workflow_wake() { Some(poll(&mut cx)) } else { None };
            let mut journal = self.journal();
            if let Some(halt) = journal.take_halt() {
                return Turn::Halted(halt);
            }
            match polled {
                Some(Poll::Ready(output)) => return Turn::Done(output),
                Some(Poll::Pending) => continue,
                None => {}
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
                bodies.append(&mut self.bell.take_stirred());
            }
            if bodies.is_empty() {
                return Turn::Idle;
            }
            bodies.into_iter().for_each(Waker::wake);
        }
        Turn::Busy
    }
}
