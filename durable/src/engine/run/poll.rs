//! Polling a workflow's future on Tokio, and replaying it.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::task::AtomicWaker;

use super::{Run, Scope, escapes};
use crate::error::{Error, panic};
use crate::replay::{Halt, Phase, Turn};

/// How long replay waits for a workflow that may be awaiting something of its own, and for one that surely is.
const STRAY_AWAIT: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(5));

/// Why a future has come to its end, or must not be polled again.
pub(in crate::engine) enum Stop<T> {
    Done(T),
    Panicked(Error),
    Halted(Halt),
}

impl<T> From<Result<T, Error>> for Stop<T> {
    fn from(ended: Result<T, Error>) -> Self {
        ended.map_or_else(Self::Panicked, Self::Done)
    }
}

/// Takes `future` as far as it can go now.
pub(super) fn advance<T>(
    scope: &Scope,
    mut future: Pin<&mut (dyn Future<Output = T> + Send)>,
) -> Turn<Result<T, Error>> {
    let turn = scope.run.replay.advance(|cx, phase| {
        let polled = panic::catch(|| {
            scope.enter(|| match phase {
                // Tokio's budget would make a ready future pending at moments that differ on replay.
                Phase::Workflow => {
                    escapes::watch(&scope.run, || pin!(tokio::task::unconstrained(future.as_mut())).poll(cx))
                }
                // Here it is what makes a busy step yield, to its timeout and to other tasks.
                Phase::Bodies => future.as_mut().poll(cx),
            })
        });
        polled.map_or_else(|panic| Poll::Ready(Err(panic)), |polled| polled.map(Ok))
    });
    scope.run.collect_warnings();
    turn
}

/// Waits until Tokio has made the wakes that it has put off for `yield_now` and for a spent budget.
pub(super) async fn settle(run: &Run) {
    #[derive(Default)]
    struct Sentinel(AtomicBool, AtomicWaker);
    impl Wake for Sentinel {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Ordering::SeqCst);
            self.1.wake();
        }
    }
    let _attending = run.replay.notifier.attend();
    let (sentinel, thread) = (Arc::<Sentinel>::default(), std::thread::current().id());
    // Awaiting the yield itself would prove nothing, since it is over at the task's next poll, whatever causes that.
    let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&Waker::from(sentinel.clone())));
    std::future::poll_fn(|cx| {
        sentinel.1.register(cx.waker());
        if sentinel.0.load(Ordering::SeqCst) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    // The thread that makes them has finished once it runs a task again. Of another thread that says nothing.
    if thread != std::thread::current().id() && !run.replay.notifier.is_workflow_woken() {
        tokio::task::yield_now().await;
    }
}

/// Replays `future` for as long as recorded results take it, starting and writing nothing. `None` if it is then
/// still waiting, having called all that is recorded. With `to_its_end`, it is not going to go live, so whatever it
/// awaits of its own is waited for here.
pub(in crate::engine) async fn replay<T>(
    run: &Arc<Run>,
    mut future: Pin<&mut (dyn Future<Output = T> + Send)>,
    to_its_end: bool,
) -> Option<Stop<T>> {
    let (scope, replay) = (Scope::root(run), &run.replay);
    replay.wake_workflow();
    loop {
        let uncalled = || replay.journal().uncalled();
        match advance(&scope, future.as_mut()) {
            Turn::Busy => tokio::task::yield_now().await,
            Turn::Unsettled => settle(run).await,
            Turn::Replayed | Turn::Idle | Turn::Restless => {
                let (diverged, may_wake) = (uncalled(), replay.has_foreign_waker());
                let is_astray = may_wake && !replay.journal().is_awaiting();
                let patience = if is_astray { STRAY_AWAIT.1 } else { STRAY_AWAIT.0 };
                let waits = may_wake && diverged.is_some() || is_astray && to_its_end;
                if waits && Box::pin(tokio::time::timeout(patience, replay.notifier.workflow_wake())).await.is_ok() {
                    continue;
                }
                if is_astray && waits {
                    run.warn_of_foreign_await();
                }
                return diverged.map(|halt| match halt {
                    Halt::Diverged(what) if is_astray => Stop::Halted(Halt::Diverged(format!(
                        "{what}: it awaits something that is not a durable operation"
                    ))),
                    halt => Stop::Halted(halt),
                });
            }
            Turn::Halted(halt @ (Halt::Failed(_) | Halt::ContinueAsNew(_))) => {
                return Some(Stop::Halted(uncalled().unwrap_or(halt)));
            }
            Turn::Halted(halt) => return Some(Stop::Halted(halt)),
            Turn::Done(done) => return Some(uncalled().map_or_else(|| done.into(), Stop::Halted)),
        }
    }
}
