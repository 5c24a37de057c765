//! The set-aside calls that a retried run has passed by, and may still come to.

use std::collections::HashSet;

use super::past::{Call, Id, Past};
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
    /// It came of the first of these calls, and the run has since made the second from that statement.
    pub behind: Option<(Id, Id)>,
}

impl LooseEnd {
    pub fn new(cue: Cue, spot: Spot) -> Self {
        Self { cue, spot, carried: false }
    }

    /// What it led to, directly or not, in the order in which that came. The run has `passed` some calls.
    pub fn gap(self, past: &Past, loops: &Loops, passed: &[(Spot, Id)]) -> Vec<InGap> {
        let (mut found, mut seen, mut roles) = (Vec::new(), HashSet::new(), HashSet::new());
        let mut stack: Vec<_> = past.unclaimed_followers(self.cue).rev().map(|id| (id, None)).collect();
        while let Some((id, behind)) = stack.pop() {
            let call = &past.calls[id];
            if !seen.insert(id) {
                continue;
            }
            let name = (!call.kind.opens_branch()).then(|| name_digest(&call.name));
            let role =
                (call.site, name.filter(|_| !matches!(call.kind, OperationKind::Receive | OperationKind::Event)));
            // One that repeats a call of the gap is in a loop of the gap's own.
            let is_next = call.opens.unwrap_or_else(|| loops.has_passed(self.spot, name)) && !roles.contains(&role);
            found.push(InGap { id, end: self, is_next, behind });
            if !is_next {
                roles.insert(role);
                let behind = behind.or_else(|| Some((id, self.rival(id, past, passed)?)));
                let inside = call.kind.opens_branch().then(|| start_cue(call.token));
                for cue in call.gives.iter().copied().chain(inside) {
                    stack.extend(past.unclaimed_followers(cue).rev().map(|id| (id, behind)));
                }
            }
        }
        found
    }

    /// The other call that the run has made, since this end, from the statement of `id`.
    pub fn rival(self, id: Id, past: &Past, passed: &[(Spot, Id)]) -> Option<Id> {
        let old = &past.calls[id];
        let is_rival = |new: &Call| old.kind.acts() && !old.is_an_append() && new.has_role_of(old);
        passed.iter().find(|&&(spot, made)| spot > self.spot && is_rival(&past.calls[made])).map(|(_, made)| *made)
    }
}
