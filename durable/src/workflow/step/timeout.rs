//! The limits on one attempt of a step: on all of it, and on the time between its reports of progress.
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
use crate::engine::run::Attempt;
use crate::model::time::between;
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
    limit: Duration,
    /// Whose reports set it going again.
    renewed_by: Option<Arc<Attempt>>,
    /// The other limit, if there are two.
    inner: Option<Box<Self>>,
    stopwatch: Arc<Stopwatch>,
    /// The time that the timer is set for, and what the body has since spent waiting to be polled.
    left: Duration,
    owed: Duration,
    timer: Option<(Instant, BoxFuture<'static, ()>)>,
}

impl Timeout {
    /// `None` if there is neither limit. They count from the first poll.
    pub fn new(whole: Option<Duration>, stall: Option<Duration>, attempt: Option<&Arc<Attempt>>) -> Option<Box<Self>> {
        let of = |limit, renewed_by, inner| {
            let (stopwatch, owed) = Default::default();
            Box::new(Self { limit, renewed_by, inner, stopwatch, left: limit, owed, timer: None })
        };
        let stall = stall.map(|limit| of(limit, attempt.cloned(), None));
        match whole {
            Some(limit) => Some(of(limit, None, stall)),
            None => stall,
        }
    }

    /// What has befallen the step, once it has had its time.
    pub fn complaint(&self) -> String {
        let limit = humantime::format_duration(self.limit);
        match (&self.inner, &self.renewed_by) {
            (Some(inner), _) if inner.timer.is_none() => inner.complaint(),
            (_, Some(_)) => format!("stalled: it reported no progress for {limit}"),
            (_, None) => format!("timed out after {limit}"),
        }
    }

    /// What is left of the limit since the last report.
    fn renewal(&self, settings: &Settings) -> Duration {
        let reported_at = self.renewed_by.as_ref().and_then(|attempt| *attempt.reported_at.lock());
        reported_at.map_or(Duration::ZERO, |at| self.limit.saturating_sub(between(at, settings.clock.now())))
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
            let own = &mut Context::from_waker(&waker);
            let polled = match &mut self.inner {
                Some(inner) => inner.poll(settings, own, body),
                None => body(own),
            };
            if polled.is_ready() {
                return Poll::Ready(());
            }
            std::task::ready!(timer.as_mut().poll(cx));
            let overdue = armed.elapsed().saturating_sub(self.left);
            let owed = std::mem::take(&mut self.owed).saturating_sub(overdue);
            (self.left, self.timer) = (owed.max(self.renewal(settings)), None);
            if self.left < NEGLIGIBLE {
                return Poll::Ready(());
            }
        }
    }
}
