//! Entries on their way to the database. They are numbered as they come, and committed in that order.

use std::collections::{HashSet, VecDeque};

use smallvec::SmallVec;

use super::{Entry, OpId};

/// How an entry is written, and who waits for that.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Manner {
    /// A result is offered once it has committed.
    Plain,
    /// Likewise, in a transaction of its own step's, so no other entry can share its write.
    Alone,
    /// The workflow has it already, and a replay would come to it again: the end of a branch.
    Derived,
    /// The workflow has it already, and no body starts until it has committed: a patch marker, or a result that a
    /// retry has kept.
    Ahead,
}

/// The entries of one write, and whose they are.
pub(crate) struct Write {
    /// `None` where nobody waits for it.
    pub ops: SmallVec<[Option<OpId>; 2]>,
    pub entries: Vec<Entry>,
    /// Its one entry commits in a transaction of its step's.
    pub alone: bool,
    pending: Pending,
}

/// Counts of what has been submitted and has not committed.
#[derive(Clone, Copy, Default)]
pub(super) struct Pending {
    /// Results that are yet to be offered.
    pub results: usize,
    /// Those of them that came through the inbox.
    pub mail: usize,
    pub ahead: usize,
    /// Entries that say what happened outside, and so cannot be made again by a replay.
    pub facts: usize,
}

#[derive(Default)]
pub(super) struct Outbox {
    queue: VecDeque<(Option<OpId>, Entry, Manner)>,
    pub last_seq: i32,
    pub pending: Pending,
}

/// The operation that waits for `entry`, if that tells of other rows in the engine's tables.
fn begins_again(op: Option<OpId>, entry: &Entry) -> Option<OpId> {
    op.filter(|_| entry.is_from_the_database())
}

impl Write {
    /// Leaves out the new outcomes whose operations begin again after a failover.
    pub fn leave_out_the_database(&mut self) {
        let all = std::mem::take(&mut self.ops).into_iter().zip(std::mem::take(&mut self.entries));
        let (left_out, kept): (Vec<_>, Vec<_>) = all.partition(|(op, entry)| begins_again(*op, entry).is_some());
        (self.ops, self.entries) = kept.into_iter().unzip();
        self.ops.extend(left_out.into_iter().map(|(op, _)| op));
    }
}

impl Pending {
    fn of(entry: &Entry, manner: Manner) -> Self {
        let awaited = matches!(manner, Manner::Plain | Manner::Alone);
        let result = awaited && entry.outcome.state.is_result();
        Self {
            results: result.into(),
            mail: (result && entry.kind.is_mail()).into(),
            ahead: (manner == Manner::Ahead).into(),
            facts: (result || awaited && entry.kind.sets_work_going()).into(),
        }
    }

    fn combine(&mut self, other: Self, with: fn(usize, usize) -> usize) {
        self.results = with(self.results, other.results);
        self.mail = with(self.mail, other.mail);
        self.ahead = with(self.ahead, other.ahead);
        self.facts = with(self.facts, other.facts);
    }
}

impl Outbox {
    pub fn push(&mut self, op: Option<OpId>, entry: Entry, manner: Manner) -> &Entry {
        self.last_seq += 1;
        self.pending.combine(Pending::of(&entry, manner), usize::saturating_add);
        &self.queue.push_back_mut((op, Entry { seq: self.last_seq, ..entry }, manner)).1
    }

    /// Hands over the next entries to write. The caller commits them before it asks again, so the stored journal is
    /// always a prefix of the true one.
    pub fn take(&mut self, max_rows: usize, max_bytes: usize) -> Option<Write> {
        let alone = self.queue.front()?.2 == Manner::Alone;
        let most = if alone { 1 } else { self.queue.len().min(max_rows) };
        let (ops, entries, pending) = (SmallVec::new(), Vec::with_capacity(most), Pending::default());
        let (mut write, mut bytes) = (Write { ops, entries, alone, pending }, 0);
        while write.entries.len() < most && bytes < max_bytes {
            let Some((op, entry, manner)) = self.queue.pop_front_if(|next| (next.2 == Manner::Alone) == alone) else {
                break;
            };
            bytes += entry.outcome.weight();
            write.pending.combine(Pending::of(&entry, manner), usize::saturating_add);
            write.ops.push(op);
            write.entries.push(entry);
        }
        Some(write)
    }

    pub fn written(&mut self, write: &Write) {
        self.pending.combine(write.pending, |pending, written| {
            debug_assert!(written <= pending, "a write is reported once");
            pending.saturating_sub(written)
        });
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Does for what is waiting what [`Write::leave_out_the_database`] does, and returns whose entries those were.
    pub fn leave_out_the_database(&mut self) -> Vec<OpId> {
        let picked = self.queue.iter().filter_map(|(op, entry, _)| Some((begins_again(*op, entry)?, entry.seq)));
        let (ops, seqs): (Vec<OpId>, HashSet<i32>) = picked.unzip();
        self.remove(|entry| seqs.contains(&entry.seq));
        ops
    }

    /// The entry, if there is exactly one and no body waits for it.
    pub fn only(&self) -> Option<&Entry> {
        self.queue.front().filter(|(.., manner)| self.queue.len() == 1 && *manner == Manner::Plain).map(|it| &it.1)
    }

    /// Undoes the last push, if that is still waiting, is of `op` and is `picked`. Returns whether it has.
    pub fn take_back(&mut self, op: OpId, picked: impl FnOnce(&Entry) -> bool) -> bool {
        let last_seq = self.last_seq;
        let last = self.queue.pop_back_if(|(of, entry, _)| *of == Some(op) && entry.seq == last_seq && picked(entry));
        let Some((_, entry, manner)) = last else { return false };
        self.pending.combine(Pending::of(&entry, manner), usize::saturating_sub);
        self.last_seq -= 1;
        true
    }

    /// The `seq` of the last entry that `picked` accepts.
    pub fn last(&self, picked: impl Fn(&Entry) -> bool) -> Option<i32> {
        self.queue.iter().rfind(|(_, entry, _)| picked(entry)).map(|(_, entry, _)| entry.seq)
    }

    /// Takes out the entries that `picked` accepts, which are then not written.
    pub fn remove(&mut self, picked: impl Fn(&Entry) -> bool) -> Vec<Entry> {
        let (removed, rest): (VecDeque<_>, _) = self.queue.drain(..).partition(|(_, entry, _)| picked(entry));
        self.queue = rest;
        for (_, entry, manner) in &removed {
            self.pending.combine(Pending::of(entry, *manner), usize::saturating_sub);
        }
        removed.into_iter().map(|(_, entry, _)| entry).collect()
    }
}
