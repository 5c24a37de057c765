//! An operation's way to its result: a permit, a write, and an offer.

use std::task::{Poll, Waker};

use smallvec::SmallVec;

use super::{Frame, Journal, OpId, Progress};
use crate::replay::branches::{Place, is_within};
use crate::replay::entry::Trace;
use crate::replay::loops::Items;
use crate::replay::outbox::{Manner, Write};
use crate::replay::{Entry, OperationKind, Origin, Outcome, Site, State};

/// How many calls on either side of a failed one are looked at.
const NEIGHBOURS: usize = 32;

impl Journal {
    /// Ready when the operation may run its body. `waker` is only called for if it must wait.
    pub(in crate::replay) fn poll_permit(
        &mut self,
        op: OpId,
        in_turn: bool,
        waker: impl FnOnce() -> Waker,
    ) -> Poll<()> {
        let may_start = in_turn && self.may_start_any() && self.halt.is_none();
        let frame = self.frames.get_mut(&op).expect("a frame lives as long as its operation");
        frame.progress = frame.progress.max(Progress::Polled);
        let its_turn = self.retrial.as_mut().is_none_or(|retrial| retrial.ask_to_start(op, frame));
        if may_start && its_turn && !self.directives.holds(&frame.place.path) {
            (frame.progress, frame.waker) = (frame.progress.max(Progress::Begun), None);
            return Poll::Ready(());
        }
        if frame.waker.replace(waker()).is_none() {
            self.parked.push(op);
        }
        Poll::Pending
    }

    fn may_start_any(&self) -> bool {
        self.live && self.open && self.holds == 0 && self.outbox.pending.ahead == 0
    }

    /// The wakers of operations that waited for a permit and can have one now.
    pub(in crate::replay) fn unpark(&mut self) -> SmallVec<[Waker; 2]> {
        let mut wakers = SmallVec::new();
        if self.may_start_any() {
            self.parked.retain(|op| match self.frames.get_mut(op) {
                Some(frame) if self.directives.holds(&frame.place.path) => true,
                Some(frame) if self.retrial.as_ref().is_some_and(|retrial| !retrial.may_start(frame)) => true,
                frame => {
                    wakers.extend(frame.filter(|frame| !frame.awaited).and_then(|frame| frame.waker.take()));
                    false
                }
            });
        }
        wakers
    }

    pub(in crate::replay) fn submit(&mut self, op: OpId, outcome: Outcome, manner: Manner) {
        let frame = self.frame(op);
        if frame.in_doubt {
            return;
        }
        frame.unwritten += 1;
        match outcome.state {
            State::Ok => frame.progress = Progress::Succeeded,
            State::Err => frame.progress = Progress::Failed,
            State::Begun | State::FailedAttempt => {}
        }
        // The note of a wait without an end says nothing that the request's own entry does not.
        let is_endless = |note: &Entry| note.outcome.detail.as_ref().is_none_or(|detail| detail.until.is_none());
        if frame.kind == OperationKind::Receive
            && outcome.detail.as_ref().is_some_and(|detail| detail.asked)
            && self.outbox.take_back(op, |note| note.outcome.state == State::Begun && is_endless(note))
        {
            self.frame(op).unwritten -= 1;
        }
        let entry = self.entry(op, outcome);
        self.outbox.push(Some(op), entry, manner);
    }

    /// An entry of `op`, not yet numbered.
    pub(super) fn entry(&self, op: OpId, mut outcome: Outcome) -> Entry {
        let frame = &self.frames[&op];
        let Place { position, natural, token, after, follows, .. } = frame.place;
        let identity = Some(frame.identity).filter(|&identity| identity != token);
        let natural = Some(natural).filter(|&natural| natural != token);
        let is_ahead = outcome.state == State::Begun && frame.kind == OperationKind::Step;
        let traced =
            self.retrial.is_some() || self.blame.has_seen_an_error() || outcome.state == State::Err || is_ahead;
        let trace = traced.then(|| Trace {
            follows,
            nth: frame.place.occurrence,
            site: frame.source.map(Site::of),
            words: frame.words.clone(),
            opens: self.branches.loops.opens(frame.place.spot),
            unless: frame.standing.and_then(|standing| standing.unless),
            gives: self.branches.closing_cue(&frame.place).filter(|_| outcome.state.is_result()),
        });
        if trace.is_some() || natural.or(identity).is_some() || outcome.detail.is_some() {
            let detail = outcome.detail.get_or_insert_default();
            (detail.trace, detail.natural, detail.identity, detail.digest) = (trace, natural, identity, None);
        }
        let (branch, kind, name, arguments) =
            (frame.place.path.clone(), frame.kind, frame.name.clone(), frame.arguments);
        Entry { seq: 0, branch, position, kind, name, token, after, arguments, outcome }
    }

    /// That of the first operation which waits for `write`.
    pub fn frame_of(&self, write: &Write) -> Option<&impl Sized> {
        self.frames.get(&(*write.ops.first()?)?).map(|frame| &**frame)
    }

    /// `write` is over: its entries are committed, or are gone from it if their transaction was rolled back. Returns
    /// whom to wake.
    pub fn written(&mut self, write: Write) -> Vec<Waker> {
        debug_assert!(self.live, "a replay writes nothing");
        self.outbox.written(&write);
        let (mut entries, mut wakers) = (write.entries.into_iter(), Vec::new());
        for op in write.ops {
            let entry = entries.next();
            let Some((op, frame)) = op.and_then(|op| Some((op, self.frames.get_mut(&op)?))) else { continue };
            frame.unwritten -= 1;
            match entry {
                Some(entry) if entry.outcome.state.is_result() => {
                    self.offers.extend(frame.awaited.then_some((entry.seq, op)));
                    frame.result = Some(entry);
                    self.retrial.as_mut().into_iter().for_each(|retrial| retrial.forget(op, frame));
                }
                Some(note) => frame.notes.push(note),
                None => frame.progress = Progress::Begun,
            }
            if !frame.awaited {
                wakers.extend(frame.waker.take());
            }
        }
        wakers
    }

    pub(in crate::replay) fn poll_result(&mut self, op: OpId, waker: impl FnOnce() -> Waker) -> Poll<Entry> {
        let frame = self.frames.get_mut(&op).expect("a frame lives as long as its operation");
        let Some(entry) = frame.result.take_if(|_| self.offered == Some(op) && self.halt.is_none()) else {
            frame.awaited = true;
            frame.waker = Some(waker());
            self.offers.extend(frame.result.as_ref().map(|entry| (entry.seq, op)));
            return Poll::Pending;
        };
        self.offered = None;
        self.deliver(op, &entry);
        Poll::Ready(entry)
    }

    /// Hands the value of the branch `op` to its caller, with no turn in between in which the branch could be dropped.
    pub(in crate::replay) fn close_branch(&mut self, op: OpId, outcome: Outcome) {
        let entry = self.frame(op).result.take().unwrap_or_else(|| {
            let entry = self.entry(op, outcome);
            self.outbox.push(None, entry, Manner::Derived).clone()
        });
        self.deliver(op, &entry);
    }

    fn deliver(&mut self, op: OpId, entry: &Entry) {
        let is_an_arm =
            (entry.outcome.state == State::Err || entry.kind == OperationKind::Sleep) && self.has_open_companion(op);
        let frame = self.frames.get_mut(&op).expect("a frame lives as long as its operation");
        debug_assert!(frame.progress != Progress::Delivered, "an operation has one result");
        debug_assert!(entry.outcome.state.is_result(), "a note is never delivered");
        debug_assert!(self.halt.is_some() || entry.name == frame.name, "a result goes to the call that made it");
        (frame.progress, frame.waker) = (Progress::Delivered, None);
        let cue = self.branches.deliver(&frame.place, entry);
        let spot = self.branches.spot(frame.place.caller);
        let retried_since = self
            .retrial
            .as_mut()
            .is_some_and(|retrial| retrial.aligner.deliver(frame, entry, cue, (&self.branches.loops, spot)));
        self.blame.deliver(frame, entry, retried_since || entry.outcome.origin == Origin::Reused, is_an_arm);
    }

    /// Whether another call of the same item of any loop is under way beside `op`.
    fn has_open_companion(&self, op: OpId) -> bool {
        let place = &self.frames[&op].place;
        let is_beside = |other: &Frame| {
            let is_around = other.kind.opens_branch() && is_within(&place.path, &other.place.path);
            // One is held across the step that hands its token over.
            let is_only_held =
                other.kind == OperationKind::Callback && other.progress == Progress::Called && !other.awaited;
            !is_around
                && !is_only_held
                && other.progress != Progress::Delivered
                && other.kind != OperationKind::Compensation
                && self.branches.loops.items(place.spot, other.place.spot) == Items::Same
        };
        let nearest =
            self.frames.range(..op).rev().take(NEIGHBOURS).chain(self.frames.range(op..).skip(1).take(NEIGHBOURS));
        nearest.into_iter().any(|(_, other)| is_beside(other))
    }

    /// Withdraws the present offer and makes the next.
    pub(in crate::replay) fn next_offer(&mut self) -> Option<Waker> {
        while self.offers.is_empty() && self.release_kept() {}
        self.offered = self.offers.pop_first().map(|(_, op)| op);
        let op = self.offered?;
        Some(self.frame(op).waker.take().unwrap_or_else(|| Waker::noop().clone()))
    }

    /// Puts the next result that a retry has kept back into the journal, if it is its turn. It is durable already, so
    /// it is offered at once; but only with no other result ahead of it, which a replay would offer first.
    fn release_kept(&mut self) -> bool {
        let retrial = self.retrial.as_mut().filter(|_| self.live && self.outbox.pending.results == 0);
        let Some(op) = retrial.and_then(|retrial| retrial.next_kept()) else { return false };
        if let Some(kept) = self.frame(op).kept.take() {
            let entry = self.entry(op, kept.outcome);
            let entry = self.outbox.push(None, entry, Manner::Ahead).clone();
            let frame = self.frames.get_mut(&op).expect("a frame lives as long as its operation");
            self.offers.extend(frame.awaited.then_some((entry.seq, op)));
            frame.result = Some(entry);
        }
        true
    }
}
