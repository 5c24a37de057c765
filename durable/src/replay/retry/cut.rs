//! What a retry sets aside.

use std::collections::{HashMap, HashSet};

use crate::replay::{Entry, OperationKind, State};

/// The entries of `journal` that are set aside so that the calls with the tokens `again` can be made anew.
///
/// That is all from the first of their results on, so what is left is a journal as a crash might have left it. Steps
/// that were between attempts get fresh ones. With `restart_timers`, so do waits that had not ended: a timer that raced
/// the failed step would otherwise be long past.
pub(crate) fn cut<'a>(journal: &'a [Entry], again: &HashSet<i64>, restart_timers: bool) -> Vec<&'a Entry> {
    let entries = || journal.iter().filter(|entry| entry.kind != OperationKind::Patch);
    let ends: HashMap<i64, i32> =
        entries().filter(|entry| entry.outcome.state.is_result()).map(|entry| (entry.token, entry.seq)).collect();
    let is_last_word = |entry: &Entry| entry.outcome.state.is_result() || !ends.contains_key(&entry.token);
    let marks_the_cut =
        |entry: &&Entry| again.contains(&entry.token) && (is_last_word(entry) || entry.kind.opens_branch());
    let from = entries().filter(marks_the_cut).map(|entry| entry.seq).min().unwrap_or(i32::MAX);
    let is_cut = |entry: &&Entry| {
        let has_timer = || entry.outcome.detail(|detail| detail.until).is_some();
        match ends.get(&entry.token) {
            _ if entry.seq >= from => true,
            _ if entry.kind.opens_branch() => false,
            Some(&end) => end >= from,
            None => entry.outcome.state == State::FailedAttempt || restart_timers && has_timer(),
        }
    };
    entries().filter(is_cut).collect()
}
