//! The set-aside calls that a retried run has passed by, and may still come to.

use std::collections::HashSet;

use super::past::{Id, Past};
use crate::replay::OperationKind;
use crate::replay::branches::{Cue, name_digest, start_cue};
use crate::replay::loops::{Loops, Spot};

/// A cue whose set-aside followers have not all been called.
#[derive(Clone, Copy)]
pub(super) struct LooseEnd {
    pub cue: Cue,
    pub spot: Spot,
    /// The run has since opened items that it never had before, and `spot` is the latest of those.
    pub carried: bool,
}

/// An unclaimed call that a loose end led to.
#[derive(Clone, Copy)]
pub(super) struct InGap {
    pub id: Id,
    pub end: LooseEnd,
    /// It opened the loop's next item, so the gap stops at it.
    pub is_next: bool,
}

impl LooseEnd {
    pub fn new(cue: Cue, spot: Spot) -> Self {
        Self { cue, spot, carried: false }
    }

    /// What it led to, directly or not, in the order in which that came.
    pub fn gap(self, past: &Past, loops: &Loops) -> Vec<InGap> {
        let (mut found, mut seen, mut roles) = (Vec::new(), HashSet::new(), HashSet::new());
        let mut stack: Vec<Id> = past.unclaimed_followers(self.cue).rev().collect();
        while let Some(id) = stack.pop() {
            let call = &past.calls[id];
            if !seen.insert(id) {
                continue;
            }
            let name = (!call.kind.opens_branch()).then(|| name_digest(&call.name));
            let role =
                (call.site, name.filter(|_| !matches!(call.kind, OperationKind::Receive | OperationKind::Event)));
            // One that repeats a call of the gap is in a loop of the gap's own.
            let is_next = call.opens.unwrap_or_else(|| loops.has_passed(self.spot, name)) && !roles.contains(&role);
            found.push(InGap { id, end: self, is_next });
            if !is_next {
                roles.insert(role);
                let inside = call.kind.opens_branch().then(|| start_cue(call.token));
                for cue in call.gives.iter().copied().chain(inside) {
                    stack.extend(past.unclaimed_followers(cue).rev());
                }
            }
        }
        found
    }
}
