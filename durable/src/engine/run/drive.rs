//! The loop around the replay driver: it writes what the run submits, reads its mail and fires its timers.

use std::ops::ControlFlow;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::BoxFuture;
use tracing::Span;

use super::footprint::{Footprint, addresses};
use super::inbox_reads::{self, Delivery};
use super::poll::{self, Stop};
use super::residency::{self, Awaits, Residency, Situation};
use super::{Run, Scope, commit};
use crate::engine::capacity::Allowance;
use crate::model::time::between;
use crate::model::{Cause, RunKey};
use crate::replay::{Entry, Halt, Rider, Turn, Write};
use crate::store::endings::Park;
use crate::store::writer::{MAX_BYTES, MAX_ROWS, Refused};
use crate::store::{StoreResult, entries, persist};

/// How long after a reply the note of the run's next wait is held back. The caller is reading that reply, and the note can
/// share a commit with the next request if that comes at once.
const NOTE_DELAY: Duration = Duration::from_millis(3);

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

/// What came of looking after a run's waits.
enum Tended {
    /// One can go on, so the workflow has a turn to take.
    Woken,
    /// None can yet. With the time to the next timer.
    Waiting(Awaits, Option<Duration>),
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
    /// It stands in for the time of a write, since to read the clock is a good part of what a step costs.
    turn_began: Instant,
    /// Set if its last write was a reply.
    replied_at: Option<Instant>,
    footprint: Footprint,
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
            turn_began: proven_at,
            replied_at: None,
            footprint: Footprint::default(),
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
        self.footprint.lasting =
            [addresses(&*run), addresses(&*run.replay), addresses(&*run.replay.notifier), addresses(&*future)];
        loop {
            if self.deadline.is_some_and(|deadline| deadline <= run.now()) {
                return Exit::Left(Leave::DeadlinePassed);
            }
            self.turn_began = Instant::now();
            let covered_since = run.core().fleet.lease.covers(run.facts.fence, self.turn_began);
            // While the lease had lapsed, news of a cancel or a failover may have been held up too.
            let is_unproven =
                covered_since.is_some_and(|since| since > self.proven_at || run.doubts_the_server.load(SeqCst));
            let open = covered_since.is_some() && !is_unproven && !self.is_winding_down();
            run.set_gate(open);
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
            let to_note = self.time_to_note();
            // A retry that ends in another round need not have written its copies.
            if to_note.is_none() && !(busy && run.replay.journal().has_only_copies()) {
                self.start_write();
            }
            if is_unproven && self.write.is_none() {
                self.proven_at = Instant::now();
                match Box::pin(run.confirm()).await {
                    Ok(()) => continue,
                    Err(_) => return Exit::Left(Leave::Lost),
                }
            }
            let pause = match self.between_turns(open, busy, to_note.is_some()) {
                ControlFlow::Continue(pause) => pause.into_iter().chain(to_note).min(),
                ControlFlow::Break(park) => return Exit::Left(Leave::Park(park)),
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
            let (db, labels) = (&run.core().db, std::mem::take(&mut run.extras.lock().reused_labels));
            let adopt = || entries::adopt(db, fence, source, &reuse.adopted, &markers, &directives, &labels);
            match persist("keep the reused results", adopt).await {
                Ok(true) if reuse.must_replay_again => return Err(Leave::Park(Box::new(Park::release(fence)))),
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
        self.run.core().fleet.lease.is_retiring() || self.run.extras.lock().arrived.is_some()
    }

    /// For how long yet the one unwritten entry is held back.
    fn time_to_note(&self) -> Option<Duration> {
        let left = NOTE_DELAY.checked_sub(self.replied_at?.elapsed())?;
        self.run.replay.journal().has_only_begun_to_receive().then_some(left)
    }

    fn start_write(&mut self) {
        if self.write.is_some() {
            return;
        }
        let counter = self.run.settings.hooks.as_ref().filter(|hooks| hooks.counts_entries());
        let most = if counter.is_some() { 1 } else { MAX_ROWS };
        let mut journal = self.run.replay.journal();
        let Some(unwritten) = journal.take_unwritten(most, MAX_BYTES) else { return };
        let (frame, entries) = (journal.frame_of(&unwritten).map(addresses), addresses(&*unwritten.entries));
        drop(journal);
        let write = commit::start(self.run.clone(), unwritten);
        self.footprint.of_the_write = [addresses(&*write), entries, frame.unwrap_or_default()];
        self.write_sent_at = self.turn_began;
        self.write = Some(match counter.cloned() {
            None => write,
            Some(hooks) => {
                let run = self.run.clone();
                Box::pin(async move { hooks.committed(&run, write.await?).await })
            }
        });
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
        *self.run.confirmed.lock() = self.write_sent_at;
        self.proven_at = self.write_sent_at;
        debug_assert!(
            written.entries.first().is_none_or(|first| first.seq > self.run.basis.lock().reached),
            "a journal is written in order"
        );
        written.entries.last().inspect(|entry| self.run.basis.lock().reached = entry.seq);
        let is_a_reply = |entry: &&Entry| matches!(entry.outcome.rider(), Some(Rider::Reply { .. }));
        self.replied_at = written.entries.last().filter(is_a_reply).map(|_| Instant::now());
        self.run.note_committed(&written.entries);
        let wakers = self.run.replay.journal().written(written);
        let _attending = self.run.replay.notifier.attend();
        wakers.into_iter().for_each(Waker::wake);
        Ok(())
    }

    /// Returns how long the run may wait for its next event, or how it leaves memory.
    fn between_turns(
        &mut self,
        is_gate_open: bool,
        busy: bool,
        holds_a_note: bool,
    ) -> ControlFlow<Box<Park>, Option<Duration>> {
        let run = self.run.clone();
        let mut journal = run.replay.journal();
        let patience = journal.retrial().and_then(|retrial| retrial.patience());
        let (working, operations, mail_under_way) =
            (journal.is_at_work(), journal.calls(), journal.has_mail_under_way());
        let has_held_branches = journal.has_parked() && journal.directives.destination.is_some();
        let is_astray = !busy && !working && run.replay.has_foreign_waker() && !journal.is_awaiting();
        drop(journal);
        if is_astray && !run.replay.notifier.is_workflow_woken() {
            run.warn_of_foreign_await();
        }
        let busy = busy || patience == Some(Duration::ZERO);
        let at_rest = !working && !busy && self.write.is_none() && !holds_a_note;
        let is_winding_down = at_rest && self.is_winding_down();
        self.idle_since = at_rest.then(|| self.idle_since.unwrap_or_else(Instant::now));
        self.room.take_if(|_| !busy && !mail_under_way);
        let (to_recall, to_warning) = (run.recall_idle_loans(busy), run.warn_of_idle_holders(busy));

        let tended = if is_winding_down {
            Tended::Waiting(Awaits::Nothing, None)
        } else {
            self.tend_waits(busy, mail_under_way)
        };
        let Tended::Waiting(awaits, to_timer) = tended else { return ControlFlow::Continue(Some(Duration::ZERO)) };
        let situation = Situation {
            at_rest_for: self.idle_since.map(|since| since.elapsed()),
            is_winding_down,
            is_gate_open,
            has_held_branches,
            operations,
            suspend_after: run.settings.suspend_after,
            awaits,
        };
        let to_suspension = match residency::decide(situation) {
            Residency::Stay => None,
            Residency::Linger(left) => Some(left),
            Residency::Suspend => return ControlFlow::Break(Box::new(run.suspension(self.expiry))),
            Residency::HandOver => {
                let (fence, arrived) = (run.fence(), run.extras.lock().arrived.take());
                let park = arrived.map_or(Park::release(fence), |at| Park::pause(fence, &at.0, at.1));
                return ControlFlow::Break(Box::new(park));
            }
            Residency::Stall => {
                let reason = "the destination was not reached without the branches that are held back";
                return ControlFlow::Break(Box::new(Park::pause(run.fence(), reason, None)));
            }
        };
        let to_deadline = self.deadline.map(|deadline| between(run.now(), deadline));
        ControlFlow::Continue(
            [to_deadline, patience, to_recall, to_warning, to_timer, to_suspension].into_iter().flatten().min(),
        )
    }

    /// Ends the one wait that is next, if it is due; or else starts a read of the inbox, if one is needed.
    fn tend_waits(&mut self, busy: bool, mail_under_way: bool) -> Tended {
        let run = &self.run;
        let mut waits = run.waits.lock();
        if let Some(waits) = waits.as_mut().filter(|_| !busy) {
            waits.fired = None;
        }
        let Some(waits) = waits.as_mut().filter(|waits| !waits.is_empty() || waits.mailbox.has_errands()) else {
            return Tended::Waiting(Awaits::Nothing, None);
        };
        let now = run.now();
        if waits.mailbox.wake_deferred(waits.fired.or(waits.next_timer()).filter(|&due| due <= now)) {
            return Tended::Woken;
        }
        if let Some(due) = waits.next_timer().filter(|&due| due <= now && !busy)
            && !mail_under_way
            && !waits.is_looking_up()
            && waits.mailbox.has_caught_up_to(due)
        {
            waits.fire_next_timer().into_iter().for_each(Waker::wake);
            return Tended::Woken;
        }
        if self.read.is_none() {
            self.read = inbox_reads::next(run, &mut waits.mailbox);
        }
        let to_timer = waits.next_timer().filter(|&due| due > now).map(|due| between(now, due));
        let awaits = if self.read.is_some() {
            Awaits::ARead
        } else if waits.is_empty() {
            Awaits::Nothing
        } else if waits.mailbox.is_awaited() || waits.shares > 0 {
            Awaits::Mail { is_memory_crowded: run.core().residents.is_crowded() }
        } else {
            Awaits::Timers(to_timer)
        };
        Tended::Waiting(awaits, to_timer)
    }

    /// Waits for a commit, a page of mail, a notification or the end of `pause`.
    async fn next_event<T>(&mut self, pause: Option<Duration>) -> Result<(), Exit<T>> {
        let mut timer: Option<BoxFuture<'static, ()>> = pause.map(|pause| match pause {
            Duration::ZERO => Box::pin(tokio::task::yield_now()) as _,
            // In steps, since the clock may be corrected meanwhile.
            pause => Box::pin(tokio::time::sleep(pause.min(Duration::from_secs(10)))) as _,
        });
        let mut has_waited = false;
        std::future::poll_fn(|cx| {
            if std::mem::replace(&mut has_waited, true) {
                self.footprint.fetch();
            }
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
            // A busy run must yield, however often it is notified.
            if pause == Some(Duration::ZERO) {
                Poll::Pending
            } else {
                self.run.replay.notifier.poll_notified(cx).map(Ok)
            }
        })
        .await
    }

    fn file<T>(&mut self, delivery: StoreResult<Delivery>) -> Result<(), Exit<T>> {
        let unreadable = |error| Park::pause(self.run.fence(), &format!("its inbox cannot be read: {error}"), None);
        let wakers = match delivery.map_err(|error| Exit::Left(Leave::Park(Box::new(unreadable(error)))))? {
            Delivery::Stale => Vec::new(),
            Delivery::SentBack(letters) => {
                letters.iter().for_each(|(topic, seq)| self.run.waits().mailbox.discard(topic, *seq));
                Vec::new()
            }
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
