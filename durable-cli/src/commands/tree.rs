//! A run's operations as a tree of branches.

use std::collections::{HashMap, HashSet};

use durable::{Operation, OperationKind, OperationStatus, Origin};

use super::describe::numbered;
use crate::text::{BAD, BOLD, DIM, GOOD, Line, NOTABLE, clip, plain, styled};
use crate::time::{local, short};

struct Tree<'a> {
    /// By the path of the branch that called them.
    calls: HashMap<&'a str, Vec<&'a Operation>>,
    ended: bool,
    full: bool,
    columns: usize,
    rows: Vec<Vec<Line>>,
}

/// Rows of name, state, duration and result. If the run has `ended`, what is unfinished will stay so.
pub fn rows(operations: &[Operation], ended: bool, full: bool, columns: usize) -> Vec<Vec<Line>> {
    let branches: HashSet<&str> = operations.iter().filter(|one| is_branch(one)).map(|one| &*one.branch).collect();
    let mut calls = HashMap::<&str, Vec<&Operation>>::new();
    for operation in operations {
        let caller = if is_branch(operation) { split(&operation.branch).0 } else { &operation.branch };
        // A retry can set a step aside and keep its branch.
        calls.entry(if branches.contains(caller) { caller } else { "" }).or_default().push(operation);
    }
    let mut tree = Tree { calls, ended, full, columns, rows: Vec::new() };
    tree.add_branch("", "");
    tree.rows
}

fn is_branch(operation: &Operation) -> bool {
    operation.position == 0
}

fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

impl Tree<'_> {
    fn add_branch(&mut self, path: &str, indent: &str) {
        let mut calls = self.calls.remove(path).unwrap_or_default().into_iter().peekable();
        while let Some(operation) = calls.next() {
            let (twig, trunk) = if calls.peek().is_some() { ("├─ ", "│  ") } else { ("└─ ", "   ") };
            let name = styled(DIM, format!("{indent}{twig}")).then(name(operation, path));
            let took = operation.duration().filter(|_| operation.origin == Origin::Ran).map(short);
            self.rows.push(vec![name, self.state(operation), plain(took.unwrap_or_default()), self.result(operation)]);
            let indent = format!("{indent}{trunk}");
            for note in self.notes(operation) {
                self.rows.push(vec![styled(DIM, &indent), Line::default(), Line::default(), styled(DIM, note)]);
            }
            if is_branch(operation) {
                self.add_branch(&operation.branch, &indent);
            }
        }
    }

    fn state(&self, operation: &Operation) -> Line {
        match (operation.status, operation.origin) {
            (OperationStatus::Failed, _) => styled(BAD, "failed"),
            (OperationStatus::Succeeded, Origin::Reused) => styled(DIM, "reused"),
            (OperationStatus::Succeeded, Origin::Pinned) => styled(NOTABLE, "pinned"),
            (OperationStatus::Succeeded, _) => styled(GOOD, "ok"),
            _ if self.ended => styled(DIM, "dropped"),
            _ => styled(NOTABLE, "open"),
        }
    }

    fn result(&self, operation: &Operation) -> Line {
        let child = operation.child.as_ref().map(|id| styled(DIM, format!("[{id}] "))).unwrap_or_default();
        let until = operation.until.filter(|_| operation.status == OperationStatus::Unfinished);
        child.then(match (&operation.error, &operation.output, until) {
            (Some(error), ..) => styled(BAD, clip(format!("{error:#}"), self.columns)),
            (_, Some(output), _) => plain(clip(output, self.columns)),
            (.., Some(until)) => plain(format!("until {}", local(until))),
            _ => Line::default(),
        })
    }

    fn notes(&self, operation: &Operation) -> Vec<String> {
        let mut notes = Vec::new();
        notes.extend(operation.input.as_ref().filter(|_| self.full).map(|input| format!("input: {input}")));
        let unshown = if self.full { 0 } else { operation.failed_attempts.len().saturating_sub(3) };
        for (number, attempt) in (1..).zip(&operation.failed_attempts).skip(unshown) {
            notes.push(format!("attempt {number}: {:#}", attempt.error));
        }
        notes.extend(operation.metadata.iter().map(|(key, value)| format!("{key}: {value}")));
        notes.into_iter().map(|note| clip(note, self.columns)).collect()
    }
}

fn name(operation: &Operation, shown_in: &str) -> Line {
    let relative = operation.branch.strip_prefix(shown_in).unwrap_or(&operation.branch).trim_start_matches('/');
    if is_branch(operation) {
        return styled(BOLD, format!("{relative}/"));
    }
    let kind = match operation.kind {
        OperationKind::Receive => "recv ",
        OperationKind::Event => "event ",
        OperationKind::Child => "child ",
        OperationKind::Ask => "ask ",
        _ => "",
    };
    let stray = if relative.is_empty() { String::new() } else { format!("{relative}/") };
    styled(DIM, kind).then(plain(stray + &numbered(&operation.name, operation.occurrence)))
}
