//! What is known of the item of a loop that each call of a retried run is for.
//!
//! A loop that begins after a result has changed may have other items than it had: `for who in ready` gains one at its
//! head. There, being in step shows nothing. A call is *adrift* from the opening of such an item until an *anchor*, whose
//! arguments or name say which item it is.

use std::collections::HashMap;

use super::align::Question;
use super::past::{Id, Past};
use crate::replay::Site;
use crate::replay::loops::{Loops, Role, Spot};

#[derive(Clone, Copy, Default)]
pub(super) struct Bearing {
    /// The nearest anchor on its path.
    pub anchor: Spot,
    pub is_adrift: bool,
}

#[derive(Default)]
pub(super) struct Bearings {
    /// Each call that has been made, and the bearing of those that it leads to.
    made: HashMap<Spot, (Id, Bearing)>,
    /// For each statement that may head a loop, whether its first call came after a change.
    late: HashMap<(Spot, Role), bool>,
    pub has_seen_a_change: bool,
}

impl Bearings {
    /// The bearing of a call that is being made, apart from what it says itself.
    pub fn take(&mut self, Question { place, call, loops, .. }: &Question, past: &Past) -> Bearing {
        let Some((parent, role)) = loops.statement(place.spot) else { return Bearing::default() };
        let above = self.made.get(&parent).map(|(_, bearing)| *bearing).unwrap_or_default();
        let is_late = *self.late.entry((parent, role)).or_insert(self.has_seen_a_change);
        let is_head = || {
            !loops.is_companion(place.spot)
                && (loops.opens(place.spot) || past.heads_a_loop(call.kind, &call.name, call.source.map(Site::of)))
        };
        Bearing { is_adrift: above.is_adrift || is_late && is_head(), ..above }
    }

    pub fn note(&mut self, spot: Spot, id: Id, bearing: Bearing, is_anchor: bool) {
        self.made.insert(spot, (id, if is_anchor { Bearing { anchor: spot, is_adrift: false } } else { bearing }));
    }

    /// The calls that have led to the one at `spot`, latest first.
    pub fn before(&self, spot: Spot, loops: &Loops) -> Vec<(Spot, Id)> {
        let above = |spot: &Spot| Some(loops.statement(*spot)?.0);
        std::iter::successors(above(&spot), above).filter_map(|spot| Some((spot, self.made.get(&spot)?.0))).collect()
    }
}
