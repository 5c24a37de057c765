//! Entries grouped by the operation that they belong to.

use std::collections::HashMap;
use std::hash::Hash;

use super::{Entry, OperationKind, State};

/// Everything stored for one operation, oldest first; never empty.
#[derive(Debug)]
pub(crate) struct Record(Vec<Entry>);

impl Record {
    /// Groups `entries`, which are in commit order. Patch markers belong to no operation.
    pub fn group<K: Eq + Hash>(entries: impl IntoIterator<Item = Entry>, key: fn(&Entry) -> K) -> HashMap<K, Self> {
        let mut records = HashMap::<K, Self>::new();
        for entry in entries.into_iter().filter(|entry| entry.kind != OperationKind::Patch) {
            records.entry(key(&entry)).or_insert_with(|| Self(Vec::with_capacity(1))).0.push(entry);
        }
        records
    }

    pub fn first(&self) -> &Entry {
        &self.0[0]
    }

    pub fn entries(&self) -> &[Entry] {
        &self.0
    }

    pub fn result(&self) -> Option<&Entry> {
        self.0.last().filter(|entry| entry.outcome.state.is_result())
    }

    pub fn failed(&self) -> bool {
        self.result().is_some_and(|entry| entry.outcome.state == State::Err)
    }

    /// The notes and the result.
    pub fn split(mut self) -> (Vec<Entry>, Option<Entry>) {
        let result = self.0.pop_if(|entry| entry.outcome.state.is_result());
        (self.0, result)
    }
}
