//! The state of one run's operations: which are recorded, which result is on offer, what is yet to be written.

mod calls;
mod patches;
mod restarts;
mod results;

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;
use std::time::SystemTime;

pub(super) use self::patches::Displaced;
use self::patches::Probe;
use super::blame::{Blame, Lead};
use super::branches::{Branches, Place, is_within};
use super::drift::Drift;
use super::outbox::{Outbox, Write};
use super::record::Record;
use super::retry::{Aligner, Doubt, Retrial, RetryState, Standing};
use super::{Directives, Effect, Entry, OperationKind, Reuse, Source, State};
use crate::codec::{Digest, Payload, Words};
use crate::model::{AbandonedStep, Cause, Notice, WarningKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct OpId(u32);

/// Why the workflow must not be polled again. User code never sees one.
#[derive(Debug)]
pub(crate) enum Halt {
    /// The code does not match the journal; the text follows the workflow's id in a sentence.
    Diverged(String),
    /// The run cannot go on until an operator has acted; the text likewise, and it says what to do.
    Stuck(String),
    /// A retry cannot tell which call this is.
    InDoubt(Box<Doubt>),
    /// A retry took the call with this natural token for the earlier call with this token, and it is not.
    Mistaken(i64, i64),
    Failed(Box<Cause>),
    ContinueAsNew(Payload),
}

/// An operation, from its call until it is dropped.
pub(super) struct Frame {
    pub place: Place,
    pub kind: OperationKind,
    pub name: Cow<'static, str>,
    pub effect: Effect,
    pub source: Option<Source>,
    pub words: Words,
    arguments: Option<Digest>,
    called_at: SystemTime,
    /// What idempotency keys and child ids derive from: the token, unless a retry in format 1 chose otherwise.
    pub identity: i64,
    pub lead: Lead,
    /// Where it stands among the calls from before a retry.
    pub standing: Option<Standing>,
    /// Committed notes.
    pub notes: Vec<Entry>,
    /// Its result from before a retry, until that is back in the journal.
    pub kept: Option<Box<Entry>>,
    /// The result, until the workflow takes it.
    pub result: Option<Entry>,
    pub progress: Progress,
    pub unwritten: u32,
    pub waker: Option<Waker>,
    /// The operation has asked for its result, so `waker` leads to whoever would take it.
    awaited: bool,
    /// It is not known which call it is, so it must leave no entry.
    in_doubt: bool,
    restart: restarts::Restart,
}

/// How far an operation has got in this execution of the workflow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Progress {
    Called,
    /// It has asked for a permit.
    Polled,
    Begun,
    Succeeded,
    Failed,
    Delivered,
}

/// The part of a run that is being replayed or executed.
enum Part {
    Body,
    /// The body of a run that has been stopped, replayed only to find its compensations.
    StoppedBody,
    /// The compensation with this path, and the `seq` of its result if that is recorded.
    Undo(Arc<str>, Option<i32>),
}

pub(crate) struct Journal {
    branches: Branches,
    /// What is recorded for operations that have not been called yet.
    recorded: HashMap<(Arc<str>, i32), Record>,
    reuse: Option<Box<Reuse>>,
    retrial: Option<Box<Retrial>>,
    pub directives: Directives,
    patches: HashMap<String, bool>,
    displaced: Vec<Displaced>,
    probe: Option<Box<Probe>>,
    resumed: bool,
    // Boxed, since a node of the map has room for eleven and most runs have one.
    frames: BTreeMap<OpId, Box<Frame>>,
    calls: u32,
    max_calls: u32,
    /// Results by commit order whose operations were polled since the result was last withdrawn.
    offers: BTreeMap<i32, OpId>,
    offered: Option<OpId>,
    outbox: Outbox,
    part: Part,
    /// The `seq` at which the first compensation began.
    compensations_from: i32,
    /// How many operations the body called, once it is over.
    body_calls: u32,
    pub blame: Blame,
    drift: Option<Box<Drift>>,
    /// Any difference in a call's arguments pauses the run.
    pub strict_arguments: bool,
    /// A step's arguments are committed before it starts, so that no other call can take its key after a crash.
    pub notes_steps_ahead: bool,
    /// The addresses of the workflow's own future, and so of its variables.
    pub variables: Range<usize>,
    /// Effects that had begun, and whose results the workflow never took.
    abandoned: Vec<AbandonedStep>,
    /// The tokens of the waits whose results it never took.
    unheeded: Vec<i64>,
    /// Warnings that the engine has yet to log and store.
    pub notices: Vec<Notice>,
    // A body starts only while `live` and `open` are set, `holds` is 0, nothing is written ahead, and there is no `halt`.
    /// Replay is over. Until then nothing is written, and only recorded results move the workflow.
    live: bool,
    /// The *gate*. The engine shuts it while its lease is uncertain, and when the run is about to leave.
    open: bool,
    /// The operations that have asked to start and were refused. They are woken once they may.
    parked: Vec<OpId>,
    /// How many operations are in the middle of their bodies. The run stays in memory for them.
    pub working: usize,
    /// How many of the engine's own writes must be over first, such as the mark that the run has compensations.
    pub(super) holds: usize,
    halt: Option<Halt>,
}

impl Journal {
    /// `entries` are in commit order. They are the run's own, or the old ones if `directives` ask for reuse.
    pub fn new(entries: Vec<Entry>, mut directives: Directives, generation: i32, max_calls: u32) -> Self {
        debug_assert!(entries.is_sorted_by_key(|entry| entry.seq));
        directives.enter(generation);
        let own = directives.reuse.is_none();
        let markers = entries.iter().filter(|entry| own && entry.kind == OperationKind::Patch);
        let mut journal = Self {
            branches: Branches::new(generation),
            recorded: HashMap::new(),
            reuse: None,
            retrial: None,
            patches: markers.clone().map(|entry| (entry.name.to_string(), true)).collect(),
            displaced: (markers.clone().filter_map(|entry| entry.outcome.detail.as_ref()))
                .flat_map(|detail| detail.displaced.clone())
                .collect(),
            probe: None,
            resumed: false,
            frames: BTreeMap::new(),
            calls: 0,
            max_calls,
            offers: BTreeMap::new(),
            offered: None,
            outbox: Outbox::default(),
            part: Part::Body,
            compensations_from: (entries.iter().find(|entry| own && entry.kind == OperationKind::Compensation))
                .map_or(i32::MAX, |entry| entry.seq),
            body_calls: 0,
            blame: Blame::default(),
            drift: None,
            strict_arguments: false,
            notes_steps_ahead: false,
            variables: 0..0,
            abandoned: Vec::new(),
            unheeded: Vec::new(),
            notices: Vec::new(),
            live: entries.is_empty() && directives.reuse.is_none(),
            open: true,
            parked: Vec::new(),
            working: 0,
            holds: 0,
            halt: None,
            directives,
        };
        journal.outbox.last_seq = entries.last().map_or(0, |entry| entry.seq);
        journal.branches.patch_points =
            markers.filter_map(|entry| entry.outcome.detail(|detail| detail.point)).collect();
        match journal.directives.reuse.take() {
            Some(rules) => journal.reuse = Some(Box::new(Reuse::new(rules, entries))),
            None => journal.recorded = Record::group(entries, |entry| (entry.branch.clone(), entry.position)),
        }
        journal
    }

    /// Adds what retries have left: the entries that they set aside, in commit order, and their `state`.
    pub fn recall(&mut self, set_aside: Vec<Entry>, state: Option<RetryState>, generation: i32) {
        if self.reuse.is_none() && (state.is_some() || !set_aside.is_empty()) {
            self.outbox.last_seq = self.outbox.last_seq.max(set_aside.last().map_or(0, |entry| entry.seq));
            let current: Vec<&Entry> = self.recorded.values().flat_map(Record::entries).collect();
            self.retrial = Some(Box::new(Retrial::new(Aligner::new(set_aside, &current, state, generation))));
        }
    }

    /// Whether calls made now need their arguments as JSON, to be compared with old ones.
    pub fn wants_inputs(&self) -> bool {
        self.reuse.is_some() || self.retrial.as_ref().is_some_and(|retrial| retrial.aligner.has_format_1())
    }

    pub(super) fn frame(&mut self, op: OpId) -> &mut Frame {
        self.frames.get_mut(&op).expect("a frame lives as long as its operation")
    }

    /// Hands over the next entries to write, which the caller commits before it asks again.
    pub fn take_unwritten(&mut self, max_rows: usize, max_bytes: usize) -> Option<Write> {
        if self.live { self.outbox.take(max_rows, max_bytes) } else { None }
    }

    #[cfg(test)]
    pub fn has_unwritten(&self) -> bool {
        self.live && !self.outbox.is_empty()
    }

    /// Whether a retry is under way, and a replay would come again to all that is unwritten.
    pub fn has_only_copies(&self) -> bool {
        self.retrial.is_some() && self.outbox.pending.facts == 0
    }

    /// Whether all that is unwritten is the note with which a receive begins.
    pub fn has_only_begun_to_receive(&self) -> bool {
        self.outbox.only().is_some_and(|it| (it.kind, it.outcome.state) == (OperationKind::Receive, State::Begun))
    }

    /// Discards the unwritten copies, except as far as they show the next round where a call has come to be.
    pub fn discard_copies(&mut self) {
        let has_moved = |entry: &Entry| self.retrial.as_ref().is_some_and(|retrial| retrial.aligner.has_moved(entry));
        let last = self.outbox.last(has_moved).unwrap_or(0);
        self.outbox.remove(|entry| entry.seq > last);
    }

    pub fn discard_unwritten(&mut self) {
        self.outbox.remove(|_| true);
    }

    /// Hands over the patch markers, which must commit with the reused entries that follow them.
    pub fn take_markers(&mut self) -> Vec<Entry> {
        self.outbox.remove(|entry| entry.kind == OperationKind::Patch)
    }

    /// Whether something has been taken from the inbox, and has yet to reach the workflow.
    pub fn has_mail_under_way(&self) -> bool {
        self.outbox.pending.mail > 0
    }

    pub fn path_of(&self, branch: super::BranchId) -> Arc<str> {
        self.branches.path(branch)
    }

    /// Whether it is a re-run's first replay, against its source's journal.
    pub fn is_reusing(&self) -> bool {
        self.reuse.is_some()
    }

    pub fn is_live(&self) -> bool {
        self.live
    }

    pub fn go_live(&mut self) {
        self.live = true;
    }

    /// Ends a re-run's replay. A branch that is still open has something to run again, so its old end is not kept.
    pub fn take_reuse(&mut self) -> Option<Box<Reuse>> {
        let mut reuse = self.reuse.take()?;
        let open = self.frames.values_mut().filter(|frame| frame.kind.opens_branch() && !frame.awaited);
        let ends: HashSet<i32> = open.filter_map(|frame| Some(frame.result.take()?.seq)).collect();
        reuse.adopted.retain(|entry| !ends.contains(&entry.seq));
        // Nor is the answer to a callback whose await comes after something that runs again.
        for frame in
            self.frames.values().filter(|frame| frame.kind == OperationKind::Callback && frame.result.is_some())
        {
            if !frame.awaited {
                let own: HashSet<i32> = frame.notes.iter().chain(&frame.result).map(|entry| entry.seq).collect();
                reuse.adopted.retain(|entry| !own.contains(&entry.seq));
                reuse.must_replay_again = true;
            }
        }
        Some(reuse)
    }

    pub fn retrial(&mut self) -> Option<&mut Retrial> {
        self.retrial.as_deref_mut()
    }

    /// While the gate is shut no body starts; those that have started go on.
    pub fn set_gate(&mut self, open: bool) {
        self.open = open;
    }

    pub fn is_at_work(&self) -> bool {
        self.working + self.holds > 0 || self.retrial.as_ref().is_some_and(|retrial| retrial.is_holding_back())
    }

    pub fn has_parked(&self) -> bool {
        !self.parked.is_empty()
    }

    /// Whether the workflow awaits any operation.
    pub fn is_awaiting(&self) -> bool {
        let under_way = |frame: &Frame| frame.progress > Progress::Called && !frame.kind.opens_branch();
        self.frames.values().any(|frame| frame.progress < Progress::Delivered && (frame.awaited || under_way(frame)))
    }

    /// How many operations the run has called; a measure of what a replay costs.
    pub fn calls(&self) -> u32 {
        self.calls
    }

    /// The name of an operation that somebody still holds.
    pub fn survivor(&self) -> Option<&str> {
        self.frames.values().find(|frame| frame.effect == Effect::Once).map(|frame| &*frame.name)
    }

    /// Adds to `cause` what the workflow has dropped along the way.
    pub fn add_dropped(&mut self, cause: &mut Cause) {
        cause.unheeded = std::mem::take(&mut self.unheeded);
        // Their compensations, if they have any, are out of a replay's reach.
        let unreached = self.retrial.as_ref().map(|retrial| retrial.aligner.unreached()).unwrap_or_default();
        for step in self.abandoned.drain(..).chain(unreached) {
            let has_panicked = !step.succeeded && !cause.returned && cause.step.as_ref() == Some(&step.name);
            if !has_panicked && !cause.abandoned.contains(&step) && cause.abandoned.len() < AbandonedStep::MOST {
                cause.abandoned.push(step);
            }
        }
    }

    /// The body is only replayed, for the compensations that it registers.
    pub fn stop_body(&mut self) {
        (self.part, self.open) = (Part::StoppedBody, false);
    }

    /// Turns to the compensation `op`, however many operations the workflow has used.
    pub fn begin_undo(&mut self, op: OpId) {
        if !matches!(self.part, Part::Undo(..)) {
            (self.body_calls, self.max_calls, self.directives.destination) = (self.calls, u32::MAX, None);
            self.halt = None;
        }
        let frame = self.frame(op);
        self.part = Part::Undo(frame.place.path.clone(), frame.result.as_ref().map(|result| result.seq));
    }

    /// The divergence, if the part being replayed has not called something that it recorded.
    pub fn uncalled(&self) -> Option<Halt> {
        let of_this_part = |entry: &&Entry| match &self.part {
            Part::Body | Part::StoppedBody => entry.seq < self.compensations_from,
            // A compensation that it registers lies within its path, and comes after its end.
            Part::Undo(path, end) => is_within(&entry.branch, path) && end.is_none_or(|end| entry.seq < end),
        };
        no_longer_called(self.recorded.values().map(Record::first).filter(of_this_part))
    }

    /// The same for the whole journal.
    pub fn uncalled_anywhere(&self) -> Option<Halt> {
        no_longer_called(self.recorded.values().map(Record::first))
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

    pub(super) fn warn_of_spinning(&mut self) {
        let message = "its body keeps waking itself, as a loop around yield_now does, and so does not replay reliably; \
                       await a durable operation there, or move the loop into a step";
        self.notices.push(Notice::new(WarningKind::ForeignWake, "spinning", message));
    }
}

fn no_longer_called<'a>(entries: impl Iterator<Item = &'a Entry>) -> Option<Halt> {
    let first = entries.min_by_key(|entry| entry.seq)?;
    Some(Halt::Diverged(format!("{}, but the code no longer calls it", recorded(first))))
}

/// `recorded step 3 of branch "eu" as "charge"`.
pub(super) fn recorded(entry: &Entry) -> String {
    match (entry.position, &*entry.branch) {
        (0, path) => format!("recorded the branch {path:?}"),
        (position, "") => format!("recorded step {position} as {:?}", entry.name),
        (position, path) => format!("recorded step {position} of branch {path:?} as {:?}", entry.name),
    }
}
