//! Finds the calls behind an error that the workflow has made itself.
//!
//! The candidates are the errors that it quotes or, if there are none, all. Of those it takes the ones that ended
//! their item of a loop, or the workflow; failing that, the ones after which a loop went on as after a success. An error
//! in whose place something else was done is only taken if the text names or counts it.
//!
//! Taking too few costs little: a retried run that fails through an old error has that one repeated too. Taking too
//! many could pay twice. So it takes one call site at a time, and where the evidence is mixed it only names
//! *suspects*, for an operator to judge.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::{Blame, Failed};
use crate::codec::{word_of_number, words_of};
use crate::error::Error;

/// Errors are named by their indices.
#[derive(Default)]
pub(super) struct Finding {
    pub culprits: Vec<usize>,
    pub suspects: Vec<usize>,
    /// The one to show as the run's failed step.
    pub chief: Option<usize>,
}

/// What the workflow did about an error, from the likeliest to have failed it to the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Sequel {
    /// It called no further effect, or went to the loop's next item.
    GaveUp,
    /// It went on as it does after a success.
    WentOn,
    /// It called something that no success leads to, or called again for the same item.
    DidOtherwise,
}

struct Text {
    words: HashSet<u32>,
    /// How often it quotes the errors in question, if it does.
    quotes: Option<usize>,
    /// It is nothing but such a quote.
    is_verbatim: bool,
    /// The errors that later calls have answered, whatever it says.
    answered: HashSet<usize>,
}

impl Text {
    fn counts(&self, errors: usize) -> bool {
        self.quotes.map_or(self.words.contains(&word_of_number(errors as u64)), |quotes| quotes >= errors)
    }
}

impl Blame {
    pub(super) fn weigh(&self, error: &Error) -> Finding {
        let whole = format!("{error:#}");
        let mut text =
            Text { words: words_of(&whole).collect(), quotes: None, is_verbatim: false, answered: self.answered() };
        let is_named =
            |failed: &Failed| failed.child.as_ref().is_some_and(|id| whole.contains(&format!("workflow {id:?}")));
        let culprits = (0..self.errors.len()).filter(|&n| is_named(&self.errors[n])).collect();
        let mut finding = Finding { culprits, ..Finding::default() };

        // The error of a child quotes those of its own calls.
        let of_children: HashSet<String> =
            finding.culprits.iter().map(|&n| format!("{:#}", self.errors[n].error)).collect();
        let is_accounted_for = |message: &str| of_children.iter().any(|whole| quotes(whole, message) > 0);
        let mut by_text = HashMap::<&str, Vec<usize>>::new();
        for (n, failed) in self.errors.iter().enumerate() {
            by_text.entry(failed.error.message()).or_default().push(n);
        }
        by_text.retain(|message, _| quotes(&whole, message) > 0 && !is_accounted_for(message));
        for (message, alike) in &by_text {
            // "declined" is not quoted by a quote of "declined: no funds".
            let longer = by_text.keys().filter(|other| other.len() > message.len() && other.contains(message));
            let within: usize = longer.map(|other| quotes(&whole, other) * quotes(other, message)).sum();
            let times = quotes(&whole, message).saturating_sub(within);
            text.quotes = Some(times);
            text.is_verbatim = error.message() == *message || error.causes().iter().any(|cause| cause == message);
            // A child's own error may be worded like the parent's, when what was done in its place has failed too.
            let is_echo = |&n: &usize| {
                self.errors[n].child.is_some()
                    && self.sequel(n, &text) == Sequel::DidOtherwise
                    && n + 1 < self.errors.len()
            };
            if text.is_verbatim && alike.iter().all(is_echo) {
                finding.suspects.extend(alike[0]..self.errors.len());
            } else if times >= alike.len() {
                finding.culprits.extend(alike);
            } else if times > 0 && text.is_verbatim && alike.iter().all(|&n| self.sites[self.errors[n].site].calls == 1)
            {
                // It is the error of one of them, which a workflow may keep while it calls the others.
                finding.suspects.extend(alike);
            } else if times > 0 {
                self.choose(alike, &text, &mut finding);
            }
        }
        finding.chief = finding.culprits.iter().max().or(finding.suspects.iter().max()).copied();
        if finding.chief.is_none() {
            let counts =
                |&n: &usize| self.sites[self.errors[n].site].calls > 1 || self.sequel(n, &text) == Sequel::GaveUp;
            let candidates: Vec<usize> = (0..self.errors.len()).filter(counts).collect();
            self.choose(&candidates, &Text { quotes: None, is_verbatim: false, ..text }, &mut finding);
            finding.chief = self.last_word();
        }
        finding.suspects.sort_unstable();
        finding.suspects.dedup();
        finding
    }

    /// The error that was the last result which the workflow got.
    fn last_word(&self) -> Option<usize> {
        self.errors.len().checked_sub(1).filter(|_| self.just_failed)
    }

    fn sequel(&self, error: usize, text: &Text) -> Sequel {
        if text.answered.contains(&error) { Sequel::DidOtherwise } else { self.by_next_calls(error) }
    }

    fn by_next_calls(&self, error: usize) -> Sequel {
        let Failed { site, followers, .. } = &self.errors[error];
        let sequel = |follower: &u32| match follower {
            _ if *follower as usize == *site => Sequel::GaveUp,
            _ if self.sites[*site].after_success.contains(follower) => Sequel::WentOn,
            _ => Sequel::DidOtherwise,
        };
        followers.iter().map(sequel).max().unwrap_or(Sequel::GaveUp)
    }

    /// A word of `text` that is among the failed call's arguments. One that a success has too, such as the order's
    /// number, names no call.
    fn name_in(&self, error: usize, text: &Text) -> Option<u32> {
        let Failed { site, words, .. } = &self.errors[error];
        let is_own = |word: &u32| self.sites[*site].succeeded.as_ref().is_none_or(|ok| !ok.contains(word));
        words.iter().copied().find(|word| text.words.contains(word) && is_own(word))
    }

    fn leads_to(&self, from: usize, to: usize) -> bool {
        let (mut seen, mut stack) = (HashSet::from([from]), vec![from]);
        while let Some(site) = stack.pop() {
            let next = self.sites[site].after_success.iter().chain(&self.sites[site].after_error);
            stack.extend(next.map(|&next| next as usize).filter(|&next| seen.insert(next)));
        }
        seen.contains(&to)
    }

    fn choose(&self, candidates: &[usize], text: &Text, finding: &mut Finding) {
        let culprits = self.likeliest(candidates, text);
        if culprits.is_empty() { finding.suspects.extend(candidates) } else { finding.culprits.extend(culprits) }
    }

    fn likeliest(&self, candidates: &[usize], text: &Text) -> Vec<usize> {
        let Some(sequel) = candidates.iter().map(|&n| self.sequel(n, text)).min() else { return Vec::new() };
        let mut errors: Vec<usize> = candidates.iter().copied().filter(|&n| self.sequel(n, text) == sequel).collect();
        let sites: BTreeSet<usize> = errors.iter().map(|&n| self.errors[n].site).collect();
        let names: HashSet<u32> = errors.iter().filter_map(|&n| self.name_in(n, text)).collect();
        let are_in_loops = sites.iter().all(|&site| self.sites[site].calls > 1);
        let is_unclear = sequel == Sequel::WentOn || errors.iter().any(|&n| self.errors[n].is_an_arm);
        let is_accounted_for =
            text.counts(errors.len()) || names.len() == errors.len() && !(is_unclear && sites.len() > 1);
        // An arm's error may have failed its item, whatever the other arms went on to.
        let is_rival = |&n: &usize| self.errors[n].is_an_arm && !sites.contains(&self.errors[n].site);
        // That a later call has answered an error is no reason to blame another statement.
        let is_passed_over = |n: &usize| {
            text.answered.contains(n) && self.by_next_calls(*n) <= sequel && !sites.contains(&self.errors[*n].site)
        };
        let has_last_word = self.last_word().is_some_and(|last| errors.contains(&last));
        // What followed the last item of a loop need not have been an answer to its error.
        let ends_its_loop = |n: &usize| {
            let Failed { site, followers, .. } = &self.errors[*n];
            let is_left = |&next: &u32| !self.leads_to(next as usize, *site);
            !sites.contains(site) && self.sites[*site].calls > 1 && followers.iter().any(is_left)
        };
        let is_named = names.len() == errors.len() && !is_unclear;
        // The last item of a loop may have ended on a handled error, like any other.
        let shares_its_loop = |n: &usize| sites.iter().any(|&site| self.leads_to(site, self.errors[*n].site));
        if candidates.iter().any(is_rival)
            || candidates.iter().any(|n| is_passed_over(n) && (!has_last_word || shares_its_loop(n)))
            || !has_last_word && !is_named && candidates.iter().any(ends_its_loop)
        {
            return Vec::new();
        }
        // Those of one site may add up to the count just as well.
        let left_out = candidates.iter().filter(|&&n| sites.contains(&self.errors[n].site)).count() - errors.len();
        let is_sure = sequel == Sequel::GaveUp && (sites.len() == 1 || left_out == 0);
        // What was done in place of an error may have failed too.
        let later = self.errors.iter().skip(errors[0]);
        if sequel == Sequel::DidOtherwise && text.quotes.is_none() && later.count() > errors.len() {
            return Vec::new();
        }
        if is_accounted_for && (is_sure || sites.len() == 1 && are_in_loops) {
            return errors;
        }
        if is_unclear && candidates.len() > errors.len() {
            return Vec::new();
        }
        let is_clear = !is_unclear && sequel == Sequel::GaveUp;
        let Some(&first) = sites.first().filter(|_| is_clear || sites.len() == 1) else { return Vec::new() };
        let last_word = self.last_word().filter(|last| errors.contains(last));
        if !sites.iter().all(|&site| self.leads_to(first, site) && self.leads_to(site, first)) {
            // They are not of one loop. It is sure only if the workflow went on from all the others to the last.
            let comes_after_all = |&last: &usize| {
                let site = self.errors[last].site;
                let precedes = |&n: &usize| {
                    let other = &self.errors[n];
                    // What follows a loop's last item may still be part of it.
                    self.sites[other.site].calls == 1 && !other.followers.is_empty() && self.leads_to(other.site, site)
                };
                errors.iter().filter(|&&n| n != last).all(precedes)
            };
            return last_word.filter(|_| text.is_verbatim).filter(comes_after_all).into_iter().collect();
        }

        // The later calls of an item are the likelier to be optional.
        let named = errors.iter().copied().filter(|&n| are_in_loops && self.name_in(n, text).is_some());
        if let Some(first) = named.clone().map(|n| self.errors[n].site).min() {
            return named.filter(|&n| self.errors[n].site == first).collect();
        }
        errors.retain(|&n| self.errors[n].site == first);
        if let Some(last) = last_word.filter(|last| errors.contains(last)) {
            return vec![last];
        }
        // A loop that ends at its first success has handled the errors before it.
        let may_be_a_search = self.sites[first].succeeded.is_some() && !self.sites[first].goes_on;
        errors.retain(|&n| sequel != Sequel::DidOtherwise && (!may_be_a_search || self.errors[n].followers.is_empty()));
        errors
    }
}

/// How often `text` has `quote` as whole words.
fn quotes(text: &str, quote: &str) -> usize {
    let joins =
        |outer: Option<char>, inner: Option<char>| [outer, inner].iter().all(|c| c.is_some_and(char::is_alphanumeric));
    let stands_alone = |(at, _): &(usize, &str)| {
        !joins(text[..*at].chars().next_back(), quote.chars().next())
            && !joins(text[at + quote.len()..].chars().next(), quote.chars().next_back())
    };
    if quote.is_empty() { 0 } else { text.match_indices(quote).filter(stands_alone).count() }
}
