//! Turns an exported history back into a journal.

use crate::client::{History, Operation, OperationStatus};
use crate::replay::{Entry, OperationKind, Outcome, State};

/// A journal that replays as the run's own does.
pub(super) fn of(history: &History) -> Vec<Entry> {
    let entry = |seq, branch: &str, position, kind, name: &String, outcome| Entry {
        seq,
        branch: branch.into(),
        position,
        kind,
        name: name.clone().into(),
        token: 0,
        after: 0,
        arguments: None,
        outcome,
    };
    let at = history.run.created_at;
    let marker = |name| entry(0, "", 0, OperationKind::Patch, name, Outcome::new(State::Ok, at, at));
    let recorded = history.operations.iter().filter_map(|operation| {
        let stored = operation.replay.clone()?;
        let state = match operation.status {
            OperationStatus::Unfinished => State::Begun,
            OperationStatus::Succeeded => State::Ok,
            OperationStatus::Failed => State::Err,
        };
        let outcome = Outcome::new(state, at, at).with_payload(operation.output.clone()).with_detail(|detail| {
            (detail.error, detail.child) = (operation.error.clone(), operation.child.clone());
            (detail.child_failure, detail.refusal, detail.prompt) =
                (stored.child_failure, stored.refusal, stored.prompt);
        });
        let Operation { branch, position, kind, name, .. } = operation;
        Some(Entry { arguments: stored.arguments, ..entry(stored.seq, branch, *position as i32, *kind, name, outcome) })
    });
    // An operation keeps only its result's place, but replay must know where the compensations began.
    let undoing = history.operations.iter().skip_while(|operation| operation.kind != OperationKind::Compensation);
    let began = undoing.clone().filter_map(|operation| Some(operation.replay.as_ref()?.seq)).min();
    let begun = undoing.zip(began).map(|(Operation { branch, kind, name, .. }, seq)| {
        entry(seq, branch, 0, *kind, name, Outcome::new(State::Begun, at, at))
    });
    let mut entries: Vec<Entry> = history.patches.iter().map(marker).chain(begun).chain(recorded).collect();
    entries.sort_by_key(|entry| entry.seq);
    entries
}
