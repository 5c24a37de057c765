//! What can be told from a journal alone, without the workflow's code.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::branches::parent_path;
pub(crate) use super::record::Record;
use super::reuse::Taint;
use super::{Directives, Entry, OperationKind, Reason, Reuse, ReuseRules, State, StepRef};
use crate::model::Cause;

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
            let noted = record.entries().iter().find_map(|entry| entry.outcome.detail(|detail| detail.trace.as_ref()));
            if !record.first().kind.opens_branch() {
                *count = noted.map_or(*count + 1, |trace| trace.nth);
            }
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

    /// The tokens of the calls whose errors failed a run that ended with `cause`.
    pub fn culprits(&self, cause: &Cause) -> Vec<i64> {
        if let Some(culprits) = &cause.culprits {
            return culprits.clone();
        }
        // Format 1 blames the last call whose error has the right text. Unless that is sure, a replay must find out.
        let Some(blamed) = self.result_of(cause.token).filter(|result| result.outcome.state == State::Err) else {
            return Vec::new();
        };
        let nothing_followed = self.entries.iter().all(|entry| entry.kind.opens_branch() || entry.after < blamed.seq);
        let alike =
            |entry: &&Entry| entry.outcome.state == State::Err && entry.outcome.error() == blamed.outcome.error();
        let is_sure = nothing_followed || self.entries.iter().filter(alike).count() == 1;
        is_sure.then_some(blamed.token).into_iter().collect()
    }

    /// The tokens of the operations that a re-run takes as failed: the `culprits`, steps that were between attempts
    /// and, if the run ended `in_error`, unfinished timers.
    pub fn failed(&self, culprits: Vec<i64>, in_error: bool) -> Vec<i64> {
        let starts_over = |record: &&Record| {
            let first = &record.first().outcome;
            record.result().is_none()
                && (first.state == State::FailedAttempt || in_error && first.detail(|detail| detail.until).is_some())
        };
        let unfinished = self.nodes.iter().map(|node| &node.record).filter(starts_over);
        unfinished.map(|record| record.first().token).chain(culprits).collect()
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

    /// The children that a retry brings back if they failed, each with whether its error was recorded. One that was
    /// only started in answer to a failure is left, as is one whose error the workflow handled.
    pub fn children_to_revive(&self, failed: &HashSet<i64>) -> HashMap<&str, bool> {
        let firsts = self.nodes.iter().map(|node| node.record.first());
        let failed_names: HashSet<&str> =
            firsts.filter(|first| failed.contains(&first.token)).map(|first| &*first.name).collect();
        let (mut taint, mut children) = (Taint::new(&self.entries), HashMap::new());
        for Node { record, .. } in &self.nodes {
            let (first, goes_again) = (record.first(), failed.contains(&record.first().token));
            let consequence = taint.reaches(first) && !failed_names.contains(&*first.name) && !goes_again;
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
    record.entries().iter().find_map(|entry| entry.outcome.child())
}
