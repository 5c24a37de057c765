//! One page of a history, for the HTTP API and the dashboard.

use std::time::SystemTime;

use super::history::{History, Operation};
use crate::engine::Durable;
use crate::error::EngineError;
use crate::replay::Entry;
use crate::replay::graph::Graph;
use crate::store::paging::{self, Cut, Index, Indexed};
pub(crate) use crate::store::paging::{Totals, Window};

/// The most that a timeline reads of one payload.
const SHOWN: usize = 64 << 10;

pub(crate) struct HistoryPage {
    /// Its lists hold only what is on the page.
    pub history: History,
    /// For each of its operations and of its set-aside ones: its place in the whole list, and what was left out of it.
    pub places: [Vec<(usize, Cut)>; 2],
    pub totals: Totals,
    /// How many items of each list it holds at most, which is fewer than were asked for if they are large.
    pub length: usize,
    /// How many operations of a timeline come before it, and when the last of those began.
    pub skipped: (usize, Option<SystemTime>),
}

impl Durable {
    pub(crate) async fn history_page(&self, id: &str, window: Window<'_>) -> Result<HistoryPage, EngineError> {
        let (db, memory) = (&self.core.db, &self.core.memory);
        let key = super::find(&self.core, id).await?.key;
        let mut index = paging::index(db, key, window).await?.ok_or_else(|| EngineError::no_such_run(id))?;
        let (length, most) = match window {
            Window::Lists { offset, limit } => (shorten(&mut index, offset, limit, memory.most_for_a_page()), i32::MAX),
            Window::Timeline { size, .. } => (size, SHOWN as i32),
        };
        let Index { mut dossier, patches, operations, unread, totals, skipped } = index;
        let sizes = operations.iter().map(|operation| operation.bytes).chain(unread.iter().map(|(_, size)| *size));
        let _room = memory.take(sizes.map(|size| size.min(most as usize) * 2).sum()).await;

        let seqs = operations.iter().flat_map(|operation| operation.seqs.iter().copied()).collect();
        let mut entries = paging::entries(db, key, seqs, most).await?;
        if !unread.is_empty() {
            dossier.messages = paging::messages(db, key, unread.iter().map(|(seq, _)| *seq).collect(), most).await?;
        }
        let (mut history, mut places) = (History { patches, ..History::new(dossier) }, [Vec::new(), Vec::new()]);
        for Indexed { superseded, place, occurrence, mut seqs, .. } in operations {
            seqs.sort_unstable();
            let (own, cuts): (Vec<Entry>, Vec<Cut>) = seqs.iter().filter_map(|seq| entries.remove(seq)).unzip();
            let is_numbered = own.iter().any(|entry| entry.outcome.detail(|detail| detail.trace.as_ref()).is_some());
            // It is gone if the run has continued as new meanwhile.
            let Some(mut node) = Graph::new(own).nodes.pop() else { continue };
            if !is_numbered && !node.record.first().kind.opens_branch() {
                node.occurrence = occurrence;
            }
            if superseded { &mut history.superseded } else { &mut history.operations }.push(Operation::new(node));
            places[usize::from(superseded)].push((place, cuts.last().copied().unwrap_or_default()));
        }
        Ok(HistoryPage { history, places, totals, length, skipped })
    }
}

/// Cuts all lists to the length at which they weigh at most `most` bytes, or to one item, and returns that length.
fn shorten(index: &mut Index, offset: usize, limit: usize, most: usize) -> usize {
    let mut weights = vec![0; limit];
    index.operations.iter().for_each(|operation| weights[operation.place - offset] += operation.bytes);
    index.unread.iter().zip(&mut weights).for_each(|((_, size), weight)| *weight += size);
    let sums = weights.iter().scan(0, |sum, weight| {
        *sum += weight;
        Some(*sum)
    });
    let length = sums.take_while(|&sum| sum <= most).count().max(1);
    index.operations.retain(|operation| operation.place - offset < length);
    index.unread.truncate(length);
    index.dossier.children.truncate(length);
    index.dossier.incidents.truncate(length);
    length
}
