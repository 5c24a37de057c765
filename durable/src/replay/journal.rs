//! The state of one run's operations: which are recorded, which result is on offer, what is yet to be written.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::task::{Poll, Waker};

use smallvec::SmallVec;

use super::blame::Blame;
use super::branches::{Branches, Place};
use super::earlier::{self, Earlier};
use super::record::Record;
use super::{BranchId, Directives, Entry, OperationKind, Outcome, Reuse, State};
use crate::codec::Payload;
use crate::model::Cause;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct OpId(u32);

/// An operation being called.
pub(crate) struct Calling<'a> {
    pub branch: BranchId,
    pub kind: OperationKind,
    pub name: Cow<'static, str>,
    pub version: u32,
    pub input: Option<&'a serde_json::Value>,
    /// Some arguments are missing from `input`.
    pub partial: bool,
}

/// Why the workflow must not be polled again. User code never sees one.
#[derive(Debug)]
pub(crate) enum Halt {
    /// The code does not match the journal; the text follows the workflow's id in a sentence.
    Diverged(String),
    Failed(Box<Cause>),
    ContinueAsNew(Payload),
}

/// The entries of one write, and whose they are.
pub(crate) struct Write {
    /// `None` for a patch marker.
    pub ops: SmallVec<[Option<OpId>; 2]>,
    pub entries: Vec<Entry>,
    /// Its one entry commits in a transaction of its step's.
    pub alone: bool,
}

/// An entry on its way to the database.
struct Unwritten {
    op: Option<OpId>,
    entry: Entry,
    /// It commits in a transaction of its own step's, so no other entry can share its write.
    alone: bool,
}

pub(super) struct Slot {
    pub place: Place,
    kind: OperationKind,
    name: Cow<'static, str>,
    /// What idempotency keys and child ids derive from.
    pub identity: i64,
    digest: Option<i64>,
    /// Its success from before a retry is on its way back into the journal.
    pub kept: bool,
    /// Committed notes.
    pub notes: Vec<Entry>,
    /// The committed result, until the workflow takes it.
    pub result: Option<Entry>,
    pub unwritten: u32,
    pub waker: Option<Waker>,
    /// The operation has asked for its result, so `waker` leads to whoever would take it.
    awaited: bool,
}

pub(crate) struct Journal {
    branches: Branches,
    /// What is recorded for operations that have not been called yet.
    recorded: HashMap<(Arc<str>, i32), Record>,
    reuse: Option<Box<Reuse>>,
    earlier: Option<Box<Earlier>>,
    pub directives: Directives,
    patches: HashMap<String, bool>,
    // Boxed, since a node of the map has room for eleven and most runs have one.
    slots: BTreeMap<OpId, Box<Slot>>,
    calls: u32,
    max_calls: u32,
    /// Results by commit order whose operations were polled since the result was last withdrawn.
    offers: BTreeMap<i32, OpId>,
    offered: Option<OpId>,
    outbox: VecDeque<Unwritten>,
    last_seq: i32,

    compensations_from: i32,
    pub blame: Blame,
    live: bool,
    open: bool,
    parked: Vec<OpId>,
    /// How many operations are in the middle of their bodies.
    pub working: usize,
    pub(super) holds: usize,
    halt: Option<Halt>,
}

impl Journal {
    /// `entries` are in commit order. They are the run's own, or the old ones if `directives` ask for reuse.
    pub fn new(entries: Vec<Entry>, directives: Directives, generation: i32, max_calls: u32) -> Self {
        let own = directives.reuse.is_none();
        let markers = entries.iter().filter(|entry| own && entry.kind == OperationKind::Patch);
        let mut journal = Self {
            branches: Branches::new(generation),
            recorded: HashMap::new(),
            reuse: None,
            earlier: None,
            patches: markers.map(|entry| (entry.name.to_string(), true)).collect(),
            slots: BTreeMap::new(),
            calls: 0,
            max_calls,
            offers: BTreeMap::new(),
            offered: None,
            outbox: VecDeque::new(),
            last_seq: entries.last().map_or(0, |entry| entry.seq),

            compensations_from: (entries.iter().find(|entry| own && entry.kind == OperationKind::Compensation))
                .map_or(i32::MAX, |entry| entry.seq),
            blame: Blame::default(),
            live: entries.is_empty() && directives.reuse.is_none(),
            open: true,
            parked: Vec::new(),
            working: 0,
            holds: 0,
            halt: None,
            directives,
        };
        match journal.directives.reuse.take() {
            Some(rules) => journal.reuse = Some(Box::new(Reuse::new(rules, entries))),
            None => journal.recorded = Record::group(entries, |entry| (entry.branch.clone(), entry.position)),
        }
        journal
    }

    /// Adds the run's own entries that retries have set aside, in commit order.
    pub fn recall(&mut self, set_aside: Vec<Entry>) {
        if let Some(last) = set_aside.last().filter(|_| self.reuse.is_none()) {
            self.last_seq = self.last_seq.max(last.seq);
            let taken = self.recorded.values().map(|record| record.first().identity()).collect();
            self.earlier = Some(Box::new(Earlier::new(set_aside, taken)));
        }
    }

    /// Whether calls made now need their arguments, to be compared with old ones or recognized by a retry.
    pub fn wants_inputs(&self) -> bool {
        self.reuse.is_some() || self.earlier.is_some() || self.blame.has_seen_an_error()
    }

    pub(super) fn call(&mut self, call: Calling) -> OpId {
        self.calls += 1;
        if self.calls > self.max_calls {
            self.fail(Cause::msg(format!(
                "the run passed the limit of {} operations per run at {:?}; split it with child workflows or \
                 continue_as_new, or raise max_operations",
                self.max_calls, call.name
            )));
        }
        let place = self.branches.call(call.branch, &call.name, call.kind.opens_branch());
        let record = match &mut self.reuse {
            Some(reuse) => reuse.take(&place, &call, &self.directives),
            None if self.recorded.is_empty() => None,
            None => self.recorded.remove(&(place.path.clone(), place.position)),
        };
        let record = record.filter(|record| self.confirm(record.first(), &call));
        let retryable = self.earlier.is_some() || self.blame.has_seen_an_error();
        let unfinished = record.as_ref().is_none_or(|record| record.result().is_none());
        let digest = (retryable && unfinished && !call.kind.opens_branch()).then(|| earlier::digest(&call));
        let (identity, success) = match (&record, self.earlier.as_mut().zip(digest)) {
            (Some(record), _) => (record.first().identity(), None),
            (None, Some((earlier, digest))) => earlier.recognize(&place, digest),
            (None, None) => (place.token, None),
        };
        let (notes, result) = record.map(Record::split).unwrap_or_default();
        let (op, kept, Calling { kind, name, .. }) = (OpId(self.calls), success.is_some(), call);
        let slot = Slot {
            place,
            kind,
            name,
            identity,
            digest,
            kept,
            notes,
            result,
            unwritten: 0,
            waker: None,
            awaited: false,
        };
        self.slots.insert(op, Box::new(slot));
        success.into_iter().for_each(|success| self.submit(op, success, false));
        op
    }

    fn confirm(&mut self, old: &Entry, call: &Calling) -> bool {
        let same = old.kind == call.kind && old.name == call.name;
        if !same {
            let kind =
                if old.name == call.name { format!(" as a {:?}", call.kind).to_lowercase() } else { String::new() };
            self.stop(Halt::Diverged(format!("{}, but the code now calls {:?}{kind}", recorded(old), call.name)));
        }
        same
    }

    pub(super) fn slot(&mut self, op: OpId) -> &mut Slot {
        self.slots.get_mut(&op).expect("a slot lives as long as its operation")
    }

    pub(super) fn forget(&mut self, op: OpId) {
        if let Some(result) = self.slots.remove(&op).and_then(|slot| slot.result) {
            self.offers.remove(&result.seq);
        }
    }

    /// Whether `name` takes the new code, and whether that still has to be recorded.
    pub fn patched(&mut self, name: &str) -> (bool, bool) {
        if let Some(&decided) = self.patches.get(name) {
            return (decided, false);
        }
        let went_further = self.uncalled().is_some();
        self.patches.insert(name.to_owned(), !went_further);
        (!went_further, !went_further)
    }

    pub fn mark_patch(&mut self, name: &str, outcome: Outcome) {
        let (kind, name) = (OperationKind::Patch, Cow::Owned(name.to_owned()));
        let entry = Entry { seq: 0, branch: "".into(), position: 0, kind, name, token: 0, after: 0, outcome };
        self.outbox.push_back(Unwritten { op: None, entry, alone: false });
    }

    pub(super) fn submit(&mut self, op: OpId, mut outcome: Outcome, alone: bool) {
        let slot = self.slot(op);
        let identity = Some(slot.identity).filter(|&identity| identity != slot.place.token);
        if slot.digest.is_some() || identity.is_some() {
            outcome = outcome.with_detail(|detail| (detail.digest, detail.identity) = (slot.digest, identity));
        }
        slot.unwritten += 1;
        let Place { position, token, after, .. } = slot.place;
        let (branch, kind, name) = (slot.place.path.clone(), slot.kind, slot.name.clone());
        let entry = Entry { seq: 0, branch, position, kind, name, token, after, outcome };
        self.outbox.push_back(Unwritten { op: Some(op), entry, alone });
    }

    /// Numbers and hands over the next entries to write. The caller commits them before it asks again, so the stored
    /// journal is always a prefix of this one.
    pub fn take_unwritten(&mut self, max_rows: usize, max_bytes: usize) -> Option<Write> {
        let alone = self.outbox.front().filter(|_| self.live)?.alone;
        let most = if alone { 1 } else { self.outbox.len().min(max_rows) };
        let (mut write, mut bytes) = (Write { ops: SmallVec::new(), entries: Vec::with_capacity(most), alone }, 0);
        while write.entries.len() < most && bytes < max_bytes {
            let Some(Unwritten { op, entry, .. }) = self.outbox.pop_front_if(|next| next.alone == alone) else { break };
            self.last_seq += 1;
            bytes += entry.outcome.weight();
            write.ops.push(op);
            write.entries.push(Entry { seq: self.last_seq, ..entry });
        }
        Some(write)
    }

    #[cfg(test)]
    pub fn has_unwritten(&self) -> bool {
        self.live && !self.outbox.is_empty()
    }

    pub fn discard_unwritten(&mut self) {
        self.outbox.clear();
    }

    /// The write of an entry of `op` is over: `entry` is committed, or `None` if its transaction was rolled back.
    pub fn written(&mut self, op: OpId, entry: Option<Entry>) -> Option<Waker> {
        let slot = self.slots.get_mut(&op)?;
        slot.unwritten -= 1;
        match entry {
            Some(entry) if entry.outcome.state.is_result() => {
                if slot.awaited {
                    self.offers.insert(entry.seq, op);
                }
                slot.result = Some(entry);
            }
            note => slot.notes.extend(note),
        }
        if slot.awaited { None } else { slot.waker.take() }
    }

    /// Ready when the operation may run its body.
    pub(super) fn poll_permit(&mut self, op: OpId, waker: &Waker) -> Poll<()> {
        let slot = self.slots.get_mut(&op).expect("a slot lives as long as its operation");
        if self.live && self.open && self.holds == 0 && self.halt.is_none() && !self.directives.holds(&slot.place.path)
        {
            return Poll::Ready(());
        }
        if slot.waker.replace(waker.clone()).is_none() {
            self.parked.push(op);
        }
        Poll::Pending
    }

    pub(super) fn poll_result(&mut self, op: OpId, waker: &Waker) -> Poll<Entry> {
        let slot = self.slots.get_mut(&op).expect("a slot lives as long as its operation");
        let Some(entry) = slot.result.take_if(|_| self.offered == Some(op) && self.halt.is_none()) else {
            slot.awaited = true;
            slot.waker = Some(waker.clone());
            self.offers.extend(slot.result.as_ref().map(|entry| (entry.seq, op)));
            return Poll::Pending;
        };
        self.offered = None;
        self.branches.deliver(&slot.place, entry.seq, entry.outcome.state == State::Err);
        let failures = slot.notes.iter().filter(|note| note.outcome.state == State::FailedAttempt);
        self.blame.deliver(&entry, || 1 + failures.count() as u32);
        Poll::Ready(entry)
    }

    /// Withdraws the present offer and makes the next.
    pub(super) fn next_offer(&mut self) -> Option<Waker> {
        self.offered = self.offers.pop_first().map(|(_, op)| op);
        let op = self.offered?;
        Some(self.slot(op).waker.take().unwrap_or_else(|| Waker::noop().clone()))
    }

    pub fn is_live(&self) -> bool {
        self.live
    }

    pub fn go_live(&mut self) {
        self.live = true;
    }

    pub fn take_reuse(&mut self) -> Option<Box<Reuse>> {
        self.reuse.take()
    }

    /// Numbers and hands over the patch markers, which must commit with the reused entries that follow them.
    pub fn take_markers(&mut self) -> Vec<Entry> {
        let (markers, rest): (VecDeque<_>, _) = self.outbox.drain(..).partition(|unwritten| unwritten.op.is_none());
        self.outbox = rest;
        let number = |marker: Unwritten| {
            self.last_seq += 1;
            Entry { seq: self.last_seq, ..marker.entry }
        };
        markers.into_iter().map(number).collect()
    }

    /// While the gate is shut no body starts; those that have started go on.
    pub fn set_gate(&mut self, open: bool) {
        self.open = open;
    }

    /// The wakers of operations that waited for a permit and can have one now.
    pub(super) fn unpark(&mut self) -> Vec<Waker> {
        let mut wakers = Vec::new();
        if self.live && self.open && self.holds == 0 {
            self.parked.retain(|op| match self.slots.get_mut(op) {
                Some(slot) if self.directives.holds(&slot.place.path) => true,
                slot => {
                    wakers.extend(slot.filter(|slot| !slot.awaited).and_then(|slot| slot.waker.take()));
                    false
                }
            });
        }
        wakers
    }

    pub fn is_at_work(&self) -> bool {
        self.working + self.holds > 0
    }

    pub fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    /// How many operations the run has called; a measure of what a replay costs.
    pub fn calls(&self) -> u32 {
        self.calls
    }

    /// Compensations run however many operations the workflow has used.
    pub fn lift_limit(&mut self) {
        self.max_calls = u32::MAX;
    }

    /// The divergence, if the workflow has not called something that it recorded before any compensation began.
    pub fn uncalled(&self) -> Option<Halt> {
        let first = self.recorded.values().map(Record::first).min_by_key(|entry| entry.seq)?;
        (first.seq < self.compensations_from)
            .then(|| Halt::Diverged(format!("{}, but the code no longer calls it", recorded(first))))
    }

    /// Makes [`uncalled`](Self::uncalled) count what compensations recorded too.
    #[cfg(feature = "testing")]
    pub fn expect_compensations(&mut self) {
        self.compensations_from = i32::MAX;
    }

    /// The first halt wins.
    pub fn stop(&mut self, halt: Halt) {
        self.halt.get_or_insert(halt);
    }

    pub fn fail(&mut self, cause: Cause) {
        self.stop(Halt::Failed(Box::new(cause)));
    }

    pub(super) fn take_halt(&mut self) -> Option<Halt> {
        self.halt.take()
    }
}

/// `recorded step 3 of branch "eu" as "charge"`.
pub(super) fn recorded(entry: &Entry) -> String {
    match (entry.position, &*entry.branch) {
        (0, path) => format!("recorded the branch {path:?}"),
        (position, "") => format!("recorded step {position} as {:?}", entry.name),
        (position, path) => format!("recorded step {position} of branch {path:?} as {:?}", entry.name),
    }
}
