//! What the retries of a run have settled. It is stored with the run.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::replay::branches::Place;
use crate::replay::{Entry, Origin, StepRef};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RetryState {
    /// The last `seq` from before the latest retry that an operator asked for.
    pub since: i32,
    /// The last `seq` from before each time that the run was rewound.
    pub rounds: Vec<i32>,
    /// The calls that run again: for each token, the last `seq` that is not kept.
    pub void: BTreeMap<i64, i32>,
    /// Calls, by natural token, each with the token of an earlier call that it has turned out not to be.
    pub mistakes: BTreeSet<(i64, i64)>,
    pub decisions: Vec<Decision>,
    /// The steps whose calls are recognized by their arguments, in whatever order they come.
    pub by_arguments: BTreeSet<String>,
}

/// An operator's answer to a [`Doubt`](super::Doubt).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Decision {
    pub step: StepRef,
    /// Which candidate it is, from 1; `None` if it is a new call.
    pub candidate: Option<u32>,
}

/// Orders old results. One that a later round has come to goes before one that it has not, which lost a race or came
/// too late.
pub(super) type Rank = (Reverse<usize>, i32);

impl RetryState {
    pub(super) fn rank(&self, entry: &Entry) -> Rank {
        (Reverse(self.rounds.partition_point(|&last| last < entry.seq)), entry.seq)
    }

    pub(super) fn is_void(&self, entry: &Entry) -> bool {
        self.void.get(&entry.identity()).is_some_and(|&last| entry.seq <= last)
    }

    pub(super) fn is_old(&self, entry: &Entry) -> bool {
        entry.seq <= self.since || entry.outcome.origin == Origin::Reused
    }

    /// The last decision given wins.
    pub(super) fn decision(&self, place: &Place, name: &str) -> Option<&Decision> {
        // The name of a configured instance's workflow has a slash, which a `StepRef` takes for a branch's.
        let picks =
            |step: &StepRef| step.matches(&place.path, name, place.occurrence) || step.to_string() == place.label(name);
        self.decisions.iter().rev().find(|decision| picks(&decision.step))
    }

    /// The calls are about to be numbered anew, so a decision about one of them by number could fall on another.
    pub fn forget_numbered_decisions(&mut self) {
        self.decisions.retain(|decision| !decision.step.is_numbered());
    }
}
