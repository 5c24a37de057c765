//! What a run did before it was retried, and has not come to since.

use std::collections::{HashMap, HashSet};

use super::align::Aligner;
use super::past::Id;
use crate::model::AbandonedStep;
use crate::replay::branches::{error_cue, start_cue};
use crate::replay::{Entry, State};

impl Aligner {
    /// The set-aside successes of steps and children that this execution has not come to.
    pub fn unreached(&self) -> Vec<AbandonedStep> {
        self.unreached_among(|_| true)
    }

    /// The same, less what was only done about an error that has been mended.
    pub fn left_out(&self) -> Vec<AbandonedStep> {
        let made = || self.past.calls.iter().filter(|call| call.claimed);
        let (mut cues, mut in_answer): (Vec<_>, _) =
            (made().map(|call| error_cue(call.token)).collect(), HashSet::new());
        while let Some(cue) = cues.pop() {
            for id in self.past.unclaimed_followers(cue).filter(|&id| in_answer.insert(id)) {
                let call = &self.past.calls[id];
                cues.extend(call.gives.iter().copied().chain([start_cue(call.token)]));
            }
        }
        self.unreached_among(|id| {
            !in_answer.contains(&id) || self.past.calls[id].opens == Some(true) && { self.past.is_made_again(id) }
        })
    }

    fn unreached_among(&self, is_picked: impl Fn(Id) -> bool) -> Vec<AbandonedStep> {
        let mut positions = HashMap::<(&str, &str), HashSet<i32>>::new();
        for entry in self.past.calls.iter().filter_map(|call| call.latest.as_deref()) {
            positions.entry((&entry.branch, &entry.name)).or_default().insert(entry.position);
        }
        let abandoned = |entry: &Entry| {
            let earlier = positions[&(&*entry.branch, &*entry.name)].iter().filter(|&&at| at <= entry.position);
            let (branch, name) = (entry.branch.to_string(), entry.name.to_string());
            AbandonedStep { branch, name, occurrence: earlier.count() as u32, succeeded: true }
        };
        let acted = self
            .past
            .calls
            .iter()
            .enumerate()
            .filter(|(id, call)| !call.claimed && call.kind.sets_work_going() && is_picked(*id));
        let kept = acted.filter_map(|(_, call)| self.result_to_keep(call));
        kept.filter(|entry| entry.outcome.state == State::Ok).take(AbandonedStep::MOST).map(abandoned).collect()
    }
}
