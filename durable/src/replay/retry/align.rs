//! Follows a retried run from call to call, and keeps track of where it stands among the set-aside ones.
//!
//! It sees the calls that are replayed from the journal too, so after a crash it comes to stand where it stood.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use smallvec::SmallVec;

use super::bearings::{Bearing, Bearings};
use super::gap::LooseEnd;
use super::guess::{Guess, Unless};
use super::judge::{Judge, Ruling};
use super::past::{Arguments, Call, Id, Past};
use super::state::Rank;
use super::{Doubt, RetryState};
use crate::codec::{Digest, mix};
use crate::model::{Notice, WarningKind};
use crate::replay::branches::{Cue, Place, name_digest, start_cue};
use crate::replay::journal::Frame;
use crate::replay::loops::{Items, Loops, Spot};
use crate::replay::{BranchId, Calling, Effect, Entry, Halt, OperationKind, Origin, Site, State};

/// How many loose ends a branch remembers.
const LOOSE_ENDS: usize = 64;

pub(in crate::replay) struct Question<'a> {
    pub place: &'a Place,
    pub call: &'a Calling<'a>,
    pub loops: &'a Loops,
    /// Its token, if it is in the journal.
    pub recorded: Option<i64>,
    /// Likewise, if it was a guess.
    pub unless: Option<Unless>,
    pub undoing: bool,
    pub pinned: bool,
    /// Its unreadable `self` is one of the workflow's variables.
    pub own_receiver: bool,
}

pub(in crate::replay) struct Answer {
    pub token: i64,
    pub standing: Standing,
    pub kept: Option<Box<Entry>>,
    /// The arguments that it had before, if it is the same call whatever they are now.
    pub old_arguments: Option<Digest>,
    pub notice: Option<Notice>,
    pub halt: Option<Halt>,
    /// A set-aside call was made at this very point.
    pub was_made_here: bool,
}

/// What the aligner keeps with an operation.
#[derive(Clone, Copy)]
pub(in crate::replay) struct Standing {
    id: Id,
    /// That of the old result whose place it takes, if it runs again or comes of one that did.
    pub(super) rank: Option<Rank>,
    /// It runs again, and set-aside calls followed its old result.
    pub(super) has_followers: bool,
    /// The `seq` that its kept result had.
    kept_from: Option<i32>,
    /// It is a guess.
    pub unless: Option<Unless>,
    /// An operator has settled it.
    pub is_decided: bool,
}

/// Where one branch stands.
#[derive(Clone, Default)]
pub(super) struct Trail {
    cue: Cue,
    pub spot: Spot,
    pub loose_ends: Vec<LooseEnd>,
    /// Its latest result is not the one that the call had before.
    pub has_changed: bool,
    pub rank: Option<Rank>,
    guesses: Vec<Guess>,
    /// The calls whose guesses it took over from the branch around it.
    inherited: Vec<Id>,
    /// How many calls are under way, and how many of those were made before the last result.
    open: usize,
    pub open_before: usize,
}

pub(in crate::replay) struct Aligner {
    pub(super) past: Past,
    pub(super) state: RetryState,
    /// The retry was made in format 1, where no set-aside error is kept.
    by_format_1: bool,
    trails: HashMap<BranchId, Trail>,
    /// The tokens in the journal, which a new call must keep clear of.
    tokens: HashSet<i64>,
    /// The `seq` of the latest entry that has each message. Any earlier one lost a race, and gave it back.
    holders: HashMap<i64, i32>,
    /// The highest `seq` that a delivered result had when it was first recorded. A set-aside call with a higher one
    /// has seen nothing change.
    pub(super) newest_seen: i32,
    /// The `seq` of the first result that is not kept. Any later one comes without it, which is a change too.
    first_void: i32,
    /// The words that are peculiar to calls whose results have changed.
    pub(super) mended_words: HashSet<u32>,
    pub(super) has_seen_own_receiver: bool,
    pub(super) bearings: Bearings,
    /// The anchors that were recognized since a change, each with its natural token and the anchor before it. If a later
    /// item opens with the same arguments, they did not say which item it was.
    anchors: HashMap<Id, (i64, Spot)>,
    /// By path and name, where a branch has made a call that it had not. Its name may not say which item it is for.
    pub(super) strayed: HashSet<(Arc<str>, u64)>,
}

impl Aligner {
    pub fn new(set_aside: Vec<Entry>, current: &[&Entry], state: Option<RetryState>, generation: i32) -> Self {
        let mut holders = HashMap::new();
        for entry in set_aside.iter().chain(current.iter().copied()) {
            let latest = entry.outcome.message().map(|message| holders.entry(message).or_insert(entry.seq));
            latest.into_iter().for_each(|latest| *latest = entry.seq.max(*latest));
        }
        let mut aligner = Self {
            holders,
            first_void: i32::MAX,
            past: Past::new(set_aside, current, generation),
            by_format_1: state.is_none(),
            state: state.unwrap_or_default(),
            trails: HashMap::new(),
            tokens: current.iter().flat_map(|entry| [entry.token, entry.identity()]).collect(),
            newest_seen: 0,
            mended_words: HashSet::new(),
            has_seen_own_receiver: false,
            bearings: Bearings::default(),
            anchors: HashMap::new(),
            strayed: HashSet::new(),
        };
        let unclaimed = aligner.past.calls.iter().filter(|call| !call.claimed);
        let void = unclaimed.filter_map(|call| call.latest.as_ref()).filter(|entry| aligner.state.is_void(entry));
        aligner.first_void = void.map(|entry| entry.seq).min().unwrap_or(i32::MAX);
        aligner
    }

    pub fn has_format_1(&self) -> bool {
        self.past.has_format_1
    }

    pub(super) fn has_unclaimed(&self) -> bool {
        self.past.unclaimed > 0
    }

    pub(super) fn was_asked_for(&self) -> bool {
        self.state.since > 0
    }

    pub(super) fn reserved_messages(&self) -> Vec<i64> {
        let unclaimed = self.past.calls.iter().filter(|call| !call.claimed && !self.by_format_1);
        unclaimed.filter_map(|call| self.result_to_keep(call)?.outcome.message()).collect()
    }

    /// Whether `copy` follows another result than its call did when it was last set aside.
    pub fn has_moved(&self, copy: &Entry) -> bool {
        let place = |entry: &Entry| entry.outcome.detail(|detail| detail.trace.as_ref().map(|t| (t.follows, t.opens)));
        let old = self.past.by_token.get(&copy.identity()).and_then(|&id| self.past.calls[id].latest.as_deref());
        old.and_then(place).is_some_and(|old| Some(old) != place(copy))
    }

    /// The set-aside result that `call` gets back if it is made again.
    pub(super) fn result_to_keep<'a>(&self, call: &'a Call) -> Option<&'a Entry> {
        let entry = call.latest.as_deref().filter(|entry| entry.outcome.state.is_result())?;
        let void = self.state.is_void(entry)
            || self.by_format_1 && entry.outcome.state == State::Err
            || entry.outcome.message().is_some_and(|message| self.holders[&message] != entry.seq);
        (!void && !call.kind.opens_branch()).then_some(entry)
    }

    pub(super) fn recognize(&mut self, question: &Question) -> Answer {
        let Question { place, call, .. } = *question;
        let mut trail = self.trails.remove(&place.caller).unwrap_or_default();
        trail.cue = place.follows;
        let bearing = self.bearings.take(question, &self.past);
        let (ruling, halt) = match question.recorded {
            Some(token) => {
                (self.past.by_token.get(&token).map_or(Ruling::New, |&id| Ruling::of(id, question.unless)), None)
            }
            None if question.undoing => (Ruling::New, None),
            None => self.settle(question, (&trail, bearing), Judge::new(self, question, &trail, bearing).ruling()),
        };
        let was_made_here = self.past.by_natural.get(&place.natural).is_some_and(|&id| !self.past.calls[id].claimed);
        let known = ruling.call();
        let id = known.unwrap_or_else(|| self.add(question));
        self.past.claim(id);
        // An old site from another build would make two places look like one.
        self.past.calls[id].site = call.source.map(Site::of).or(self.past.calls[id].site);
        self.has_seen_own_receiver |= question.own_receiver;
        self.move_on(&mut trail, question, (&ruling, bearing), id);
        self.note_bearing(question, bearing, id);

        let old = &self.past.calls[id];
        let kept = self.result_to_keep(old).filter(|_| question.recorded.is_none() && call.effect != Effect::Overwrite);
        let ended = old.latest.as_ref().filter(|entry| entry.outcome.state.is_result() && !call.kind.opens_branch());
        let goes_again = ended.filter(|_| self.result_to_keep(old).is_none());
        let standing = Standing {
            id,
            rank: if known.is_some() { goes_again.map(|entry| self.state.rank(entry)) } else { trail.rank },
            has_followers: goes_again.is_some()
                && old.gives.iter().any(|&cue| self.past.unclaimed_followers(cue).next().is_some()),
            kept_from: kept.map(|entry| entry.seq),
            unless: ruling.unless(),
            is_decided: question.recorded.is_none() && self.state.decision(place, &call.name).is_some(),
        };
        if let Some(opened) = place.opened {
            let inner = self.trail_inside(&trail, place, known.is_some(), old.token);
            self.trails.insert(opened, inner);
        }
        self.trails.insert(place.caller, trail);
        Answer {
            token: old.token,
            standing,
            kept: kept.map(|entry| Box::new(self.copy(entry))),
            old_arguments: old
                .latest
                .as_ref()
                .filter(|_| matches!(ruling, Ruling::Drifted(_)))
                .and_then(|entry| entry.arguments),
            notice: matches!(ruling, Ruling::NewReceiver).then(|| new_receiver(place, &call.name)),
            was_made_here,
            halt,
        }
    }

    /// The operation is dropped before its result has reached the workflow.
    pub fn abandon(&mut self, frame: &Frame) {
        if let Some((trail, standing)) = self.trails.get_mut(&frame.place.caller).zip(frame.standing) {
            trail.open = trail.open.saturating_sub(1);
            trail.open_before = trail.open_before.saturating_sub(1);
            let gives = &self.past.calls[standing.id].gives;
            trail.loose_ends.extend(gives.iter().map(|&cue| LooseEnd::new(cue, frame.place.spot)));
        }
    }

    /// Applies the operator's decisions, and checks the guesses that led here.
    fn settle(
        &self,
        question: &Question,
        (trail, bearing): (&Trail, Bearing),
        ruling: Ruling,
    ) -> (Ruling, Option<Halt>) {
        let Question { place, call, .. } = *question;
        let decision = self.state.decision(place, &call.name).filter(|_| !call.kind.opens_branch());
        let ruling = match (ruling, decision) {
            (Ruling::Doubt(candidates, why), Some(decision)) => match decision.candidate {
                None => Ruling::New,
                Some(nth) => match candidates.get((nth as usize).wrapping_sub(1)) {
                    Some(&id) => {
                        let wrong = self.belied(&trail.guesses, question, id);
                        let mistaken = |guess: &Guess| Halt::Mistaken(guess.natural, self.past.calls[guess.id].token);
                        return (Ruling::Same(id), wrong.map(mistaken));
                    }
                    None => Ruling::Doubt(candidates, why),
                },
            },
            (_, Some(decision)) if decision.candidate.is_none() && decision.step.is_numbered() => Ruling::New,
            (Ruling::Doubt(..), None) if question.pinned => return (Ruling::New, None),
            (ruling, _) => ruling,
        };
        let arguments = call.arguments.digest().map_or(Arguments::None, Arguments::Digest);
        let twin = self.past.with_arguments(call.kind, &call.name, arguments).first();
        let mistake = || match twin.and_then(|twin| self.anchors.get_key_value(twin)) {
            Some((&twin, &(natural, anchor))) if bearing.is_adrift && anchor == bearing.anchor => Some((natural, twin)),
            _ => self.refuted(&trail.guesses, question, (&ruling, bearing)).map(|guess| (guess.natural, guess.id)),
        };
        if let Some((natural, id)) = ruling.call().is_none().then(mistake).flatten() {
            return (Ruling::New, Some(Halt::Mistaken(natural, self.past.calls[id].token)));
        }
        match ruling {
            Ruling::Doubt(candidates, why) => {
                let candidates =
                    candidates.iter().take(10).map(|&id| self.past.calls[id].describe(arguments)).collect();
                (Ruling::New, Some(Halt::InDoubt(Box::new(Doubt { step: place.label(&call.name), why, candidates }))))
            }
            ruling => (ruling, None),
        }
    }

    fn add(&mut self, Question { place, call, recorded, .. }: &Question) -> Id {
        let mut token = recorded.unwrap_or(place.token);
        while recorded.is_none() && (self.tokens.contains(&token) || self.past.by_token.contains_key(&token)) {
            token = mix(token as u64, 0) as i64;
        }
        self.past.add(Call {
            token,
            kind: call.kind,
            name: call.name.clone(),
            arguments: call.arguments.digest().map_or(Arguments::None, Arguments::Digest),
            words: call.arguments.words.clone(),
            site: call.source.map(Site::of),
            opens: None,
            gives: SmallVec::new(),
            latest: None,
            claimed: true,
        })
    }

    /// Updates `trail` for a call that has got `ruling`.
    fn move_on(&self, trail: &mut Trail, question: &Question, (ruling, bearing): (&Ruling, Bearing), id: Id) {
        let Question { place, call, loops, .. } = *question;
        let made = &self.past.calls[id];
        trail.open += 1;
        if call.effect == Effect::Once {
            let is_telling = || self.past.with_arguments(call.kind, &call.name, made.arguments).len() == 1;
            let confirms = call.arguments.digest().is_some_and(Digest::has_readable) && is_telling();
            trail.guesses.retain(|guess| !confirms || !loops.may_have_led_to(guess.spot, place.spot));
        }
        let guess = |unless| Guess { natural: place.natural, spot: place.spot, bearing, id, unless };
        match *ruling {
            Ruling::Guess(_) => trail.guesses.push(guess(Unless::NewEffect)),
            Ruling::InSeries(_) if !trail.guesses.iter().any(|guess| self.past.calls[guess.id].has_role_of(made)) => {
                trail.guesses.push(guess(Unless::AnotherItem));
            }
            _ => {}
        }
        // What came after the loop is still to come.
        if made.latest.is_none() {
            for end in &mut trail.loose_ends {
                let was_within = loops.items(end.spot, place.from) == Items::Same;
                if was_within && loops.items(end.spot, place.spot) == Items::Successive {
                    (end.spot, end.carried) = (place.spot, true);
                }
            }
        }
    }

    fn note_bearing(&mut self, Question { place, call, .. }: &Question, bearing: Bearing, id: Id) {
        let (made, digest) = (&self.past.calls[id], call.arguments.digest());
        let is_alone = self.past.with_arguments(call.kind, &call.name, made.arguments).len() == 1;
        let is_anchor = match call.kind {
            OperationKind::Branch => is_alone && !self.past.may_be_an_index(&call.name),
            OperationKind::Sleep => false,
            _ => is_alone && digest.is_some_and(Digest::has_readable),
        };
        let is_decided = self.state.decision(place, &call.name).is_some();
        self.bearings.note(place.spot, id, bearing, is_anchor || is_decided);
        let was_asked_about = self.state.mistakes.contains(&(place.natural, made.token));
        if !call.kind.acts() || !self.bearings.has_seen_a_change {
            return;
        }
        if is_anchor && made.latest.is_some() && !is_decided && !was_asked_about {
            self.anchors.insert(id, (place.natural, bearing.anchor));
        }
        if !place.path.is_empty() && made.latest.as_ref().is_none_or(|old| old.branch != place.path) {
            self.strayed.insert((place.path.clone(), name_digest(&call.name)));
        }
    }

    /// A new branch may hold calls that were made outside it, or in a branch of another name.
    fn trail_inside(&self, outer: &Trail, place: &Place, known: bool, token: i64) -> Trail {
        let mut inner = Trail { cue: start_cue(token), spot: place.spot, ..Trail::default() };
        inner.guesses.clone_from(&outer.guesses);
        inner.inherited = outer.guesses.iter().map(|guess| guess.id).collect();
        if !known {
            (inner.loose_ends, inner.rank) = (outer.loose_ends.clone(), outer.rank);
            inner.loose_ends.push(LooseEnd::new(outer.cue, outer.spot));
            (inner.open, inner.open_before) = (outer.open_before, outer.open_before);
        }
        inner
    }

    fn copy(&self, entry: &Entry) -> Entry {
        let mut copy = entry.clone();
        // A message or a child's report is in this run's inbox, which only holds for what ran in this run.
        let is_own = entry.kind.is_mail() && entry.outcome.state == State::Ok;
        if entry.outcome.origin == Origin::Ran && !is_own && (self.by_format_1 || self.state.is_old(entry)) {
            copy.outcome.origin = Origin::Reused;
        }
        copy
    }

    /// Returns whether `result` is from before the latest retry.
    pub fn deliver(&mut self, frame: &Frame, result: &Entry, cue: Cue, (loops, spot): (&Loops, Spot)) -> bool {
        let Some(standing) = frame.standing else { return false };
        let inner = frame.place.opened.and_then(|opened| self.trails.remove(&opened));
        if frame.kind != OperationKind::Branch {
            let seq = standing.kept_from.unwrap_or(result.seq);
            self.newest_seen = self.newest_seen.max(if seq > self.first_void { i32::MAX } else { seq });
        }
        self.past.note_cue(standing.id, cue);
        let others = self.past.calls[standing.id].gives.iter().copied().filter(|&other| other != cue);
        let trail = self.trails.entry(frame.place.caller).or_default();
        trail.has_changed = others.clone().next().is_some();
        if trail.has_changed {
            self.bearings.has_seen_a_change = true;
            self.mended_words.extend(self.past.own_words(standing.id));
        }
        trail.loose_ends.push(LooseEnd::new(trail.cue, trail.spot));
        trail.loose_ends.extend(others.map(|cue| LooseEnd::new(cue, spot)));
        trail.loose_ends.retain(|end| self.past.unclaimed_followers(end.cue).next().is_some());
        trail.loose_ends.drain(..trail.loose_ends.len().saturating_sub(LOOSE_ENDS));
        (trail.cue, trail.spot) = (cue, spot);
        trail.open = trail.open.saturating_sub(1);
        trail.open_before = trail.open;
        trail.rank = inner.as_ref().map_or(standing.rank, |inner| inner.rank);
        if let Some(inner) = inner {
            // Those of other items are only copies, which may be out of date.
            let is_own = |guess: &Guess| !inner.inherited.contains(&guess.id);
            trail.guesses.retain(|guess| is_own(guess) || inner.guesses.iter().any(|left| left.id == guess.id));
            trail.guesses.extend(inner.guesses.iter().copied().filter(is_own));
            trail.guesses.retain(|guess| guess.id != standing.id);
        }
        // Whatever follows a changed result shows nothing about what led to it.
        let before = self.past.calls[standing.id].latest.as_ref().filter(|_| !frame.kind.opens_branch());
        let is_as_before = before.is_some_and(|before| before.outcome.ended_at == result.outcome.ended_at);
        if trail.has_changed && !is_as_before {
            trail.guesses.retain(|guess| !loops.may_have_led_to(guess.spot, frame.place.spot));
        }
        !self.by_format_1 && result.seq <= self.state.since
    }
}

fn new_receiver(place: &Place, name: &str) -> Notice {
    let message = format!(
        "the call {:?} runs as a new one, though a call with its arguments was made before the retry: its `self` was \
         made by the workflow and cannot be read; derive Serialize or implement Configured for that type",
        place.label(name)
    );
    Notice::new(WarningKind::CallNotRecognized, name, message)
}
