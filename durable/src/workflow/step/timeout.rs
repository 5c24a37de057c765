//! The limit on one attempt of a step.
//!
//! Only time in which the step could run counts. A body that has been woken and is not polled, as under
//! `buffer_unordered` while the workflow is busy with an earlier item, gets that time back.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::task::unconstrained;

use crate::engine::Settings;
use crate::replay::PollBody;

/// Less than this is not worth another timer, and a busy body would never be out of it.
const NEGLIGIBLE: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Stopwatch {
    woken_at: Mutex<Option<Instant>>,
    task: AtomicWaker,
}

impl Wake for Stopwatch {
    fn wake(self: Arc<Self>) {
        self.woken_at.lock().get_or_insert_with(Instant::now);
        self.task.wake();
    }
}

pub(super) struct Timeout {
    pub limit: Duration,
    stopwatch: Arc<Stopwatch>,
    /// The time that the timer is set for, and what the body has since spent waiting to be polled.
    left: Duration,
    owed: Duration,
    timer: Option<(Instant, BoxFuture<'static, ()>)>,
}

impl Timeout {
    /// It counts from its first poll.
    pub fn new(limit: Duration) -> Self {
        Self { limit, stopwatch: Arc::default(), left: limit, owed: Duration::ZERO, timer: None }
    }

    /// Ready once `body` is, or has had its time.
    pub fn poll(&mut self, settings: &Settings, cx: &mut Context<'_>, body: PollBody<'_>) -> Poll<()> {
        let waker = Waker::from(self.stopwatch.clone());
        loop {
            // The timer must fire though the body has spent the task's budget.
            let arm = || (Instant::now(), unconstrained(settings.clock.sleep(self.left)).boxed());
            let (armed, timer) = self.timer.get_or_insert_with(arm);
            self.owed += self.stopwatch.woken_at.lock().take().map_or(Duration::ZERO, |woken| woken.elapsed());
            self.stopwatch.task.register(cx.waker());
            if body(&mut Context::from_waker(&waker)).is_ready() {
                return Poll::Ready(());
            }
            std::task::ready!(timer.as_mut().poll(cx));
            let overdue = armed.elapsed().saturating_sub(self.left);
            (self.left, self.timer) = (std::mem::take(&mut self.owed).saturating_sub(overdue), None);
            if self.left < NEGLIGIBLE {
                return Poll::Ready(());
            }
        }
    }
}
