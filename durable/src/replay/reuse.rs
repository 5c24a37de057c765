//! Decides which results of an old journal a re-run keeps.
//!
//! The workflow is replayed against the old journal with the changed results withheld. Whatever awaits one of them
//! is then never called, and so is not kept. Nor is what was merely called after one arrived.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::branches::{Place, parent_path};
use super::record::Record;
use super::{Calling, Directives, Entry, OperationKind, Origin, ReuseRules};

/// Why a re-run does not reuse an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// It was marked dirty.
    Dirty,
    /// A pin supplies its output.
    Pinned,
    /// It is the destination.
    Destination,
    /// Its error ended the run.
    Failed,
    /// The old run was compensated, so its work may have been undone.
    Compensated,
    /// The old run never got its result.
    Unfinished,
    /// Its `version` differs.
    VersionChanged,
    /// Its recorded input differs.
    InputChanged,
    /// The workflow's input changed, and this operation's own was not recorded in full.
    InputUnknown,
    /// It comes after something that runs again, or the code no longer calls it there.
    Downstream,
}

impl std::fmt::Display for Reason {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Dirty => "marked dirty",
            Self::Pinned => "pinned",
            Self::Destination => "the destination",
            Self::Failed => "failed the old run",
            Self::Compensated => "the old run was compensated",
            Self::Unfinished => "never finished",
            Self::VersionChanged => "its version changed",
            Self::InputChanged => "its input changed",
            Self::InputUnknown => "the workflow's input changed, and its own was not recorded",
            Self::Downstream => "downstream of a change",
        })
    }
}

/// An old entry that is kept, and the place that it has now.
#[derive(Clone, Debug)]
pub(crate) struct Adopted {
    pub seq: i32,
    pub branch: Arc<str>,
    pub position: i32,
}

pub(crate) struct Reuse {
    rules: ReuseRules,
    candidates: HashMap<i64, Record>,
    has_inputs: bool,
    taint: Taint,
    /// The tokens of receives that lost a race and left their messages to later ones. Nothing is downstream of them.
    losers: HashSet<i64>,
    pub adopted: Vec<Adopted>,
    /// By token. A candidate that is neither here nor adopted was never called.
    pub refused: HashMap<i64, Reason>,
    /// An operation has been given a result that is not kept after all.
    pub must_replay_again: bool,
}

impl Reuse {
    pub(super) fn new(rules: ReuseRules, mut old: Vec<Entry>) -> Self {
        let mut taken = HashSet::new();
        let gave_back = |entry: &&Entry| entry.outcome.message().is_some_and(|message| !taken.insert(message));
        let losers = old.iter().rev().filter(gave_back).map(|entry| entry.token).collect();
        // Their inbox numbers and children's reports belong to the old run.
        old.iter_mut().for_each(|entry| entry.outcome.origin = Origin::Reused);
        Self {
            adopted: Vec::new(),
            has_inputs: old.iter().any(|entry| entry.outcome.detail(|detail| detail.input.as_ref()).is_some()),
            taint: Taint::new(&old),
            candidates: Record::group(old, Entry::natural),
            refused: HashMap::new(),
            must_replay_again: false,
            losers,
            rules,
        }
    }

    /// The old record of the operation being called, if it is kept.
    pub(super) fn take(&mut self, place: &Place, call: &Calling, directives: &Directives) -> Option<Record> {
        let record = self.candidates.remove(&place.natural)?;
        if let Some(reason) = self.refusal(&record, &place.path, place.occurrence, Some(call), directives) {
            self.refuse(&record, reason);
            return None;
        }
        let adopt = |entry: &Entry| Adopted { seq: entry.seq, branch: place.path.clone(), position: place.position };
        self.adopted.extend(record.entries().iter().map(adopt));
        Some(record)
    }

    pub(super) fn refuse(&mut self, record: &Record, reason: Reason) {
        self.refused.insert(record.first().token, reason);
        if !self.losers.contains(&record.first().token) {
            self.taint.spread(record);
        }
    }

    /// Why `record` is not kept. Without the code's `call`, versions and inputs cannot be compared.
    pub(super) fn refusal(
        &self,
        record: &Record,
        path: &str,
        occurrence: u32,
        call: Option<&Calling>,
        directives: &Directives,
    ) -> Option<Reason> {
        let old = record.first();
        let is_pinned =
            old.kind == OperationKind::Step && directives.pin((path, &old.name, occurrence), None).is_some();
        if self.rules.failed.contains(&old.token) {
            return Some(if is_pinned { Reason::Pinned } else { Reason::Failed });
        }

        if self.losers.contains(&old.token) {
            return Some(Reason::Unfinished);
        }
        if old.kind == OperationKind::Compensation {
            return Some(Reason::Compensated);
        }
        if old.kind.opens_branch() {
            return self.taint.reaches(old).then_some(Reason::Downstream);
        }
        if is_pinned {
            Some(Reason::Pinned)
        } else if self.rules.dirty.iter().any(|step| step.matches(path, &old.name, occurrence)) {
            Some(Reason::Dirty)
        } else if self.rules.compensated {
            Some(Reason::Compensated)
        } else if self.taint.reaches(old) {
            Some(Reason::Downstream)
        } else if directives.destination_at(path, &old.name, occurrence).is_some() {
            Some(Reason::Destination)
        } else {
            record.result().map_or(Some(Reason::Unfinished), |result| self.change(result, call))
        }
    }

    fn change(&self, old: &Entry, call: Option<&Calling>) -> Option<Reason> {
        let recorded = old.outcome.detail(|detail| detail.input.as_ref());
        if let Some(call) = call {
            if call.version != old.outcome.detail(|detail| detail.version).unwrap_or(0) {
                return Some(Reason::VersionChanged);
            }
            if recorded.is_some_and(|recorded| Some(recorded) != call.input) {
                return Some(Reason::InputChanged);
            }
        }
        let known = match old.kind {
            OperationKind::Value | OperationKind::Sleep => self.has_inputs,
            _ => recorded.is_some() && old.outcome.detail(|detail| Some(detail.partial_input)) != Some(true),
        };
        (self.rules.new_input && !known).then_some(Reason::InputUnknown)
    }
}

/// Follows a change through the old journal, in the old journal's own paths and commit order.
pub(super) struct Taint {
    /// For each branch, the earliest changed result that reached it.
    earliest: HashMap<Arc<str>, i32>,
    /// For each finished branch, when its result was committed.
    pub closes: HashMap<Arc<str>, i32>,
}

impl Taint {
    pub fn new(entries: &[Entry]) -> Self {
        let closes = entries.iter().filter(|entry| entry.kind.opens_branch() && entry.outcome.state.is_result());
        Self { earliest: HashMap::new(), closes: closes.map(|entry| (entry.branch.clone(), entry.seq)).collect() }
    }

    pub fn spread(&mut self, changed: &Record) {
        let mut path = &*changed.first().branch;
        // All of a branch is downstream of its call.
        let mut seq =
            if changed.first().kind.opens_branch() { Some(0) } else { changed.result().map(|entry| entry.seq) };
        while let Some(reached) = seq {
            let earliest = self.earliest.entry(path.into()).or_insert(reached);
            *earliest = reached.min(*earliest);
            seq = self.closes.get(path).copied();
            path = parent_path(path);
        }
    }

    pub fn reaches(&self, entry: &Entry) -> bool {
        self.earliest.get(entry.caller()).is_some_and(|&earliest| earliest <= entry.after)
    }
}
