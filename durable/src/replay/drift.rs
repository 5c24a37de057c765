//! Compares the arguments of replayed calls with the recorded ones.
//!
//! Arguments may drift, as a rotated token does. Calls have swapped places if some arguments have *moved*: the call
//! that recorded them no longer has them, and another call of that step now does. With `pay(a)` recorded, a replay
//! that calls `pay(c)` has only drifted so far; when it goes on to call `pay(a)`, it has swapped.

use std::collections::HashMap;

use super::branches::{Place, name_digest};
use crate::codec::Digest;

#[derive(Default)]
pub(super) struct Drift {
    /// By name and arguments, the calls that recorded them and no longer have them.
    lost: HashMap<(u64, Digest), Place>,
    /// Likewise the calls that have them and did not record them.
    gained: HashMap<(u64, Digest), Place>,
}

pub(super) enum Finding {
    Drifted,
    /// The second call has the arguments that the first recorded.
    Swapped(String, String),
}

impl Drift {
    /// Takes note of a call that has the arguments `now`. While `replaying`, recorded calls are yet to come.
    pub fn compare(
        &mut self,
        (place, name): (&Place, &str),
        recorded: Option<Digest>,
        now: Option<Digest>,
        replaying: bool,
    ) -> Option<Finding> {
        let now = now.filter(|&now| recorded != Some(now))?;
        if recorded.is_none() && !replaying && self.lost.is_empty() {
            return None;
        }
        let step = name_digest(name);
        if let Some(loser) = self.lost.get(&(step, now)) {
            return Some(Finding::Swapped(loser.label(name), place.label(name)));
        }
        if replaying || recorded.is_some() {
            self.gained.insert((step, now), place.clone());
        }
        let recorded = recorded?;
        if let Some(gainer) = self.gained.get(&(step, recorded)) {
            return Some(Finding::Swapped(place.label(name), gainer.label(name)));
        }
        self.lost.insert((step, recorded), place.clone());
        Some(Finding::Drifted)
    }
}
