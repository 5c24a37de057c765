//! Finds the errors that a workflow has done something about, by the arguments of the calls that came later.

use std::collections::{HashMap, HashSet};

use super::Blame;

/// How many errors in a row one success may stand in for.
const ALTERNATIVES: usize = 8;

/// A call whose result has reached the workflow.
struct Seen<'a> {
    site: usize,
    words: &'a [u32],
    errors_before: usize,
}

/// How many of the calls that are known of each site have each word.
#[derive(Default)]
struct Census {
    calls: HashMap<usize, u32>,
    words: HashMap<(usize, u32), u32>,
}

impl Census {
    fn of<'a>(calls: impl Iterator<Item = Seen<'a>>) -> Self {
        let mut census = Self::default();
        for Seen { site, words, .. } in calls {
            *census.calls.entry(site).or_default() += 1;
            for &word in words.iter().collect::<HashSet<_>>() {
                *census.words.entry((site, word)).or_default() += 1;
            }
        }
        census
    }

    fn count(&self, site: usize, word: u32) -> u32 {
        self.words.get(&(site, word)).copied().unwrap_or(0)
    }

    /// Those of `words` that some call of the site lacks.
    fn peculiar(&self, site: usize, words: &[u32]) -> Vec<u32> {
        words.iter().copied().filter(|&word| self.count(site, word) < self.calls[&site]).collect()
    }
}

impl Blame {
    fn successes(&self) -> impl Iterator<Item = Seen<'_>> {
        self.successes.iter().map(|ok| Seen { site: ok.site, words: &ok.words, errors_before: ok.errors_before })
    }

    fn seen(&self) -> impl Iterator<Item = Seen<'_>> {
        let errors = self.errors.iter().enumerate();
        self.successes().chain(errors.map(|(n, failed)| Seen {
            site: failed.site,
            words: &failed.words,
            errors_before: n,
        }))
    }

    /// The indices of the errors that have been answered.
    pub(super) fn answered(&self) -> HashSet<usize> {
        let census = Census::of(self.seen());
        let mut answered = self.replaced(&census);
        answered.extend(self.remedied(&census));
        answered
    }

    /// The same statement went on to succeed for the same item, as `charge(a, wallet)` does after `charge(a, card)`.
    fn replaced(&self, census: &Census) -> HashSet<usize> {
        let mut replaced = HashSet::new();
        for success in &self.successes {
            let in_a_row = std::iter::successors(success.follows, |&n| self.errors[n].follows);
            let is_for_its_item = |&n: &usize| {
                let words = census.peculiar(success.site, &self.errors[n].words);
                // Two payees may be owed the same, but then each has a name of its own.
                let has_a_name = words.iter().any(|&word| census.count(success.site, word) == 1);
                words.iter().take(if has_a_name { 1 } else { words.len() }).any(|word| success.words.contains(word))
            };
            let of_its_site = in_a_row.take(ALTERNATIVES).take_while(|&n| self.errors[n].site == success.site);
            replaced.extend(of_its_site.filter(is_for_its_item));
        }
        replaced
    }

    /// Another statement has been called for the failed items and for no others, as in a second loop of cheques.
    fn remedied(&self, census: &Census) -> HashSet<usize> {
        let (succeeded, mut named) = (Census::of(self.successes()), HashMap::<u32, Vec<usize>>::new());
        for (n, failed) in self.errors.iter().enumerate() {
            let is_own = |&word: &u32| succeeded.count(failed.site, word) == 0;
            for word in census.peculiar(failed.site, &failed.words).into_iter().filter(is_own) {
                named.entry(word).or_default().push(n);
            }
        }
        let (mut served, mut others) = (Vec::new(), HashSet::new());
        for Seen { site, words, errors_before } in self.seen() {
            let errors = words.iter().filter_map(|word| named.get(word)).flat_map(|all| all.iter().take(ALTERNATIVES));
            let known = served.len();
            served.extend(errors.filter(|&&n| n < errors_before && self.errors[n].site != site).map(|&n| (site, n)));
            others.extend((served.len() == known).then_some(site));
        }
        served.into_iter().filter(|(site, _)| !others.contains(site)).map(|(_, n)| n).collect()
    }
}
