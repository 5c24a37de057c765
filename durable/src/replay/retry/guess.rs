//! Calls that were taken for set-aside ones on weak evidence, until the next effects bear that out.

use serde::{Deserialize, Serialize};

use super::align::{Aligner, Question};
use super::bearings::Bearing;
use super::judge::Ruling;
use super::past::{Arguments, Id};
use crate::codec::Digest;
use crate::replay::Site;
use crate::replay::branches::Place;
use crate::replay::loops::{Items, Loops, Spot};

/// What would show a guess to be wrong. It is stored with the call, so that a replay goes on doubting it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::replay) enum Unless {
    NewEffect,
    /// Or a further call like it.
    AnotherItem,
}

#[derive(Clone, Copy)]
pub(super) struct Guess {
    pub natural: i64,
    pub spot: Spot,
    pub bearing: Bearing,
    pub id: Id,
    pub unless: Unless,
}

impl Guess {
    pub fn bears_on(&self, place: &Place, loops: &Loops) -> bool {
        loops.items(self.spot, place.spot) != Items::Concurrent
    }
}

impl Aligner {
    /// The earliest of `guesses` that a call which has not been recognized shows to be wrong.
    pub(super) fn refuted<'a>(
        &self,
        guesses: &'a [Guess],
        Question { place, call, loops, .. }: &Question,
        (ruling, bearing): (&Ruling, Bearing),
    ) -> Option<&'a Guess> {
        // To ask whether it is the call that was expected is no surprise.
        let digest = call.arguments.digest().map_or(Arguments::None, Arguments::Digest);
        let is_expected = |&id: &Id| {
            self.past.calls[id].arguments == digest && self.past.followers(place.follows).any(|next| next == id)
        };
        if matches!(ruling, Ruling::Doubt(candidates, _) if candidates.first().is_some_and(is_expected)) {
            return None;
        }
        let words = &call.arguments.words;
        let expected = || self.past.unclaimed_followers(place.follows).take(8);
        let is_unexpected = expected().next().is_some();
        let about_a_mended_item = words.iter().any(|word| self.mended_words.contains(word));
        let is_declared_new = matches!(ruling, Ruling::New) && self.state.decision(place, &call.name).is_some();
        // If the displaced call opened the items of a loop, the guess came before that loop.
        let displaced = || {
            expected().filter(|&id| {
                let old = &self.past.calls[id];
                old.name == call.name && !self.past.heads_a_loop(old.kind, &old.name, old.site)
            })
        };
        let is_past_a_loop = bearing.is_adrift || is_declared_new || !expected().any(|id| self.past.is_looped(id));
        let is_over = |spot| loops.items(spot, place.spot) == Items::Successive;
        let refutes = |guess: &&Guess| {
            let guessed = &self.past.calls[guess.id];
            let is_nameless = !matches!(guessed.arguments, Arguments::Digest(digest) if digest.has_readable());
            let has_grown = bearing.is_adrift && guess.bearing.anchor == bearing.anchor && is_over(guess.spot);
            let anchor = guess.bearing.anchor;
            let is_placed_earlier = is_over(anchor) && loops.items(anchor, guess.spot) == Items::Same;
            let is_like_it = call.arguments.digest().is_some_and(Digest::is_partial)
                && guessed.name == call.name
                && Site::same(guessed.site, call.source.map(Site::of)) != Some(false);
            match guess.unless {
                _ if !guess.bears_on(place, loops) => false,
                // A value that an anchor has placed in an earlier item.
                _ if !guessed.kind.acts() && !guess.bearing.is_adrift && is_placed_earlier => false,
                _ if has_grown && is_nameless && guessed.kind.acts() => true,
                _ if !is_unexpected => false,
                Unless::AnotherItem if is_like_it => true,
                Unless::NewEffect if guessed.kind.acts() => true,
                _ if is_past_a_loop && !guess.bearing.is_adrift && self.past.is_made_again(guess.id) => false,
                Unless::AnotherItem => {
                    displaced().any(|id| is_declared_new && is_nameless || self.names_another(words, id))
                }
                Unless::NewEffect if loops.fans_out(guess.spot) => true,
                Unless::NewEffect => !matches!(ruling, Ruling::Doubt(..)) || about_a_mended_item,
            }
        };
        // What was adrift is the likeliest to be wrong, and then what was guessed for this item.
        let of_this_item = |guess: &&Guess| loops.items(guess.spot, place.spot) == Items::Same;
        guesses.iter().filter(refutes).min_by_key(|guess| (!of_this_item(guess), !guess.bearing.is_adrift))
    }

    /// The value, taken for this item, that the call `id` did not follow, though an operator says that it is this call.
    pub(super) fn belied<'a>(&self, guesses: &'a [Guess], question: &Question, id: Id) -> Option<&'a Guess> {
        let Question { place, loops, .. } = question;
        let led_here = |guess: &&Guess| {
            guess.bearing.is_adrift
                && guess.spot == place.from
                && !loops.opens(place.spot)
                && !loops.fans_out(guess.spot)
        };
        guesses.iter().find(led_here).filter(|_| self.past.followers(place.follows).all(|follower| follower != id))
    }

    /// Whether a call with `words` names an item whose result has changed, in place of something that `id` named.
    fn names_another(&self, words: &[u32], id: Id) -> bool {
        let old = &self.past.calls[id].words;
        let only_adds = !old.is_empty() && old.iter().all(|word| words.contains(word));
        !only_adds && words.iter().any(|word| self.mended_words.contains(word) && !old.contains(word))
    }

    /// Whether a call with `words` is for an item whose result has changed, and the call `id` was for another.
    pub(super) fn differ(&self, words: &[u32], id: Id) -> bool {
        let is_shared = |word: u32| words.contains(&word) && !self.mended_words.contains(&word);
        self.names_another(words, id) && !self.past.own_words(id).any(is_shared)
    }
}
