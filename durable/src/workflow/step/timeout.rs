//! The limit on one attempt of a step.
//!
//! Only time in which the step could run counts. A body that has been woken and is not polled, as under
//! `buffer_unordered` while the workflow is busy with an earlier item, gets that time back.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::task::unconstrained;

use crate::engine::Settings;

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

/// The output of `body`, unless it has had `limit` to run in.
pub(super) async fn within<F: Future>(
    settings: &Settings,
    limit: Duration,
    mut body: Pin<&mut F>,
) -> Option<F::Output> {
    let stopwatch = Arc::<Stopwatch>::default();
    let waker = Waker::from(stopwatch.clone());
    let (mut left, mut owed) = (limit, Duration::ZERO);
    loop {
        // The timer must fire though the body has spent the task's budget.
        let (armed, mut timer) = (Instant::now(), pin!(unconstrained(settings.clock.sleep(left))));
        let race = std::future::poll_fn(|cx| {
            owed += stopwatch.woken_at.lock().take().map_or(Duration::ZERO, |woken| woken.elapsed());
            stopwatch.task.register(cx.waker());
            match body.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => Poll::Ready(Some(output)),
                Poll::Pending => timer.as_mut().poll(cx).map(|()| None),
            }
        });
        if let Some(output) = race.await {
            return Some(output);
        }
        let overdue = armed.elapsed().saturating_sub(left);
        left = std::mem::take(&mut owed).saturating_sub(overdue);
        if left < NEGLIGIBLE {
            return None;
        }
    }
}
