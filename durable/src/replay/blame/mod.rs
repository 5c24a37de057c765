//! Which errors a workflow failed through. A retry repeats those, and leaves the others handled.
//!
//! Usually the run's error *is* a call's error, which remembers its call. Otherwise [`evidence`] goes by the error's
//! text, and by what the workflow did after each failed call, which is what this file keeps track of.

mod answers;
mod evidence;

use std::borrow::Cow;
use std::collections::HashSet;

use smallvec::SmallVec;

use self::evidence::Finding;
use super::journal::Frame;
use super::{BranchId, Effect, Entry, OperationKind, Source, State};
use crate::codec::Words;
use crate::error::Error;
use crate::model::Cause;

/// How many of the latest errors keep their backtraces.
const TRACED: usize = 256;

/// With more failures than this in a row, and no success after them, they are repeated together and not one by one.
const OUTAGE: usize = 8;

/// Indices of [`CallSite`]s.
type Sites = SmallVec<[u32; 4]>;

#[derive(Default)]
pub(crate) struct Blame {
    errors: Vec<Failed>,
    /// Those since the first error, and the last of each site before it.
    successes: Vec<Success>,
    /// The last result delivered, if it was that of a wait whose time ran out.
    timeout: Option<Box<Timeout>>,
    /// In the order of their first calls.
    sites: Vec<CallSite>,
    /// By branch, the effect that its latest result comes of.
    latest: SmallVec<[Option<Ended>; 1]>,
    /// The last result delivered, not counting branches, was an error.
    just_failed: bool,
    /// The errors from this one on have had no effect succeed after them.
    unanswered_from: usize,
}

/// The effects of one name at one place in the source.
struct CallSite {
    source: Option<Source>,
    name: Cow<'static, str>,
    calls: u32,
    /// It has been called again after a success, so a success does not end its loop.
    goes_on: bool,
    /// The words of its latest success.
    succeeded: Option<Words>,
    /// The effects that were called next after its successes, and after its errors.
    after_success: Sites,
    after_error: Sites,
}

/// An effect whose result has reached the workflow.
#[derive(Clone, Copy)]
struct Ended {
    site: u32,
    error: Option<u32>,
    /// Another item of the loop has been opened since.
    is_over: bool,
}

/// What [`Blame`] keeps with a call until its result is delivered.
#[derive(Clone, Copy, Default)]
pub(super) struct Lead {
    site: Option<u32>,
    follows: Option<Ended>,
}

impl Lead {
    fn error(self) -> Option<usize> {
        Some(self.follows?.error? as usize)
    }
}

struct Success {
    site: usize,
    words: Words,
    errors_before: usize,
    /// The error that it was called after.
    follows: Option<usize>,
}

struct Timeout {
    label: String,
    token: i64,
    old: bool,
}

struct Failed {
    site: usize,
    follows: Option<usize>,
    label: String,
    token: i64,
    seq: i32,
    attempts: u32,
    error: Error,
    child: Option<String>,
    words: Words,
    /// It is from before the latest retry, or was reused.
    old: bool,
    /// Other calls of its item were under way, so what came next may have followed those.
    is_an_arm: bool,
    /// The effects that were called next. Its own site stands for any of a later item.
    followers: Sites,
}

/// What a failure is put down to.
pub(crate) struct Blamed {
    pub cause: Cause,
    /// The culprits that are old errors.
    pub old: Vec<i64>,
    /// Old errors that may or may not have failed the run, if nothing surely did.
    pub suspects: Vec<String>,
    /// Old errors that the workflow has not failed through, or not yet.
    pub bystanders: Vec<String>,
}

fn include(sites: &mut Sites, site: u32) {
    if !sites.contains(&site) {
        sites.push(site);
    }
}

impl Blame {
    pub(super) fn has_seen_an_error(&self) -> bool {
        !self.errors.is_empty()
    }

    /// The words of the latest success of the step `name`.
    pub(super) fn words_of_last(&self, name: &str) -> &[u32] {
        self.sites
            .iter()
            .rev()
            .filter(|site| site.name == name)
            .find_map(|site| site.succeeded.as_deref())
            .unwrap_or_default()
    }

    /// The calls that have kept their errors from before a retry.
    pub fn old_errors(&self) -> Vec<String> {
        self.errors.iter().filter(|failed| failed.old).map(|failed| failed.label.clone()).collect()
    }

    fn latest(&mut self, branch: BranchId) -> &mut Option<Ended> {
        if self.latest.len() <= branch.0 {
            self.latest.resize(branch.0 + 1, None);
        }
        &mut self.latest[branch.0]
    }

    pub(super) fn call(&mut self, frame: &Frame, opens_an_item: bool) -> Lead {
        let follows =
            self.latest(frame.place.caller).map(|ended| Ended { is_over: ended.is_over || opens_an_item, ..ended });
        if let Some(opened) = frame.place.opened {
            *self.latest(opened) = follows;
        }
        if frame.effect != Effect::Once && frame.kind != OperationKind::Join {
            return Lead { site: None, follows };
        }
        let index = self.site_of(frame);
        let site = &mut self.sites[index as usize];
        site.calls += 1;
        site.goes_on |= site.succeeded.is_some();
        match follows {
            Some(Ended { site, error: None, .. }) => include(&mut self.sites[site as usize].after_success, index),
            Some(Ended { site, error: Some(error), is_over }) => {
                include(&mut self.sites[site as usize].after_error, index);
                include(&mut self.errors[error as usize].followers, if is_over { site } else { index });
            }
            None => {}
        }
        Lead { site: Some(index), follows }
    }

    fn site_of(&mut self, frame: &Frame) -> u32 {
        let address = |source: Option<Source>| source.map(std::ptr::from_ref);
        let same = |site: &CallSite| {
            (address(site.source) == address(frame.source) || site.source == frame.source) && site.name == frame.name
        };
        let index = self.sites.iter().rposition(same).unwrap_or_else(|| {
            let (source, name) = (frame.source, frame.name.clone());
            let (after_success, after_error) = Default::default();
            let site = CallSite { source, name, calls: 0, goes_on: false, succeeded: None, after_success, after_error };
            self.sites.push(site);
            self.sites.len() - 1
        });
        index as u32
    }

    /// `result` has reached the workflow.
    pub(super) fn deliver(&mut self, frame: &Frame, result: &Entry, old: bool, is_an_arm: bool) {
        let ended = match (frame.lead.site, result.outcome.error(), frame.place.opened) {
            (Some(site), Some(error), _) => {
                self.add(frame, site as usize, result, error, (old, is_an_arm));
                Some(Ended { site, error: Some(self.errors.len() as u32 - 1), is_over: false })
            }
            (Some(index), None, _) => {
                // One that was called beside the failed ones, and not after them, is no answer to them.
                let seen = self.errors.partition_point(|failed| failed.seq <= frame.place.after);
                self.unanswered_from = self.unanswered_from.max(seen);
                if !self.errors.is_empty() {
                    let (words, errors_before, follows) = (frame.words.clone(), self.errors.len(), frame.lead.error());
                    self.successes.push(Success { site: index as usize, words, errors_before, follows });
                }
                let site = &mut self.sites[index as usize];
                site.goes_on |= site.succeeded.replace(frame.words.clone()).is_some();
                Some(Ended { site: index, error: None, is_over: false })
            }
            (None, _, Some(opened)) => *self.latest(opened),
            (None, _, None) => frame.lead.follows,
        };
        *self.latest(frame.place.caller) = ended;
        if frame.place.opened.is_none() {
            self.just_failed = result.outcome.state == State::Err;
            let ran_out = result.is_timeout() && (frame.kind != OperationKind::Sleep || is_an_arm);
            self.timeout = ran_out
                .then(|| Box::new(Timeout { label: frame.place.label(&frame.name), token: frame.place.token, old }));
        }
    }

    fn add(&mut self, frame: &Frame, site: usize, result: &Entry, error: &Error, (old, is_an_arm): (bool, bool)) {
        if let Some(long_ago) = self.errors.len().checked_sub(TRACED) {
            self.errors[long_ago].error.forget_backtrace();
        }
        for (site, known) in self.sites.iter().enumerate().filter(|_| self.errors.is_empty()) {
            let success = |words| Success { site, words, errors_before: 0, follows: None };
            self.successes.extend(known.succeeded.clone().map(success));
        }
        self.errors.push(Failed {
            site,
            follows: frame.lead.error(),
            label: frame.place.label(&frame.name),
            token: frame.place.token,
            seq: result.seq,
            attempts: 1 + frame.notes.iter().filter(|note| note.outcome.state == State::FailedAttempt).count() as u32,
            error: error.clone(),
            child: result.outcome.child().map(str::to_owned),
            words: frame.words.clone(),
            old,
            is_an_arm,
            followers: Sites::new(),
        });
    }

    /// Finds the errors behind `cause`, and names the step if there is one above all.
    pub fn attach(&self, mut cause: Cause) -> Blamed {
        let Finding { mut culprits, suspects, chief } =
            match self.errors.iter().rposition(|failed| Some(failed.token) == cause.error.origin()) {
                Some(traced) => Finding { culprits: vec![traced], suspects: Vec::new(), chief: Some(traced) },
                None => self.weigh(&cause.error),
            };
        if let Some(chief) = chief.filter(|chief| culprits.contains(chief)) {
            let in_a_row =
                (self.unanswered_from..self.errors.len()).filter(|&n| self.errors[n].site == self.errors[chief].site);
            culprits.extend(Some(in_a_row).filter(|all| all.clone().count() > OUTAGE).into_iter().flatten());
        }
        culprits.sort_unstable();
        culprits.dedup();

        if let Some(failed) = chief.map(|chief| &self.errors[chief]).filter(|_| cause.returned) {
            let error = cause.error.with_backtrace_of(&failed.error);
            cause = Cause { error, ..cause }.at_step(&self.sites[failed.site].name, failed.token, failed.attempts);
        }
        let (timeout, old) = (self.timeout.as_deref(), |n: &usize| self.errors[*n].old);
        let label = |n: usize| self.errors[n].label.clone();
        let mut blamed: Vec<(i64, bool)> = culprits.iter().map(|&n| (self.errors[n].token, old(&n))).collect();
        if blamed.is_empty() && suspects.is_empty() {
            blamed.extend(timeout.map(|timeout| (timeout.token, timeout.old)));
        }
        // A new error may be all that has failed it this time.
        let is_open = blamed.is_empty() && !suspects.is_empty() && suspects.iter().all(old);
        let suspected = suspects.iter().copied().map(label).chain(timeout.map(|timeout| timeout.label.clone()));
        // A loop that returns one error of several says nothing of the others.
        let sites: HashSet<usize> = culprits.iter().map(|&n| self.errors[n].site).collect();
        let is_behind = |n: &usize| sites.contains(&self.errors[*n].site);
        let is_bystander = |n: &usize| old(n) && (culprits.is_empty() && suspects.is_empty() || is_behind(n));
        cause.culprits = Some(blamed.iter().map(|(token, _)| *token).collect());
        Blamed {
            old: blamed.iter().filter(|(_, old)| *old).map(|(token, _)| *token).collect(),
            suspects: suspected.filter(|_| is_open).collect(),
            bystanders: (0..self.errors.len()).filter(is_bystander).map(label).collect(),
            cause,
        }
    }
}
