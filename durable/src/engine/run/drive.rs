//! The loop around the replay driver: it writes what the run submits, reads its mail, fires its timers, and decides
//! when the run leaves memory.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::BoxFuture;
use tracing::Span;

use super::{Run, Scope, commit};
use crate::error::{Error, panic};
use crate::model::time::{after, between};
use crate::model::{Cause, RunKey};
use crate::replay::{Halt, OpId, Turn, Write};
use crate::store::endings::Park;
use crate::store::inbox::{self, Page};
use crate::store::writer::{MAX_BYTES, MAX_ROWS, Refused};
use crate::store::{StoreResult, entries, persist};

/// How long replay waits for a workflow that has uncalled entries to wake up, in case it awaits something of its own.
const STRAY_AWAIT: Duration = Duration::from_secs(1);

/// What each operation adds to the time that an idle run stays, so that replays cannot add up to quadratic time.
const LINGER_PER_OPERATION: Duration = Duration::from_micros(200);

/// Why a future is no longer polled.
pub(super) enum Exit<T> {
    Done(T),
    Halted(Halt),
    Left(Leave),
}

/// Why a run leaves memory without having ended.
pub(super) enum Leave {
    Park(Box<Park>),
    DeadlinePassed,
    Lost,
}

pub(super) struct Driver {
    pub run: Arc<Run>,
    pub span: Span,
    source: Option<RunKey>,
    expiry: Option<Duration>,
    pub deadline: Option<SystemTime>,
    write: Option<BoxFuture<'static, Result<Write, Refused>>>,
    read: Option<(SystemTime, BoxFuture<'static, StoreResult<Page>>)>,
    idle_since: Option<Instant>,
}

/// Polls `future` once, as the workflow's own code.
pub(super) fn poll_workflow<T>(
    scope: &Scope,
    future: Pin<&mut (dyn Future<Output = T> + Send)>,
    cx: &mut Context<'_>,
) -> Poll<Result<T, Error>> {
    // Tokio's budget would make a ready future pending at moments that differ on replay.
    let mut future = tokio::task::unconstrained(future);
    match panic::catch(|| scope.enter(|| Pin::new(&mut future).poll(cx))) {
        Ok(polled) => polled.map(Ok),
        Err(error) => Poll::Ready(Err(error)),
    }
}

/// Replays `future` for as long as recorded results take it, starting and writing nothing. `None` if it is then
/// still waiting, having called all that is recorded.
pub(super) async fn replay<T>(
    run: &Arc<Run>,
    mut future: Pin<&mut (dyn Future<Output = T> + Send)>,
) -> Option<Exit<T>> {
    let scope = Scope::root(run);
    run.replay.wake_workflow();
    loop {
        let turn = run.replay.advance(|cx| poll_workflow(&scope, future.as_mut(), cx));
        let uncalled = || run.replay.journal().uncalled();
        return match turn {
            Turn::Busy => {
                tokio::task::yield_now().await;
                continue;
            }
            Turn::Replayed | Turn::Idle => {
                let diverged = uncalled()?;
                if Box::pin(tokio::time::timeout(STRAY_AWAIT, run.replay.bell.workflow_wake())).await.is_ok() {
                    continue;
                }
                Some(Exit::Halted(diverged))
            }
            Turn::Halted(diverged @ Halt::Diverged(_)) => Some(Exit::Halted(diverged)),
            Turn::Halted(halt) => Some(Exit::Halted(uncalled().unwrap_or(halt))),
            Turn::Done(done) => Some(uncalled().map_or_else(|| ended(done), Exit::Halted)),
        };
    }
}

fn ended<T>(done: Result<T, Error>) -> Exit<T> {
    done.map_or_else(|panic| Exit::Halted(Halt::Failed(Box::new(Cause::new(panic)))), Exit::Done)
}

impl Driver {
    pub fn new(run: &Arc<Run>, span: Span, source: Option<RunKey>, expiry: Option<Duration>) -> Self {
        let deadline = run.facts.deadline;
        Self { run: run.clone(), span, source, expiry, deadline, write: None, read: None, idle_since: None }
    }

    /// Replays `future`, and then runs it live.
    pub async fn drive<T>(&mut self, mut future: Pin<&mut (dyn Future<Output = T> + Send)>) -> Exit<T> {
        if !self.run.replay.journal().is_live() {
            let replayed =
                Box::pin(tracing::Instrument::instrument(replay(&self.run, future.as_mut()), self.span.clone())).await;
            // The journal of a run that has diverged stays as it is.
            if !matches!(replayed, Some(Exit::Halted(Halt::Diverged(_))))
                && let Err(leave) = Box::pin(self.go_live()).await
            {
                return Exit::Left(leave);
            }
            if let Some(exit) = replayed {
                return exit;
            }
        }
        let scope = Scope::root(&self.run);
        self.run.replay.wake_workflow();
        loop {
            if self.deadline.is_some_and(|deadline| deadline <= self.run.now()) {
                return Exit::Left(Leave::DeadlinePassed);
            }
            let open = self.set_gate();
            let turn = self.span.in_scope(|| self.run.replay.advance(|cx| poll_workflow(&scope, future.as_mut(), cx)));
            let busy = match turn {
                Turn::Done(done) => return ended(done),
                Turn::Halted(halt) => return Exit::Halted(halt),
                Turn::Busy => true,
                Turn::Idle | Turn::Replayed => false,
            };
            self.start_write();
            let pause = match self.tend_waits(open, busy) {
                Ok(pause) => pause,
                Err(park) => return Exit::Left(Leave::Park(park)),
            };
            if let Err(exit) = self.next_event(if busy { Some(Duration::ZERO) } else { pause }).await {
                return exit;
            }
        }
    }

    /// Ends replay. A re-run first stores which old results it has kept.
    pub async fn go_live(&mut self) -> Result<(), Leave> {
        let (run, fence) = (&self.run, self.run.facts.fence);
        let reuse = run.replay.journal().take_reuse();
        if let Some((reuse, source)) = reuse.zip(self.source) {
            let markers = run.replay.journal().take_markers();
            let directives = run.replay.journal().directives.clone();
            let adopt = || entries::adopt(&run.core().db, fence, source, &reuse.adopted, &markers, &directives);
            match persist("keep the reused results", adopt).await {
                Ok(true) => {}
                // The old run has changed since it was read: begin again.
                Ok(false) => return Err(Leave::Park(Box::new(Park::release(fence)))),
                Err(error) if error.is_fenced() => return Err(Leave::Lost),
                Err(error) => return Err(Leave::Park(Box::new(Park::pause(fence, &error.to_string(), None)))),
            }
        }
        run.replay.journal().go_live();
        Ok(())
    }

    /// Commits what operations have submitted, whether or not anyone still awaits it.
    pub async fn flush<T>(&mut self) -> Result<(), Exit<T>> {
        self.read = None;
        self.start_write();
        while let Some(write) = self.write.take() {
            self.written(write.await)?;
            self.start_write();
        }
        Ok(())
    }

    fn is_winding_down(&self) -> bool {
        self.run.core().lease.is_retiring() || self.run.extras.lock().arrived.is_some()
    }

    fn set_gate(&self) -> bool {
        let open = self.run.core().lease.covers(self.run.facts.fence) && !self.is_winding_down();
        self.run.replay.journal().set_gate(open);
        open
    }

    fn start_write(&mut self) {
        if self.write.is_none() {
            #[cfg(feature = "testing")]
            if let Some(rig) = self.run.settings.rig.clone().filter(|rig| rig.is_counting()) {
                let (run, one) = (self.run.clone(), self.run.replay.journal().take_unwritten(1, MAX_BYTES));
                self.write = one.map(|one| {
                    Box::pin(async move { rig.count(&run, commit::start(run.clone(), one).await?).await }) as _
                });
                return;
            }
            let unwritten = self.run.replay.journal().take_unwritten(MAX_ROWS, MAX_BYTES);
            self.write = unwritten.map(|unwritten| commit::start(self.run.clone(), unwritten));
        }
    }

    fn written<T>(&mut self, written: Result<Write, Refused>) -> Result<(), Exit<T>> {
        let written = written.map_err(|refused| match refused {
            Refused::Fenced | Refused::ShutDown => Exit::Left(Leave::Lost),
            Refused::Rejected(error) => {
                self.run.replay.journal().discard_unwritten();
                Exit::Halted(Halt::Failed(Box::new(Cause::msg(format!("a checkpoint cannot be stored: {error}")))))
            }
        })?;
        *self.run.confirmed.lock() = Instant::now();
        let mut journal = self.run.replay.journal();
        let mut entries = written.entries.into_iter();
        let mut tell = |op: Option<OpId>| {
            let entry = entries.next();
            journal.written(op?, entry)
        };
        let wakers: Vec<Waker> = written.ops.into_iter().filter_map(&mut tell).collect();
        drop(journal);
        wakers.into_iter().for_each(Waker::wake);
        Ok(())
    }

    /// Starts a read or fires a timer if one is due. Returns how long nothing more will be, or how to leave.
    fn tend_waits(&mut self, open: bool, busy: bool) -> Result<Option<Duration>, Box<Park>> {
        let (run, fence) = (self.run.clone(), self.run.facts.fence);
        let (working, parked, calls) = {
            let journal = run.replay.journal();
            (journal.is_at_work(), journal.has_parked() && journal.directives.destination.is_some(), journal.calls())
        };
        let at_rest = !working && !busy && self.write.is_none();
        if at_rest && self.is_winding_down() {
            let arrived = run.extras.lock().arrived.take();
            return Err(Box::new(arrived.map_or(Park::release(fence), |at| Park::pause(fence, &at.0, at.1))));
        }
        self.idle_since = at_rest.then(|| self.idle_since.unwrap_or_else(Instant::now));
        let to_deadline = self.deadline.map(|deadline| between(run.now(), deadline));

        let mut waits = run.waits.lock();
        if let Some(waits) = waits.as_mut().filter(|_| !busy) {
            waits.fired = None;
        }
        let Some(waits) = waits.as_mut().filter(|waits| !waits.is_empty()) else {
            if at_rest && open && parked {
                let reason = "the destination was not reached without the branches that are held back";
                return Err(Box::new(Park::pause(fence, reason, None)));
            }
            return Ok(to_deadline);
        };
        let now = run.now();
        if let Some(due) = waits.next_timer().filter(|&due| due <= now && !busy)
            && waits.mailbox.has_caught_up_to(due)
        {
            waits.fire_next_timer().into_iter().for_each(Waker::wake);
            return Ok(Some(Duration::ZERO));
        }
        if waits.fired.or(waits.next_timer()).is_none_or(|due| due > now) && waits.mailbox.wake_deferred() {
            return Ok(Some(Duration::ZERO));
        }
        if self.read.is_none() && waits.mailbox.wants_reading() {
            let (db, after) = (run.core().db.clone(), waits.mailbox.begin_reading());
            let read = async move { persist("read a run's inbox", || inbox::read(&db, fence.key, after)).await };
            self.read = Some((now, Box::pin(read)));
        }

        let to_timer = waits.next_timer().filter(|&due| due > now).map(|due| between(now, due));
        let linger = run.settings.suspend_after.saturating_add(LINGER_PER_OPERATION * calls);
        let listening = waits.mailbox.is_awaited();
        let to_suspension = match self.idle_since.filter(|_| open && self.read.is_none()) {
            None => None,
            Some(since) if listening && run.core().residents.is_crowded() => {
                Some((LINGER_PER_OPERATION * (calls - 1)).saturating_sub(since.elapsed()))
            }
            Some(since) if listening => Some(linger.saturating_sub(since.elapsed())),
            Some(_) => to_timer.filter(|&to_timer| to_timer > linger).map(|_| Duration::ZERO),
        };
        if to_suspension == Some(Duration::ZERO) {
            let expires_at = self.expiry.filter(|_| waits.can_be_abandoned()).map(|expiry| after(now, expiry));
            let heard = listening.then_some(waits.mailbox.upto);
            return Err(Box::new(Park::suspend(fence, waits.next_timer(), expires_at, heard, waits.shown())));
        }
        Ok([to_deadline, to_timer, to_suspension].into_iter().flatten().min())
    }

    /// Waits for a commit, a page of mail, the bell or the end of `pause`.
    async fn next_event<T>(&mut self, pause: Option<Duration>) -> Result<(), Exit<T>> {
        let mut timer: Option<BoxFuture<'static, ()>> = pause.map(|pause| match pause {
            Duration::ZERO => Box::pin(tokio::task::yield_now()) as _,
            // In steps, since the clock may be corrected meanwhile.
            pause => Box::pin(tokio::time::sleep(pause.min(Duration::from_secs(10)))) as _,
        });
        std::future::poll_fn(|cx| {
            if let Some(Poll::Ready(written)) = self.write.as_mut().map(|write| write.as_mut().poll(cx)) {
                self.write = None;
                return Poll::Ready(self.written(written));
            }
            if let Some((began, Poll::Ready(page))) =
                self.read.as_mut().map(|(began, read)| (*began, read.as_mut().poll(cx)))
            {
                self.read = None;
                return Poll::Ready(self.file(page, began));
            }
            if timer.as_mut().is_some_and(|timer| timer.as_mut().poll(cx).is_ready()) {
                return Poll::Ready(Ok(()));
            }
            // A busy run must yield, however often its bell rings.
            if pause == Some(Duration::ZERO) { Poll::Pending } else { self.run.replay.bell.poll_rung(cx).map(Ok) }
        })
        .await
    }

    fn file<T>(&self, page: StoreResult<Page>, began: SystemTime) -> Result<(), Exit<T>> {
        let unreadable = |error| Park::pause(self.run.facts.fence, &format!("its inbox cannot be read: {error}"), None);
        let page = page.map_err(|error| Exit::Left(Leave::Park(Box::new(unreadable(error)))))?;
        let wakers = self.run.waits().mailbox.file(page, began);
        wakers.into_iter().for_each(Waker::wake);
        Ok(())
    }
}
