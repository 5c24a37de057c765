//! Compares the arguments of replayed calls with the recorded ones.
//!
//! Arguments may drift, as a rotated token does. Calls have swapped places if some arguments have *moved*: the call
//! that recorded them no longer has them, and another call of that step now does. With `pay(a)` recorded, a replay
//! that calls `pay(c)` has only drifted so far; when it goes on to call `pay(a)`, it has swapped.
//!
//! One argument may stay behind with the place, as a `uuid()` or an index does: `pay(a, u1)` was recorded, and the replay
//! calls `pay(c, u1)` and `pay(a, u2)`.

use std::collections::HashMap;

use super::branches::{Place, name_digest};
use crate::codec::{Digest, Fingerprint, Hashes};

/// How many calls of one step are looked through for arguments that have moved in part.
const COMPARED: usize = 256;

#[derive(Default)]
pub(super) struct Drift {
    /// By name and arguments, the calls that recorded them and no longer have them.
    lost: HashMap<(u64, Digest), Place>,
    /// Likewise the calls that have them and did not record them.
    gained: HashMap<(u64, Digest), Place>,
    /// By name, the first calls that have drifted and have an argument that may go with their place.
    tied: HashMap<u64, Vec<Tied>>,
}

struct Tied {
    place: Place,
    recorded: Digest,
    parts: Hashes,
    /// Which of `parts` may go with the place.
    staying: Vec<usize>,
}

pub(super) enum Finding {
    Drifted,
    /// The second call has the arguments that the first recorded.
    Swapped(String, String),
}

/// Which of a call's arguments may go with its place, and not with its item.
pub(super) fn staying(place: &Place, parts: &Hashes) -> Vec<usize> {
    let indices = Fingerprint::of(&place.occurrence).with(&(place.occurrence - 1)).parts;
    (0..parts.len()).filter(|&at| parts.len() > 1 && (place.follows_a_value || indices.contains(&parts[at]))).collect()
}

impl Tied {
    fn new(place: &Place, recorded: Digest, parts: &Hashes) -> Option<Self> {
        let staying = staying(place, parts);
        (!staying.is_empty()).then(|| Self { place: place.clone(), recorded, parts: parts.clone(), staying })
    }

    /// Whether it recorded the arguments `other`, but for one that it still has.
    fn has_lost(&self, other: &Hashes) -> bool {
        let keeping =
            |kept| other.iter().enumerate().map(move |(at, &part)| if at == kept { self.parts[at] } else { part });
        other.len() == self.parts.len() && self.staying.iter().any(|&kept| self.recorded.is_of(keeping(kept)))
    }
}

impl Drift {
    /// Takes note of a call that has the `arguments`. While `replaying`, recorded calls are yet to come.
    pub fn compare(
        &mut self,
        (place, name): (&Place, &str),
        recorded: Option<Digest>,
        arguments: &Fingerprint,
        replaying: bool,
    ) -> Option<Finding> {
        let now = arguments.digest().filter(|&now| recorded != Some(now))?;
        if recorded.is_none() && !replaying && self.lost.is_empty() {
            return None;
        }
        let step = name_digest(name);
        let tied = self.tied.entry(step).or_default();
        let in_part = || tied.iter().find(|other| other.has_lost(&arguments.parts)).map(|other| &other.place);
        if let Some(loser) = self.lost.get(&(step, now)).or_else(in_part) {
            return Some(Finding::Swapped(loser.label(name), place.label(name)));
        }
        if replaying || recorded.is_some() {
            self.gained.insert((step, now), place.clone());
        }
        let recorded = recorded?;
        let this = Tied::new(place, recorded, &arguments.parts);
        let in_part = || Some(&tied.iter().find(|other| this.iter().any(|this| this.has_lost(&other.parts)))?.place);
        if let Some(gainer) = self.gained.get(&(step, recorded)).or_else(in_part) {
            return Some(Finding::Swapped(place.label(name), gainer.label(name)));
        }
        tied.extend(this.filter(|_| tied.len() < COMPARED));
        self.lost.insert((step, recorded), place.clone());
        Some(Finding::Drifted)
    }
}
