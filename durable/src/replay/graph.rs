//! What can be told from a journal alone, without the workflow's code.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::branches::parent_path;
pub(crate) use super::record::Record;
use super::reuse::Taint;
use super::{Directives, Entry, OperationKind, Reason, Reuse, ReuseRules, State, StepRef};

/// A journal's operations, each after everything that it can depend on.
pub(crate) struct Graph {
    entries: Vec<Entry>,
    pub nodes: Vec<Node>,
}

pub(crate) struct Node {
    pub record: Record,
    /// Its number among the calls of its name in its branch, from 1.
    pub occurrence: u32,
}

impl Node {
    pub fn is(&self, step: &StepRef) -> bool {
        let entry = self.record.first();
        !entry.kind.opens_branch() && step.matches(&entry.branch, &entry.name, self.occurrence)
    }
}

impl Graph {
    pub fn new(entries: Vec<Entry>) -> Self {
        let mut records: Vec<Record> =
            Record::group(entries.iter().cloned(), |entry| entry.token).into_values().collect();
        records.sort_by_key(|record| record.first().position);
        let mut calls = HashMap::<(Arc<str>, String), u32>::new();
        let number = |record: Record| {
            let count = calls.entry((record.first().branch.clone(), record.first().name.to_string())).or_default();
            *count += u32::from(!record.first().kind.opens_branch());
            Node { record, occurrence: (*count).max(1) }
        };
        let mut nodes: Vec<Node> = records.into_iter().map(number).collect();
        nodes.sort_by_key(|node| node.record.first().seq);
        Self { entries, nodes }
    }

    /// The tokens of the operations that a re-run would not reuse, and why.
    pub fn refusals(&self, rules: &ReuseRules, directives: &Directives) -> HashMap<i64, Reason> {
        let mut reuse = Reuse::new(rules.clone(), self.entries.clone());
        for Node { record, occurrence } in &self.nodes {
            if let Some(reason) = reuse.refusal(record, &record.first().branch, *occurrence, None, directives) {
                reuse.refuse(record, reason);
            }
        }
        reuse.refused
    }

    /// The tokens of the operations that a retry runs again: steps that were between attempts and, if the run
    /// ended `in_error`, the one `blamed` and those that failed just as it did, those that failed with nothing
    /// called after them, and unfinished timers.
    pub fn failed(&self, blamed: Option<i64>, in_error: bool) -> Vec<i64> {
        let mut latest_after = HashMap::<&str, i32>::new();
        for node in &self.nodes {
            let entry = node.record.first();
            let latest = latest_after.entry(entry.caller()).or_default();
            *latest = entry.after.max(*latest);
        }
        let closes = self.closes();
        let went_on = |result: &Entry| {
            let (mut path, mut seq) = (&*result.branch, Some(result.seq));
            while let Some(reached) = seq {
                if latest_after.get(path).is_some_and(|&after| after >= reached) {
                    return true;
                }
                (seq, path) = (closes.get(path).copied(), parent_path(path));
            }
            false
        };
        let culprit = self.result_of(blamed);
        let like_the_culprit = |result: &Entry| {
            culprit
                .is_some_and(|culprit| culprit.name == result.name && culprit.outcome.error() == result.outcome.error())
        };
        let goes_again = |record: &&Record| match record.result() {
            Some(result) => in_error && record.failed() && (like_the_culprit(result) || !went_on(result)),
            None if record.first().outcome.state == State::FailedAttempt => true,
            // A timer that raced the failed step would otherwise be long past.
            None => in_error && record.first().outcome.detail(|detail| detail.until).is_some(),
        };
        self.nodes.iter().map(|node| &node.record).filter(goes_again).map(|record| record.first().token).collect()
    }

    /// The paths of the branches that neither hold `destination` nor lead to it.
    pub fn branches_beside(&self, destination: &StepRef) -> Vec<String> {
        let Some(target) = self.nodes.iter().find(|node| node.is(destination)) else { return Vec::new() };
        let opens: HashMap<&str, &Entry> = self
            .entries
            .iter()
            .filter(|entry| entry.kind.opens_branch())
            .map(|entry| (&*entry.branch, entry))
            .collect();
        // For the destination's branch and each around it: what had reached that branch by the call.
        let mut reached = HashMap::<&str, i32>::new();
        let mut call = Some(target.record.first());
        while let Some(entry) = call {
            reached.insert(entry.caller(), entry.after);
            call = opens.get(entry.caller()).copied();
        }
        let closes = self.closes();
        let beside = |path: &&str| {
            let needed_by = |&after: &i32| closes.get(*path).is_some_and(|&close| close <= after);
            !reached.contains_key(path) && reached.get(parent_path(path)).is_some_and(|after| !needed_by(after))
        };
        opens.keys().copied().filter(beside).map(str::to_owned).collect()
    }

    pub fn has_compensated(&self) -> bool {
        self.entries.iter().any(|entry| entry.kind == OperationKind::Compensation)
    }

    /// The entries that a retry sets aside: those of the `failed` operations, and of all that came after them.
    pub fn cut(&self, failed: &[i64]) -> Vec<&Entry> {
        let failed: HashSet<i64> = failed.iter().copied().collect();
        let (mut taint, mut cut, mut kept) = (Taint::new(&self.entries), Vec::new(), Vec::new());
        let errors =
            self.nodes.iter().filter_map(|node| node.record.result()).filter(|result| failed.contains(&result.token));
        let first_error = errors.map(|result| result.seq).min().unwrap_or(i32::MAX);
        // Another branch may have waited for the failed one through a lock or a channel, which no entry shows.
        let called_later = |entry: &Entry| {
            entry.seq > first_error
                && (entry.kind.opens_branch() || entry.outcome.detail(|detail| detail.digest).is_some())
        };
        for Node { record, .. } in &self.nodes {
            if failed.contains(&record.first().token) || taint.reaches(record.first()) || called_later(record.first()) {
                taint.spread(record);
                cut.extend(record.entries());
            } else {
                kept.extend(record.result().filter(|result| result.kind.opens_branch()));
            }
        }
        cut.extend(kept.into_iter().filter(|close| taint.touches(&close.branch)));
        cut
    }

    /// The children that a retry brings back if they failed, each with whether its error was recorded. One that was
    /// only started in answer to a failure is left, as is one whose error the workflow handled.
    pub fn children_to_revive(&self, failed: &[i64], blamed: Option<i64>) -> HashMap<&str, bool> {
        let (failed, culprit): (HashSet<&i64>, _) = (failed.iter().collect(), self.result_of(blamed));
        let (mut taint, mut children) = (Taint::new(&self.entries), HashMap::new());
        for Node { record, .. } in &self.nodes {
            let (first, goes_again) = (record.first(), failed.contains(&record.first().token));
            let consequence = taint.reaches(first) && culprit.is_none_or(|culprit| culprit.name != first.name);
            if goes_again || taint.reaches(first) {
                taint.spread(record);
            }
            match child(record) {
                Some(id) if record.failed() && !goes_again => drop(children.remove(id)),
                Some(id) if !consequence => *children.entry(id).or_default() |= record.failed(),
                _ => {}
            }
        }
        children
    }

    /// `failed`, and the calls that started the children whose errors are among them.
    pub fn with_starts(&self, mut failed: Vec<i64>) -> Vec<i64> {
        let tokens: HashSet<i64> = failed.iter().copied().collect();
        let records = || self.nodes.iter().map(|node| &node.record);
        let ids: HashSet<&str> =
            records().filter(|record| tokens.contains(&record.first().token)).filter_map(child).collect();
        failed.extend(
            records()
                .filter(|record| child(record).is_some_and(|id| ids.contains(id)))
                .map(|record| record.first().token),
        );
        failed
    }

    fn result_of(&self, token: Option<i64>) -> Option<&Entry> {
        self.nodes.iter().filter_map(|node| node.record.result()).find(|result| Some(result.token) == token)
    }

    fn closes(&self) -> HashMap<Arc<str>, i32> {
        Taint::new(&self.entries).closes
    }
}

/// The id of the run that the operation started or awaited.
fn child(record: &Record) -> Option<&str> {
    record.first().outcome.detail(|detail| detail.child.as_deref())
}
