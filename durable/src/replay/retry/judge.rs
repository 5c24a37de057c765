//! Decides whether one call is a set-aside call, a new one, or in doubt.
//!
//! ```text
//! before   reserve(a) ✗                     reserve(b)  uuid  pay(b, u1)  reserve(c)  uuid  pay(c, u2)
//! after    reserve(a)   uuid  pay(a, u3)    reserve(b)  uuid  pay(b, u1)  reserve(c)  uuid  pay(c, u2)
//!                       new   new           next item   in step …
//! ```
//!
//! A call is *in step* if a set-aside call like it followed the same result. Once a result has changed, the calls that
//! followed the old one are a *gap*, up to the loop's next item. A call that is out of step can only be one from a gap
//! of its own item, or, if it opens an item, the one at which a gap stops. Here that is `reserve(b)`, so the first
//! `uuid` has nothing to be mistaken for.
//!
//! A call is in doubt if it has the place of one of those and other arguments, since its arguments may have changed;
//! or the arguments of one call from anywhere else.

use super::align::{Aligner, Question, Trail};
use super::format_1;
use super::gap::{InGap, LooseEnd};
use super::past::{Arguments, Call, Id, Past};
use crate::codec::Digest;
use crate::replay::loops::Items;
use crate::replay::{Effect, OperationKind, Site};

pub(super) enum Verdict {
    Same(Id),
    /// The same, though its arguments differ: nothing that led to it has changed.
    Drifted(Id),
    /// The same, unless a new effect follows before a known one does.
    Guess(Id),
    /// The same, unless there turn out to be more calls like it than there were.
    InSeries(Id),
    New,
    /// New, as far as can be told from a `self` that the workflow has made since the changed result.
    NewReceiver,
    Doubt(Vec<Id>, &'static str),
}

impl Verdict {
    pub fn call(&self) -> Option<Id> {
        match *self {
            Self::Same(id) | Self::Drifted(id) | Self::Guess(id) | Self::InSeries(id) => Some(id),
            Self::New | Self::NewReceiver | Self::Doubt(..) => None,
        }
    }
}

const UNREADABLE: &str = "some of its arguments cannot be read, and the rest do not tell it apart";
const OTHER_ARGUMENTS: &str = "it comes where a call with other arguments came";
const CONCURRENT: &str =
    "the items of a concurrent loop have ended in another order, and its arguments do not tell it apart";
const REFUTED: &str = "it has no arguments that tell it apart, and what follows it has changed";

const ELSEWHERE: &str = "it has the arguments of a call for another item of the loop";

/// Why a call in a gap may be this one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    SameItem,
    NextItem,
    /// It may have come after the loop, or in another item.
    AfterTheLoop,
}

pub(super) struct Judge<'a> {
    aligner: &'a Aligner,
    past: &'a Past,
    question: &'a Question<'a>,
    trail: &'a Trail,
    site: Option<Site>,
    digest: Option<Digest>,
    format_1: Option<i64>,
    /// Some of the calls that have its name and arguments.
    twins: Vec<Id>,
}

impl<'a> Judge<'a> {
    pub fn new(aligner: &'a Aligner, question: &'a Question<'a>, trail: &'a Trail) -> Self {
        let (past, call) = (&aligner.past, question.call);
        let (digest, format_1) = (call.arguments.digest(), past.has_format_1.then(|| format_1::digest(call)).flatten());
        let forms = [Some(digest.map_or(Arguments::None, Arguments::Digest)), format_1.map(Arguments::Format1)];
        let twins = forms.into_iter().flatten().flat_map(|form| past.twins(call.kind, &call.name, form));
        Self {
            aligner,
            past,
            question,
            trail,
            site: call.source.map(Site::of),
            digest,
            format_1,
            twins: twins.collect(),
        }
    }

    pub fn verdict(&self) -> Verdict {
        let in_step = self.in_step();
        let verdict = self.in_order(in_step.as_ref()).or(in_step).unwrap_or_else(|| self.out_of_step());
        let Some(id) = verdict.call().filter(|&id| self.was_mistaken_for(id)) else { return verdict };
        self.doubt(vec![id], REFUTED)
    }

    /// What has no effect can simply be done again.
    fn doubt(&self, candidates: Vec<Id>, why: &'static str) -> Verdict {
        if self.acts() && !candidates.is_empty() { Verdict::Doubt(candidates, why) } else { Verdict::New }
    }

    fn acts(&self) -> bool {
        self.question.call.effect == Effect::Once
    }

    fn opens(&self) -> bool {
        self.question.loops.opens(self.question.place.spot)
    }

    /// The unclaimed calls that have its arguments, and may have its place.
    fn alike(&self) -> Vec<Id> {
        let fits = |&id: &Id| {
            self.is_namesake(id) && !self.is_elsewhere_in_the_source(id) && !self.is_in_a_branch_of_another_name(id)
        };
        self.twins.iter().copied().filter(fits).collect()
    }

    /// The items of a concurrent loop open in a fixed order, whichever results they follow.
    fn in_order(&self, in_step: Option<&Verdict>) -> Option<Verdict> {
        let in_step = in_step.and_then(Verdict::call);
        if !self.question.loops.fans_out(self.question.place.spot)
            || in_step.is_some_and(|id| self.is_before_any_change(id))
            || self.only_twin().is_some_and(|id| self.is_branch() || self.past.is_told_apart(id))
        {
            return None;
        }
        let mut left = self.alike();
        left.sort_by_key(|&id| self.past.order(id));
        let first = *left.first()?;
        if self.acts() {
            // A step may do several jobs, and then its order proves nothing either.
            let is_out_of_order =
                self.trail.has_changed || self.gap().iter().any(|found| found.id != first && found.is_next);
            return (in_step != Some(first) || is_out_of_order).then_some(Verdict::Doubt(left, CONCURRENT));
        }
        left.retain(|&id| self.call(id).opens != Some(false));
        Some(match left.into_iter().take(2).find(|&id| !self.was_mistaken_for(id)) {
            Some(id) if self.question.call.kind == OperationKind::Value => Verdict::Guess(id),
            Some(id) => Verdict::Same(id),
            None => Verdict::New,
        })
    }

    /// Whether every result that the workflow has got was recorded before `id` was.
    fn is_before_any_change(&self, id: Id) -> bool {
        let recorded_at = self.call(id).latest.as_ref().map_or(0, |entry| entry.seq);
        self.aligner.newest_seen < recorded_at && !self.goes_by_arguments()
    }

    fn call(&self, id: Id) -> &'a Call {
        &self.past.calls[id]
    }

    fn is_namesake(&self, id: Id) -> bool {
        let (old, new) = (self.call(id), self.question.call);
        !old.claimed && old.kind == new.kind && old.name == new.name
    }

    fn has_its_arguments(&self, id: Id) -> bool {
        match self.call(id).arguments {
            Arguments::None => true,
            Arguments::Digest(digest) => Some(digest) == self.digest,
            Arguments::Format1(digest) => Some(digest) == self.format_1,
        }
    }

    fn is_elsewhere_in_the_source(&self, id: Id) -> bool {
        Site::same(self.call(id).site, self.site) == Some(false)
    }

    fn is_in_a_branch_of_another_name(&self, id: Id) -> bool {
        let names = |path: &'a str| path.split_terminator('/').map(|part| part.split('#').next());
        let old = self.call(id).latest.as_ref().filter(|_| !self.is_branch());
        old.is_some_and(|old| names(&old.branch).zip(names(&self.question.place.path)).any(|(old, new)| old != new))
    }

    fn was_mistaken_for(&self, id: Id) -> bool {
        self.aligner.state.mistakes.contains(&(self.question.place.natural, self.call(id).token))
    }

    fn is_partial(&self) -> bool {
        self.digest.is_some_and(Digest::is_partial)
    }

    fn is_branch(&self) -> bool {
        self.question.call.kind.opens_branch()
    }

    fn goes_by_arguments(&self) -> bool {
        self.aligner.state.by_arguments.contains(&*self.question.call.name)
    }

    /// The one earlier call that has this call's readable arguments, or this branch's name.
    fn only_twin(&self) -> Option<Id> {
        let says_something = self.is_branch() || self.digest.is_some_and(Digest::has_readable);
        let is_wait = matches!(self.question.call.kind, OperationKind::Sleep);
        match self.twins[..] {
            [id] if says_something && !is_wait && self.is_namesake(id) => Some(id),
            _ => None,
        }
    }

    fn in_step(&self) -> Option<Verdict> {
        let (place, past) = (self.question.place, self.past);
        let by_token = [past.by_natural.get(&place.natural), past.by_token.get(&place.token)];
        let next = || {
            by_token
                .into_iter()
                .flatten()
                .copied()
                .chain(past.unclaimed_followers(place.follows))
                .filter(|&id| self.is_namesake(id))
        };
        let nothing_changed = |id: &Id| self.is_before_any_change(*id);
        let fits = |&id: &Id| {
            // What a patch has moved down the page is still the call that it was.
            let is_patched =
                place.follows_a_patch() && self.call(id).token == place.token && place.token != place.natural;
            let is_placed = nothing_changed(&id) || is_patched || self.only_twin() == Some(id) && !self.is_partial();
            let has_its_place = !self.is_elsewhere_in_the_source(id) && self.call(id).opens != Some(!self.opens());
            self.has_its_arguments(id) && (is_placed || has_its_place)
        };
        if let Some(id) = next().find(fits) {
            return Some(if nothing_changed(&id) { Verdict::Same(id) } else { self.follows_in_step(id) });
        }
        let has_moved = self.twins.iter().any(|&id| self.is_namesake(id)) || place.follows_a_patch();
        next()
            .find(nothing_changed)
            .filter(|&id| !has_moved && !self.is_elsewhere_in_the_source(id))
            .map(Verdict::Drifted)
    }

    /// `id` is in step, but a changed result may have changed what this call is about.
    fn follows_in_step(&self, id: Id) -> Verdict {
        match self.question.call.kind {
            _ if self.only_twin() == Some(id) && !self.is_partial() => Verdict::Same(id),
            OperationKind::Value | OperationKind::Branch => Verdict::Guess(id),
            _ if self.is_partial() && self.acts() => Verdict::InSeries(id),
            _ => Verdict::Same(id),
        }
    }

    /// The calls in all gaps, those of the latest first.
    fn gap(&self) -> Vec<InGap> {
        let here = LooseEnd::new(self.question.place.follows, self.trail.spot);
        let ends = self.trail.loose_ends.iter().chain([&here]).rev();
        ends.flat_map(|end| end.gap(self.past, self.question.loops)).collect()
    }

    fn standing(&self, found: &InGap) -> Option<Standing> {
        match (self.question.loops.items(found.end.spot, self.question.place.spot), found.is_next) {
            (Items::Same, false) if found.end.carried => Some(Standing::AfterTheLoop),
            (Items::Same, false) => Some(Standing::SameItem),
            (Items::Successive | Items::Concurrent, true) if self.opens() => Some(Standing::NextItem),
            (Items::Concurrent, false) if self.trail.open_before == 0 && !self.opens() => Some(Standing::AfterTheLoop),
            _ => None,
        }
    }

    fn out_of_step(&self) -> Verdict {
        let call = self.question.call;
        let gap = self.gap();
        let namesakes = gap.iter().filter(|found| self.is_namesake(found.id));
        let mut near: Vec<(Standing, Id)> =
            namesakes.filter_map(|found| Some((self.standing(found)?, found.id))).collect();
        near.sort_by_key(|(standing, _)| *standing);
        let mut seen = std::collections::HashSet::new();
        near.retain(|(_, id)| seen.insert(*id));
        // To wait once more does no harm, and a wait that is cut short may.
        if matches!(call.kind, OperationKind::Sleep | OperationKind::Condition) || call.effect == Effect::Overwrite {
            near.retain(|&(standing, id)| {
                standing == Standing::NextItem || Site::same(self.call(id).site, self.site) == Some(true)
            });
            let is_it = |&id: &Id| self.has_its_arguments(id) && !self.is_elsewhere_in_the_source(id);
            return near.iter().map(|(_, id)| *id).find(is_it).map_or(Verdict::New, Verdict::Same);
        }
        let in_a_loop = gap.iter().any(|found| found.is_next);

        if let Some(id) = self.only_twin().filter(|_| call.kind != OperationKind::Event) {
            let standing = near.iter().find(|(_, other)| *other == id).map(|(standing, _)| *standing);
            let is_passed_by = gap.iter().any(|found| found.id == id && (found.is_next || self.opens()));
            let is_told_apart = self.past.is_told_apart(id);
            let is_an_item =
                self.question.loops.fans_out(self.question.place.spot) && self.call(id).opens != Some(false);
            match standing {
                _ if is_told_apart && is_an_item => return Verdict::Same(id),
                _ if self.goes_by_arguments() || is_told_apart && is_passed_by => return Verdict::Same(id),
                Some(_) if !self.is_partial() || !self.acts() || is_told_apart => return Verdict::Same(id),
                Some(_) => {}
                // With one other item, what every item calls alike is unique too.
                None if !self.is_in_a_branch_of_another_name(id) => return self.doubt(vec![id], ELSEWHERE),
                None => {}
            }
        }
        let is_mail = matches!(call.kind, OperationKind::Receive | OperationKind::Event);
        let fits = |&(_, id): &(Standing, Id)| {
            // On either path, the workflow waits for the same message.
            let has_message =
                || self.aligner.result_to_keep(self.call(id)).is_some_and(|old| old.outcome.payload.is_some());
            let is_placed =
                !self.is_elsewhere_in_the_source(id) || self.is_partial() || is_mail && !in_a_loop && has_message();
            self.has_its_arguments(id) && is_placed && (self.acts() || !self.was_mistaken_for(id))
        };
        let alike: Vec<(Standing, Id)> = near.iter().copied().filter(fits).collect();
        if !alike.is_empty() {
            return self.by_place(&alike, in_a_loop);
        }
        let is_rival = |&id: &Id| {
            !self.has_its_arguments(id) && !self.is_elsewhere_in_the_source(id) && !self.is_for_another_item(id)
        };
        let rivals: Vec<Id> = near.iter().map(|(_, id)| *id).filter(is_rival).collect();
        if !rivals.is_empty() {
            return self.doubt(rivals, OTHER_ARGUMENTS);
        }
        // A step that does several jobs opens an item with each, so its gaps stop too soon.
        // So does one at a wait or a value that has been taken for new.
        let is_lost = |found: &InGap| found.is_next && found.end.carried && !self.call(found.id).kind.acts();
        if self.opens() || self.is_partial() || gap.iter().any(is_lost) {
            self.doubt(self.alike(), ELSEWHERE)
        } else {
            Verdict::New
        }
    }

    /// Its arguments do not tell it from the calls `alike`, the likeliest first.
    fn by_place(&self, alike: &[(Standing, Id)], in_a_loop: bool) -> Verdict {
        let (standing, first) = alike[0];
        let all = || alike.iter().map(|(_, id)| *id).collect();
        match (standing, self.question.call.kind) {
            (_, OperationKind::Value | OperationKind::Branch) => Verdict::Guess(first),
            _ if !self.acts() => Verdict::Same(first),
            (Standing::NextItem, _) if !self.is_elsewhere_in_the_source(first) => Verdict::Guess(first),
            (Standing::SameItem, _) if !self.is_partial() => Verdict::Same(first),
            (Standing::AfterTheLoop, _) => Verdict::Doubt(all(), ELSEWHERE),
            _ => {
                let made_since = self.question.own_receiver && !self.aligner.has_seen_own_receiver;
                let stands_alone = !in_a_loop && !self.past.is_looped(first);
                let is_new = made_since && self.trail.has_changed && stands_alone;
                if is_new { Verdict::NewReceiver } else { Verdict::Doubt(all(), UNREADABLE) }
            }
        }
    }

    /// Whether the arguments show that this call concerns something else than the namesake `id` did.
    fn is_for_another_item(&self, id: Id) -> bool {
        let (words, mended) = (&self.question.call.arguments.words, &self.aligner.mended_words);
        if self.is_partial() || self.past.own_words(id).any(|word| words.contains(&word) && !mended.contains(&word)) {
            return false;
        }
        let names_a_mended_item = words.iter().any(|word| mended.contains(word) && !self.call(id).words.contains(word));
        self.goes_by_arguments() || names_a_mended_item && self.past.is_looped(id)
    }
}
