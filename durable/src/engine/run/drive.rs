//! The loop around the replay driver: it writes what the run submits, reads its mail, fires its timers, and decides
//! when the run leaves memory.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::BoxFuture;
use tracing::Span;

use super::poll::{self, Stop};
use super::post::{self, Delivery};
use super::{Run, Scope, commit};
use crate::engine::memory::Allowance;
use crate::model::time::{after, between};
use crate::model::{Cause, RunKey};
use crate::replay::{Halt, Turn, Write};
use crate::store::endings::Park;
use crate::store::writer::{MAX_BYTES, MAX_ROWS, Refused};
use crate::store::{StoreResult, entries, persist};

/// What each operation adds to the time that an idle run stays, so that replays cannot add up to quadratic time.
const LINGER_PER_OPERATION: Duration = Duration::from_micros(200);

/// Why a future is no longer polled.
pub(super) enum Exit<T> {
    Stopped(Stop<T>),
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
    read: Option<BoxFuture<'static, StoreResult<Delivery>>>,
    /// What its journal counts against until it has been replayed, or a message until it has been recorded.
    pub room: Option<Allowance>,
    idle_since: Option<Instant>,
    /// When the last request was sent that has shown the run to be this executor's, and when the present write was.
    proven_at: Instant,
    write_sent_at: Instant,
}

impl Driver {
    pub fn new(
        run: &Arc<Run>,
        span: Span,
        source: Option<RunKey>,
        expiry: Option<Duration>,
        room: Allowance,
        proven_at: Instant,
    ) -> Self {
        let (deadline, room) = (run.facts.deadline, Some(room));
        Self {
            run: run.clone(),
            span,
            source,
            expiry,
            deadline,
            write: None,
            read: None,
            room,
            idle_since: None,
            proven_at,
            write_sent_at: proven_at,
        }
    }

    /// Replays `future`, and then runs it live.
    pub async fn drive<T>(&mut self, mut future: Pin<&mut (dyn Future<Output = T> + Send)>) -> Exit<T> {
        if !self.run.replay.journal().is_live() {
            let replay = poll::replay(&self.run, future.as_mut(), false);
            let replayed = Box::pin(tracing::Instrument::instrument(replay, self.span.clone())).await;
            if self.run.replay.journal().end_probe() {
                return Box::pin(self.begin_again()).await;
            }
            // The journal of a run that does not match its code stays as it is.
            if !matches!(replayed, Some(Stop::Halted(Halt::Diverged(_) | Halt::Stuck(_))))
                && let Err(leave) = Box::pin(self.go_live()).await
            {
                return Exit::Left(leave);
            }
            if let Some(stop) = replayed {
                return Exit::Stopped(stop);
            }
        }
        let (run, scope) = (self.run.clone(), Scope::root(&self.run));
        run.replay.wake_workflow();
        self.room = None;
        loop {
            if self.deadline.is_some_and(|deadline| deadline <= run.now()) {
                return Exit::Left(Leave::DeadlinePassed);
            }
            let covered_since = run.core().lease.covers(run.facts.fence);
            // While the lease had lapsed, news of a cancel or a failover may have been held up too.
            let is_unproven =
                covered_since.is_some_and(|since| since > self.proven_at || run.doubts_the_server.load(SeqCst));
            let open = covered_since.is_some() && !is_unproven && !self.is_winding_down();
            run.replay.journal().set_gate(open);
            let (busy, mut restless) = match self.span.in_scope(|| poll::advance(&scope, future.as_mut())) {
                Turn::Done(done) => return Exit::Stopped(done.into()),
                Turn::Halted(halt) => return Exit::Stopped(Stop::Halted(halt)),
                Turn::Unsettled => {
                    Box::pin(poll::settle(&run)).await;
                    continue;
                }
                Turn::Busy => (true, true),
                Turn::Restless => (false, true),
                Turn::Idle | Turn::Replayed => (false, false),
            };
            if !tokio::task::coop::has_budget_remaining() {
                Box::pin(poll::settle(&run)).await;
                restless = true;
            }
            // A retry that ends in another round need not have written its copies.
            if !(busy && run.replay.journal().has_only_copies()) {
                self.start_write();
            }
            if is_unproven && self.write.is_none() {
                self.proven_at = Instant::now();
                match Box::pin(run.confirm()).await {
                    Ok(()) => continue,
                    Err(_) => return Exit::Left(Leave::Lost),
                }
            }
            let pause = match self.tend_waits(open, busy) {
                Ok(pause) => pause,
                Err(park) => return Exit::Left(Leave::Park(park)),
            };
            if let Err(exit) = self.next_event(if restless { Some(Duration::ZERO) } else { pause }).await {
                return exit;
            }
        }
    }

    /// Ends replay. A re-run first stores which old results it has kept.
    pub async fn go_live(&mut self) -> Result<(), Leave> {
        let (run, fence) = (&self.run, self.run.fence());
        let reuse = run.replay.journal().take_reuse();
        if let Some((reuse, source)) = reuse.zip(self.source) {
            let markers = run.replay.journal().take_markers();
            let directives = run.replay.journal().directives.clone();
            let adopt = || entries::adopt(&run.core().db, fence, source, &reuse.adopted, &markers, &directives);
            match persist("keep the reused results", adopt).await {
                Ok(true) => {
                    let seqs = reuse.adopted.iter().map(|entry| entry.seq).chain(markers.iter().map(|entry| entry.seq));
                    run.basis.lock().reached = seqs.max().unwrap_or(0);
                }
                // The old run has changed since it was read: begin again.
                Ok(false) => return Err(Leave::Park(Box::new(Park::release(fence)))),
                Err(error) if error.is_fenced() => return Err(Leave::Lost),
                Err(error) => return Err(Leave::Park(Box::new(Park::pause(fence, &error.to_string(), None)))),
            }
        }
        run.replay.journal().go_live();
        Ok(())
    }

    async fn begin_again<T>(&mut self) -> Exit<T> {
        self.run.replay.journal().go_live();
        let released = Exit::Left(Leave::Park(Box::new(Park::release(self.run.fence()))));
        self.flush().await.err().unwrap_or(released)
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
            if let Some(unwritten) = unwritten {
                (self.write, self.write_sent_at) = (Some(commit::start(self.run.clone(), unwritten)), Instant::now());
            }
        }
    }

    fn written<T>(&mut self, written: Result<Write, Refused>) -> Result<(), Exit<T>> {
        let written = written.map_err(|refused| match refused {
            Refused::Fenced | Refused::OtherServer(_) | Refused::ShutDown => Exit::Left(Leave::Lost),
            Refused::Rejected(error) => {
                self.run.replay.journal().discard_unwritten();
                let cause = Cause::msg(format!("a checkpoint cannot be stored: {error}"));
                Exit::Stopped(Stop::Halted(Halt::Failed(Box::new(cause))))
            }
        })?;
        *self.run.confirmed.lock() = Instant::now();
        self.proven_at = self.write_sent_at;
        written.entries.last().inspect(|entry| self.run.basis.lock().reached = entry.seq);
        let wakers = self.run.replay.journal().written(written);
        let _attending = self.run.replay.bell.attend();
        wakers.into_iter().for_each(Waker::wake);
        Ok(())
    }

    /// Starts a read or fires a timer if one is due. Returns how long nothing more will be, or how to leave.
    fn tend_waits(&mut self, open: bool, busy: bool) -> Result<Option<Duration>, Box<Park>> {
        let (run, fence) = (self.run.clone(), self.run.fence());
        let mut journal = run.replay.journal();
        let patience = journal.retrial().and_then(|retrial| retrial.patience());
        let (working, calls, mail_under_way) = (journal.is_at_work(), journal.calls(), journal.has_mail_under_way());
        let parked = journal.has_parked() && journal.directives.destination.is_some();
        let is_astray = !busy && !working && run.replay.has_foreign_waker() && !journal.is_awaiting();
        drop(journal);
        if is_astray && !run.replay.bell.is_workflow_woken() {
            run.warn_of_foreign_await();
        }
        let busy = busy || patience == Some(Duration::ZERO);
        let at_rest = !working && !busy && self.write.is_none();
        if at_rest && self.is_winding_down() {
            let arrived = run.extras.lock().arrived.take();
            return Err(Box::new(arrived.map_or(Park::release(fence), |at| Park::pause(fence, &at.0, at.1))));
        }
        self.idle_since = at_rest.then(|| self.idle_since.unwrap_or_else(Instant::now));
        self.room.take_if(|_| !busy && !mail_under_way);
        let to_deadline = self.deadline.map(|deadline| between(run.now(), deadline));
        let to_deadline = [to_deadline, patience, run.recall_idle_loans(busy)].into_iter().flatten().min();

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
        if waits.mailbox.wake_deferred(waits.fired.or(waits.next_timer()).filter(|&due| due <= now)) {
            return Ok(Some(Duration::ZERO));
        }
        if let Some(due) = waits.next_timer().filter(|&due| due <= now && !busy)
            && !mail_under_way
            && !waits.is_looking_up()
            && waits.mailbox.has_caught_up_to(due)
        {
            waits.fire_next_timer().into_iter().for_each(Waker::wake);
            return Ok(Some(Duration::ZERO));
        }
        if self.read.is_none() {
            self.read = post::next(&run, &mut waits.mailbox);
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
            if let Some(Poll::Ready(delivery)) = self.read.as_mut().map(|read| read.as_mut().poll(cx)) {
                self.read = None;
                return Poll::Ready(self.file(delivery));
            }
            if timer.as_mut().is_some_and(|timer| timer.as_mut().poll(cx).is_ready()) {
                return Poll::Ready(Ok(()));
            }
            // A busy run must yield, however often its bell rings.
            if pause == Some(Duration::ZERO) { Poll::Pending } else { self.run.replay.bell.poll_rung(cx).map(Ok) }
        })
        .await
    }

    fn file<T>(&mut self, delivery: StoreResult<Delivery>) -> Result<(), Exit<T>> {
        let unreadable = |error| Park::pause(self.run.fence(), &format!("its inbox cannot be read: {error}"), None);
        let wakers = match delivery.map_err(|error| Exit::Left(Leave::Park(Box::new(unreadable(error)))))? {
            Delivery::Stale => Vec::new(),
            Delivery::Page(page, began, room) => self.run.waits().mailbox.file(page, began, room),
            Delivery::Contents(topic, contents, room) => {
                self.room = Some(room);
                self.run.waits().mailbox.fill(&topic, contents)
            }
        };
        wakers.into_iter().for_each(Waker::wake);
        Ok(())
    }
}
