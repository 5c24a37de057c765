//! Orders a history as a tree: each branch is followed by what happened in it.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use crate::{History, Incident, Operation, OperationStatus};

#[derive(Clone, Copy)]
pub(super) enum Item<'a> {
    /// With its index in [`History::operations`].
    Current(usize, &'a Operation),
    SetAside(usize, &'a Operation),
    Incident(usize, &'a Incident),
}

pub(super) struct Row<'a> {
    pub item: Item<'a>,
    pub depth: usize,
}

impl<'a> Item<'a> {
    pub fn operation(self) -> Option<&'a Operation> {
        match self {
            Self::Current(_, operation) | Self::SetAside(_, operation) => Some(operation),
            Self::Incident(..) => None,
        }
    }

    pub fn at(self) -> SystemTime {
        match self {
            Self::Current(_, operation) | Self::SetAside(_, operation) => operation.started_at,
            Self::Incident(_, incident) => incident.at,
        }
    }

    /// Whether it failed, was tried again or has no result.
    pub fn is_notable(self) -> bool {
        self.operation().is_none_or(|op| op.status != OperationStatus::Succeeded || !op.failed_attempts.is_empty())
    }

    /// The path of the branch that it opens.
    fn opens(self) -> Option<&'a str> {
        self.operation().filter(|operation| operation.kind.opens_branch()).map(|operation| operation.branch.as_str())
    }
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

pub(super) fn of(history: &History) -> Vec<Row<'_>> {
    let current = history.operations.iter().enumerate().map(|(index, op)| Item::Current(index, op));
    let set_aside = history.superseded.iter().enumerate().map(|(index, op)| Item::SetAside(index, op));
    let incidents = history.incidents.iter().enumerate().map(|(index, incident)| Item::Incident(index, incident));
    let mut branches = HashSet::new();
    // A branch that a retry opened again is one branch.
    let is_new = |item: &Item<'_>| item.opens().is_none_or(|path| branches.insert(path.to_owned()));
    let mut items: Vec<Item<'_>> = current.chain(set_aside).chain(incidents).filter(is_new).collect();
    items.sort_by_key(|item| item.at());

    let mut inside = HashMap::<&str, Vec<Item<'_>>>::new();
    for item in items {
        let mut path = item.opens().map_or(item.operation().map_or("", |op| op.branch.as_str()), parent);
        while !path.is_empty() && !branches.contains(path) {
            path = parent(path);
        }
        inside.entry(path).or_default().push(item);
    }
    let (mut rows, mut open) = (Vec::new(), vec![inside.remove("").unwrap_or_default().into_iter()]);
    while let Some(siblings) = open.last_mut() {
        let Some(item) = siblings.next() else {
            open.pop();
            continue;
        };
        rows.push(Row { item, depth: open.len() - 1 });
        open.extend(item.opens().and_then(|path| inside.remove(path)).map(Vec::into_iter));
    }
    rows
}
