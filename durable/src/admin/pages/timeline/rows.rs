//! Orders a history as a tree: each branch is followed by what happened in it.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use crate::client::page::HistoryPage;
use crate::store::paging::Cut;
use crate::{Incident, Operation};

#[derive(Clone, Copy)]
pub(super) enum Item<'a> {
    /// With its index in [`History::operations`](crate::History::operations).
    Current(usize, &'a Operation),
    SetAside(usize, &'a Operation),
    Incident(usize, &'a Incident),
}

pub(super) struct Row<'a> {
    pub item: Item<'a>,
    pub depth: usize,
    pub cut: Cut,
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

    /// The path of the branch that it opens.
    fn opens(self) -> Option<&'a str> {
        self.operation().filter(|operation| operation.kind.opens_branch()).map(|operation| operation.branch.as_str())
    }
}

fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

/// With `incidents`, those that fall in the page's time, which for the `last` page has no end.
pub(super) fn of(
    HistoryPage { history, places, skipped, .. }: &HistoryPage,
    incidents: bool,
    last: bool,
) -> Vec<Row<'_>> {
    let current = history.operations.iter().zip(&places[0]).map(|(op, place)| Item::Current(place.0, op));
    let set_aside = history.superseded.iter().zip(&places[1]).map(|(op, place)| Item::SetAside(place.0, op));
    let until = history.operations.last().into_iter().chain(history.superseded.last()).map(|op| op.started_at).max();
    let is_on_the_page = |at| incidents && Some(at) > skipped.1 && (last || Some(at) <= until);
    let incidents = history.incidents.iter().enumerate().filter(|(_, incident)| is_on_the_page(incident.at));
    let incidents = incidents.map(|(index, incident)| Item::Incident(index, incident));
    let cut = |list: usize, place: usize| places[list].iter().find(|found| found.0 == place).map(|found| found.1);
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
        let cut = match item {
            Item::Current(place, _) => cut(0, place),
            Item::SetAside(place, _) => cut(1, place),
            Item::Incident(..) => None,
        };
        rows.push(Row { item, depth: open.len() - 1, cut: cut.unwrap_or_default() });
        open.extend(item.opens().and_then(|path| inside.remove(path)).map(Vec::into_iter));
    }
    rows
}
