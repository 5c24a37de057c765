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

mod out_of_step;

use super::align::{Aligner, Question, Trail};
use super::bearings::Bearing;
use super::format_1;
use super::guess::Unless;
use super::past::{Arguments, Call, Id, Past};
use crate::codec::Digest;
use crate::replay::branches::name_digest;
use crate::replay::loops::Spot;
use crate::replay::{Effect, Entry, OperationKind, Site, drift};

pub(super) enum Ruling {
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

impl Ruling {
    pub fn of(id: Id, unless: Option<Unless>) -> Self {
        match unless {
            None => Self::Same(id),
            Some(Unless::NewEffect) => Self::Guess(id),
            Some(Unless::AnotherItem) => Self::InSeries(id),
        }
    }

    pub fn unless(&self) -> Option<Unless> {
        match self {
            Self::Guess(_) => Some(Unless::NewEffect),
            Self::InSeries(_) => Some(Unless::AnotherItem),
            _ => None,
        }
    }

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
const ADRIFT: &str = "its loop may have other items than it had, and its arguments do not say which one it is for";
const BEHIND: &str = "it follows a new call, where such a call followed the one before it";
const LATER: &str = "a call just like it was made after the same result, but at a later position";
const SAME_ITEM: &str = "an earlier call with other arguments may have been for the same item";
const ELSEWHERE: &str = "it has the arguments of a call for another item of the loop";

pub(super) struct Judge<'a> {
    aligner: &'a Aligner,
    past: &'a Past,
    question: &'a Question<'a>,
    trail: &'a Trail,
    bearing: Bearing,
    /// The calls that have led to this one.
    passed: Vec<(Spot, Id)>,
    site: Option<Site>,
    digest: Option<Digest>,
    format_1: Option<i64>,
    /// Some of the calls that have its name and arguments.
    twins: Vec<Id>,
}

impl<'a> Judge<'a> {
    pub fn new(aligner: &'a Aligner, question: &'a Question<'a>, trail: &'a Trail, bearing: Bearing) -> Self {
        let (past, call) = (&aligner.past, question.call);
        let (digest, format_1) = (call.arguments.digest(), past.has_format_1.then(|| format_1::digest(call)).flatten());
        let forms = [Some(digest.map_or(Arguments::None, Arguments::Digest)), format_1.map(Arguments::Format1)];
        let twins = forms.into_iter().flatten().flat_map(|form| past.twins(call.kind, &call.name, form));
        Self {
            aligner,
            past,
            question,
            trail,
            bearing,
            passed: aligner.bearings.before(question.place.spot, question.loops),
            site: call.source.map(Site::of),
            digest,
            format_1,
            twins: twins.collect(),
        }
    }

    pub fn ruling(&self) -> Ruling {
        let in_step = self.in_step();
        let ruling = self.in_order(in_step.as_ref()).or(in_step).unwrap_or_else(|| self.out_of_step());
        match ruling.call().filter(|&id| self.was_made_later(id)) {
            Some(id) if self.aligner.bearings.has_seen_a_change => return self.doubt(vec![id], LATER),
            Some(_) => return Ruling::New,
            None => {}
        }
        let ruling = if self.bearing.is_adrift { self.adrift(ruling) } else { ruling };
        let Some(id) = ruling.call().filter(|&id| self.was_mistaken_for(id)) else { return ruling };
        self.doubt(vec![id], REFUTED)
    }

    /// Whether `id` was made together with this call, and after it. This one has then left no entry.
    fn is_yet_to_come(&self, id: Id) -> bool {
        self.was_made_later(id) && !self.aligner.bearings.has_seen_a_change
    }

    fn was_made_later(&self, id: Id) -> bool {
        let place = self.question.place;
        let is_later =
            |old: &Entry| old.branch == place.path && old.position > place.position && old.natural() != place.natural;
        self.call(id).latest.as_deref().is_some_and(is_later)
            && self.is_before_any_change(id)
            && !place.follows_a_patch()
            && self.past.followers(place.follows).any(|follower| follower == id)
    }

    /// Lets `ruling` stand only as far as the call's own arguments bear it out.
    fn adrift(&self, ruling: Ruling) -> Ruling {
        let Some(id) = ruling.call().filter(|&id| !self.is_before_any_change(id)) else { return ruling };
        let (is_named, is_kept) = (self.only_twin() == Some(id), self.aligner.result_to_keep(self.call(id)).is_some());
        match (self.acts(), self.is_partial()) {
            _ if self.is_branch() || self.goes_by_arguments() => ruling,
            (_, false) if is_named => ruling,
            (false, _) => Ruling::Guess(id),
            (true, true) if is_kept && is_named && self.past.is_told_apart(id) => Ruling::Same(id),
            (true, _) => self.doubt(vec![id], ADRIFT),
        }
    }

    /// What has no effect can simply be done again.
    fn doubt(&self, mut candidates: Vec<Id>, why: &'static str) -> Ruling {
        if candidates.is_empty() || !self.acts() && !candidates.iter().any(|&id| self.has_its_message(id)) {
            return Ruling::New;
        }
        let is_left_out =
            |id: &Id| self.is_namesake(*id) && !self.is_elsewhere_in_the_source(*id) && !candidates.contains(id);
        let mut twins: Vec<Id> = self.twins.iter().copied().filter(is_left_out).collect();
        twins.sort_by_key(|&id| self.past.order(id));
        let at = if self.only_twin().is_some() { 0 } else { candidates.len() };
        candidates.splice(at..at, twins);
        Ruling::Doubt(candidates, why)
    }

    /// A new receive might wait for ever for the message that is kept for `id`.
    fn has_its_message(&self, id: Id) -> bool {
        let kept = self.aligner.result_to_keep(self.call(id)).filter(|_| self.has_its_arguments(id));
        kept.is_some_and(|old| old.outcome.message().is_some())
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
    fn in_order(&self, in_step: Option<&Ruling>) -> Option<Ruling> {
        let in_step = in_step.and_then(Ruling::call);
        if !self.question.loops.fans_out(self.question.place.spot)
            || in_step.is_some_and(|id| self.is_before_any_change(id))
            || self.only_twin().is_some_and(|id| self.is_branch() || self.past.is_told_apart(id))
        {
            return None;
        }
        let mut left = self.alike();
        let is_its_branch =
            |id| self.call(id).latest.as_ref().is_some_and(|old| old.branch == self.question.place.path);
        left.sort_by_key(|&id| (self.is_branch() && !is_its_branch(id), self.past.order(id)));
        let first = *left.first()?;
        // Entries of different rounds may be in another order than their calls were.
        let nth = |id| self.call(id).trace().map(|trace| trace.nth);
        let is_overtaken = left.iter().any(|&id| nth(id).is_some_and(|other| Some(other) < nth(first)));
        if is_overtaken && (self.acts() || self.has_its_message(first)) {
            return Some(Ruling::Doubt(left, CONCURRENT));
        }
        if self.acts() {
            // A step may do several jobs, and then its order proves nothing either.
            let is_out_of_order =
                self.trail.has_changed || self.gap().iter().any(|found| found.id != first && found.is_next);
            return (in_step != Some(first) || is_out_of_order).then_some(Ruling::Doubt(left, CONCURRENT));
        }
        left.retain(|&id| self.call(id).opens != Some(false));
        Some(match left.into_iter().take(2).find(|&id| !self.was_mistaken_for(id)) {
            Some(id) if self.question.call.kind == OperationKind::Value => Ruling::Guess(id),
            Some(id) => Ruling::Same(id),
            None => Ruling::New,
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
        let old = old.filter(|old| !self.aligner.strayed.contains(&(old.branch.clone(), name_digest(&old.name))));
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

    fn may_go_with_its_place(&self) -> bool {
        !drift::staying(self.question.place, &self.question.call.arguments.parts).is_empty()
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

    fn in_step(&self) -> Option<Ruling> {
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
            // That an earlier round has made the same guess is no proof of it.
            let as_before = || Ruling::of(id, self.call(id).trace().and_then(|trace| trace.unless));
            return Some(if nothing_changed(&id) { as_before() } else { self.follows_in_step(id) });
        }
        let has_moved = self.twins.iter().any(|&id| self.is_namesake(id)) || place.follows_a_patch();
        next()
            .filter(|&id| self.call(id).latest.as_ref().is_some_and(|old| old.position == place.position))
            .find(nothing_changed)
            .filter(|&id| !has_moved && !self.is_elsewhere_in_the_source(id))
            .map(Ruling::Drifted)
    }

    /// `id` is in step, but a changed result may have changed what this call is about.
    fn follows_in_step(&self, id: Id) -> Ruling {
        match self.question.call.kind {
            // It may open the only item that a loop had.
            kind if (self.acts() || kind == OperationKind::Receive) && !self.past.is_made_again(id) => {
                Ruling::InSeries(id)
            }
            _ if self.only_twin() == Some(id) && !self.is_partial() => Ruling::Same(id),
            OperationKind::Value | OperationKind::Branch => Ruling::Guess(id),
            _ if self.is_partial() && self.acts() => Ruling::InSeries(id),
            _ => Ruling::Same(id),
        }
    }
}
