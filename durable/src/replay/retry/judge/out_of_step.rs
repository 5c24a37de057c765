//! Looks in the gaps for a call that no set-aside one followed the same result as.

use super::{BEHIND, ELSEWHERE, Judge, OTHER_ARGUMENTS, Ruling, SAME_ITEM, UNREADABLE};
use crate::replay::loops::Items;
use crate::replay::retry::gap::{InGap, LooseEnd};
use crate::replay::retry::past::Id;
use crate::replay::{Effect, OperationKind, Site};

/// How many earlier calls are tried for one without an effect, before it counts as new.
const GUESSES: usize = 3;

/// Why a call in a gap may be this one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    SameItem,
    NextItem,
    /// It may have come after the loop, or in another item.
    AfterTheLoop,
    /// It followed a call that may have been for this item, or for another.
    BehindARival,
    /// It is of this statement, and the run has gone past it. Only the shape of the loops speaks against it.
    Misplaced,
}

impl Judge<'_> {
    /// The calls in all gaps, those of the latest first.
    pub(super) fn gap(&self) -> Vec<InGap> {
        let here = LooseEnd::new(self.question.place.follows, self.trail.spot);
        let ends = self.trail.loose_ends.iter().chain([&here]).rev();
        ends.flat_map(|end| end.gap(self.past, self.question.loops, &self.passed)).collect()
    }

    fn likeness(&self, found: &InGap) -> Option<Likeness> {
        let likeness = match (self.question.loops.items(found.end.spot, self.question.place.spot), found.is_next) {
            (Items::Same, false) if found.end.carried => Likeness::AfterTheLoop,
            (Items::Same, false) => Likeness::SameItem,
            (Items::Successive | Items::Concurrent, true) if self.opens() => return Some(Likeness::NextItem),
            (Items::Concurrent, false) if self.trail.open_before == 0 && !self.opens() => Likeness::AfterTheLoop,
            _ => return self.is_misplaced(found).then_some(Likeness::Misplaced),
        };
        found.behind.map_or(Some(likeness), |rivals| self.behind(found.id, rivals))
    }

    fn is_misplaced(&self, found: &InGap) -> bool {
        let is_of_its_statement = Site::same(self.call(found.id).site, self.site) == Some(true);
        let opens_the_next_item = found.is_next && self.opens();
        let may_have_moved = self.aligner.bearings.has_seen_a_change || !self.is_before_any_change(found.id);
        is_of_its_statement
            && may_have_moved
            && !opens_the_next_item
            && !self.is_branch()
            && !self.is_in_a_branch_of_another_name(found.id)
    }

    /// The likeness of `id`, which came of the call `old`, in whose place the run has made `new`.
    fn behind(&self, id: Id, (old, new): (Id, Id)) -> Option<Likeness> {
        let is_another_item = self.aligner.differ(&self.call(new).words, old) && self.past.was_looped(old);
        (!is_another_item || !self.past.was_looped(id)).then_some(Likeness::BehindARival)
    }

    /// Whether `id` opened one of the next few items after the one that `next` opened.
    fn comes_soon_after(&self, id: Id, next: Id) -> bool {
        let following = |&from: &Id| {
            let mut followers = self.call(from).gives.iter().flat_map(|&cue| self.past.unclaimed_followers(cue));
            followers.find(|&follower| self.call(follower).has_role_of(self.call(from)))
        };
        std::iter::successors(Some(next), following).take(8).any(|found| found == id)
    }

    pub(super) fn out_of_step(&self) -> Ruling {
        let call = self.question.call;
        let gap = self.gap();
        let namesakes = gap.iter().filter(|found| self.is_namesake(found.id));
        let mut near: Vec<(Likeness, Id)> =
            namesakes.filter_map(|found| Some((self.likeness(found)?, found.id))).collect();
        near.sort_by_key(|(likeness, _)| *likeness);
        let mut seen = std::collections::HashSet::new();
        near.retain(|(_, id)| seen.insert(*id));
        // To wait once more does no harm, and a wait that is cut short may.
        if matches!(call.kind, OperationKind::Sleep | OperationKind::Condition) || call.effect == Effect::Overwrite {
            near.retain(|&(likeness, id)| {
                likeness == Likeness::NextItem
                    || likeness < Likeness::BehindARival && Site::same(self.call(id).site, self.site) == Some(true)
            });
            let is_it = |&id: &Id| self.has_its_arguments(id) && !self.is_elsewhere_in_the_source(id);
            return near.iter().map(|(_, id)| *id).find(is_it).map_or(Ruling::New, Ruling::Same);
        }

        if let Some(id) = self.only_twin().filter(|_| call.kind != OperationKind::Event) {
            let likeness = near.iter().find(|(_, other)| *other == id).map(|(likeness, _)| *likeness);
            let is_passed_by = gap.iter().any(|found| found.id == id && (found.is_next || self.opens()))
                || self.opens() && gap.iter().any(|found| found.is_next && self.comes_soon_after(id, found.id));
            let is_told_apart = self.past.is_told_apart(id);
            let is_an_item =
                self.question.loops.fans_out(self.question.place.spot) && self.call(id).opens != Some(false);
            match likeness {
                _ if is_told_apart && is_an_item => return Ruling::Same(id),
                _ if self.goes_by_arguments() || is_told_apart && is_passed_by => return Ruling::Same(id),
                Some(Likeness::BehindARival) => {}
                Some(Likeness::Misplaced) => return self.doubt(vec![id], ELSEWHERE),
                Some(_) if !self.is_partial() || !self.acts() || is_told_apart => return Ruling::Same(id),
                Some(_) => {}
                // With one other item, what every item calls alike is unique too.
                None if !self.is_in_a_branch_of_another_name(id) => return self.doubt(vec![id], ELSEWHERE),
                None => {}
            }
        }
        let natural = self.question.place.natural;
        let mistakes = self.aligner.state.mistakes.range((natural, i64::MIN)..=(natural, i64::MAX)).count();
        let fits = |&(_, id): &(Likeness, Id)| {
            let is_placed = !self.is_elsewhere_in_the_source(id) || self.is_partial();
            let is_asked_about = self.acts() || self.has_its_message(id);
            self.has_its_arguments(id)
                && is_placed
                && (is_asked_about || !self.was_mistaken_for(id) && mistakes < GUESSES)
        };
        let alike: Vec<(Likeness, Id)> = near.iter().copied().filter(fits).collect();
        if !alike.is_empty() {
            return self.by_place(&alike, &gap);
        }
        let is_rival = |&id: &Id| {
            !self.call(id).is_an_append()
                && !self.has_its_arguments(id)
                && !self.is_elsewhere_in_the_source(id)
                && !self.is_for_another_item(id)
        };
        let rivals: Vec<Id> =
            near.iter().map(|(_, id)| *id).filter(|&id| is_rival(&id) && !self.is_yet_to_come(id)).collect();
        if !rivals.is_empty() {
            return self.doubt(rivals, OTHER_ARGUMENTS);
        }
        // A step that does several jobs opens an item with each, so its gaps stop too soon.
        // So does one at a wait or a value that has been taken for new.
        // And one at a call whose arguments may merely have changed.
        let is_lost = |found: &InGap| {
            let rival = found.end.rival(found.id, self.past, &self.passed);
            let is_unclear = rival.is_some_and(|new| !self.aligner.differ(&self.call(new).words, found.id));
            found.is_next && (is_unclear || found.end.carried && !self.call(found.id).kind.acts())
        };
        if self.goes_by_arguments() && self.may_go_with_its_place() {
            let left = (0..self.past.calls.len()).filter(|&id| self.is_namesake(id));
            return self.doubt(left.take(10).collect(), OTHER_ARGUMENTS);
        }
        // After a kept result, a call that is out of step may have lost its item.
        let follows_kept = self.acts() && self.trail.rank.is_none() && self.aligner.bearings.has_seen_a_change;
        if self.opens() || self.is_partial() || self.bearing.is_adrift || follows_kept || gap.iter().any(is_lost) {
            match self.doubt(self.alike(), ELSEWHERE) {
                Ruling::New => {}
                doubt => return doubt,
            }
        }
        self.doubt(self.for_its_item(), SAME_ITEM)
    }

    /// The unclaimed calls of its statement that alone have one of its words, unless it is for a mended item.
    fn for_its_item(&self) -> Vec<Id> {
        let call = self.question.call;
        let words = &call.arguments.words;
        let is_mended = self.trail.rank.is_some() || words.iter().any(|word| self.aligner.mended_words.contains(word));
        // A later loop has no set-aside call for a mended item.
        if is_mended && !self.bearing.is_adrift || self.goes_by_arguments() {
            return Vec::new();
        }
        let mut named: Vec<Id> = words.iter().filter_map(|&w| self.past.named_by(call.kind, &call.name, w)).collect();
        named.retain(|&id| {
            self.is_namesake(id)
                && self.past.was_looped(id)
                && !self.call(id).is_an_append()
                && !self.is_elsewhere_in_the_source(id)
                && !self.is_in_a_branch_of_another_name(id)
                && !self.is_yet_to_come(id)
        });
        named.sort_unstable();
        named.dedup();
        named
    }

    /// Its arguments do not tell it from the calls `alike`, the likeliest first.
    fn by_place(&self, alike: &[(Likeness, Id)], gap: &[InGap]) -> Ruling {
        let (likeness, first) = alike[0];
        let all = || alike.iter().map(|(_, id)| *id).collect();
        let is_next = || gap.iter().any(|found| found.id == first && found.is_next);
        match (likeness, self.question.call.kind) {
            (Likeness::BehindARival, OperationKind::Value) => Ruling::New,
            // A value of another item could make the next call look like that item's.
            (Likeness::Misplaced, OperationKind::Value) if !self.bearing.is_adrift && !is_next() => Ruling::New,
            (_, OperationKind::Value | OperationKind::Branch) => Ruling::Guess(first),
            (Likeness::Misplaced, _) => self.doubt(all(), ELSEWHERE),
            (Likeness::BehindARival, _) => Ruling::Doubt(all(), BEHIND),
            (_, OperationKind::Receive) if !self.past.is_made_again(first) => Ruling::InSeries(first),
            _ if !self.acts() => Ruling::Same(first),
            (Likeness::NextItem, _) if !self.is_elsewhere_in_the_source(first) => Ruling::Guess(first),
            (Likeness::SameItem, _) if !self.is_partial() && !self.past.is_made_again(first) => Ruling::InSeries(first),
            (Likeness::SameItem, _) if !self.is_partial() => Ruling::Same(first),
            (Likeness::AfterTheLoop, _) => Ruling::Doubt(all(), ELSEWHERE),
            _ => {
                let made_since = self.question.own_receiver && !self.aligner.has_seen_own_receiver;
                let stands_alone = !gap.iter().any(|found| found.is_next) && !self.past.is_looped(first);
                let is_new = made_since && self.trail.has_changed && stands_alone;
                if is_new { Ruling::NewReceiver } else { Ruling::Doubt(all(), UNREADABLE) }
            }
        }
    }

    /// Whether the arguments show that this call concerns something else than the namesake `id` did.
    fn is_for_another_item(&self, id: Id) -> bool {
        let words = &self.question.call.arguments.words;
        let is_itself = self.goes_by_arguments() && !self.may_go_with_its_place();
        !self.is_partial() && (is_itself || self.aligner.differ(words, id) && self.past.is_looped(id))
    }
}
