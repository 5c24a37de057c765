//! A retry: the journal is cut at the error that failed the run, and what came after it is *set aside*. The workflow is
//! replayed up to the cut. Each later call is then recognized as a set-aside one, and gets its result and its key back;
//! or it is new; or the run pauses before it.
//!
//! [`cut`] decides what is set aside, [`Aligner`] which call is which, and [`Retrial`] in what order they go on.

mod align;
mod bearings;
pub(crate) mod cut;
mod format_1;
mod gap;
mod guess;
mod judge;
mod past;
mod state;
mod unreached;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

pub(super) use self::align::{Aligner, Answer, Question, Standing};
pub(super) use self::guess::Unless;
use self::state::Rank;
pub(crate) use self::state::{Decision, RetryState};
use super::journal::Frame;
use super::{OpId, OperationKind};

/// How long one step may keep the results behind it waiting. It may itself be waiting for what they lead to.
const PATIENCE: Duration = Duration::from_secs(5);

/// A call that cannot be told apart from earlier ones.
#[derive(Debug)]
pub(crate) struct Doubt {
    /// The call, as a `StepRef` picks it.
    pub step: String,
    pub why: &'static str,
    pub candidates: Vec<String>,
}

/// Has concurrent calls go on in the order that they had before the retry.
///
/// Under `buffer_unordered`, which call follows which result depends on that order. So a failed step that runs again,
/// and the new steps that it leads to, take the *rank* of its old error, and the kept results after that wait for them.
pub(crate) struct Retrial {
    pub(super) aligner: Aligner,
    /// Operations whose kept results are not back in the journal yet, by rank.
    kept: BTreeMap<Rank, OpId>,
    /// The steps that are running, or about to, by rank.
    fresh: BTreeSet<(Rank, OpId)>,
    /// Since when they have kept others waiting.
    holding_since: Option<Instant>,
    out_of_patience: bool,
}

impl Retrial {
    pub(super) fn new(aligner: Aligner) -> Self {
        Self { aligner, kept: BTreeMap::new(), fresh: BTreeSet::new(), holding_since: None, out_of_patience: false }
    }

    pub(super) fn recognize(&mut self, op: OpId, question: &Question) -> Answer {
        let answer = self.aligner.recognize(question);
        self.kept.extend(answer.kept.as_ref().map(|kept| (self.aligner.state.rank(kept), op)));
        answer
    }

    /// The operation has its result, or has been dropped.
    pub(super) fn forget(&mut self, op: OpId, frame: &Frame) {
        if let Some(kept) = &frame.kept {
            self.kept.remove(&self.aligner.state.rank(kept));
        }
        if rank(frame).is_some_and(|rank| self.fresh.remove(&(rank, op))) {
            (self.holding_since, self.out_of_patience) = (None, false);
        }
    }

    pub(super) fn ask_to_start(&mut self, op: OpId, frame: &Frame) -> bool {
        let is_brief = matches!(frame.kind, OperationKind::Step | OperationKind::Value | OperationKind::Request);
        self.fresh.extend(rank(frame).filter(|_| is_brief).map(|rank| (rank, op)));
        self.may_start(frame)
    }

    /// One without a rank waits for every kept result, since it may have lost a race to one.
    pub(super) fn may_start(&self, frame: &Frame) -> bool {
        let rank = rank(frame).unwrap_or((Reverse(0), i32::MAX));
        let leads_to_others = frame.standing.is_some_and(|standing| standing.has_followers);
        self.kept.keys().next().is_none_or(|&kept| kept > rank) && !(leads_to_others && self.waits_for_fresh(rank))
    }

    pub(super) fn next_kept(&mut self) -> Option<OpId> {
        let rank = *self.kept.keys().next()?;
        if self.waits_for_fresh(rank) { None } else { self.kept.remove(&rank) }
    }

    fn waits_for_fresh(&self, rank: Rank) -> bool {
        !self.out_of_patience && self.aligner.has_unclaimed() && self.fresh.first().is_some_and(|first| first.0 < rank)
    }

    pub(super) fn is_holding_back(&self) -> bool {
        let last = self.kept.keys().next_back().or(self.fresh.last().map(|(rank, _)| rank));
        last.is_some_and(|&last| self.waits_for_fresh(last))
    }

    /// How long until the run must be looked at again for the sake of what is held back.
    pub fn patience(&mut self) -> Option<Duration> {
        let since = self.is_holding_back().then(|| *self.holding_since.get_or_insert_with(Instant::now))?;
        let left = PATIENCE.saturating_sub(since.elapsed());
        self.out_of_patience = left.is_zero();
        Some(left)
    }

    /// The inbox numbers of messages that set-aside receives have consumed, and no other receive may have.
    pub fn reserved_messages(&self) -> Vec<i64> {
        self.aligner.reserved_messages()
    }

    /// The steps and children that succeeded before the retry, and that the run has done without.
    pub fn left_out(&self) -> Vec<crate::model::AbandonedStep> {
        self.aligner.left_out()
    }

    /// Whether an operator has retried the run, as opposed to re-running another.
    pub fn was_asked_for(&self) -> bool {
        self.aligner.was_asked_for()
    }
}

fn rank(frame: &Frame) -> Option<Rank> {
    frame.standing?.rank
}
