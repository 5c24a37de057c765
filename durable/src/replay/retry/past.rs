//! Every call that a retried run has made, as a graph: each result leads to the calls that followed it.
//!
//! A call that has both failed and succeeded leads to two lots of calls. A call that a retry has recognized in a new
//! place follows both results.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use smallvec::SmallVec;

use super::format_1;
use crate::codec::{Digest, Words};
use crate::replay::branches::{Cue, close_cue, is_within, name_digest, result_cue, root_token, start_cue};
use crate::replay::entry::Trace;
use crate::replay::{Entry, OperationKind, Site, State};

pub(super) type Id = usize;

/// What is known of a call's arguments.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Arguments {
    /// It has none, or format 1 did not say.
    None,
    Digest(Digest),
    Format1(i64),
}

pub(super) struct Call {
    pub token: i64,
    pub kind: OperationKind,
    pub name: Cow<'static, str>,
    pub arguments: Arguments,
    pub words: Words,
    pub site: Option<Site>,
    /// Whether it opens an item of a loop, if that is known.
    pub opens: Option<bool>,
    /// The cues that its results have given.
    pub gives: SmallVec<[Cue; 2]>,
    /// Its latest set-aside entry; `None` for a call that was never set aside.
    pub latest: Option<Box<Entry>>,
    /// It has been made in this execution, or is in the journal and will be.
    pub claimed: bool,
}

#[derive(Default)]
pub(super) struct Past {
    pub calls: Vec<Call>,
    pub by_token: HashMap<i64, Id>,
    pub by_natural: HashMap<i64, Id>,
    /// The set-aside calls that followed each cue, in the order in which they were made.
    followers: HashMap<Cue, Vec<Id>>,
    by_name: HashMap<u64, Vec<Id>>,
    by_arguments: HashMap<(u64, Arguments), Vec<Id>>,
    /// The names of which two calls have equal arguments.
    repeated: HashSet<u64>,
    /// By name and word, how many calls have it, and the first of them.
    word_counts: HashMap<(u64, u32), (u32, Id)>,
    /// By name, the sites of the set-aside calls that opened items.
    heads: HashMap<u64, HashSet<Option<Site>>>,
    pub unclaimed: usize,
    pub has_format_1: bool,
}

/// All branches count as one name where loops are looked for, since a loop may name them after its items.
fn family(kind: OperationKind, name: &str) -> u64 {
    if kind.opens_branch() { 0 } else { key(kind, name) }
}

fn key(kind: OperationKind, name: &str) -> u64 {
    name_digest(name).wrapping_add(kind as u64)
}

impl Call {
    /// That of its latest set-aside entry.
    pub fn trace(&self) -> Option<&Trace> {
        self.latest.as_ref()?.outcome.detail(|detail| detail.trace.as_ref())
    }

    /// It adds to a stream, where an item with other contents is plainly another item.
    pub fn is_an_append(&self) -> bool {
        self.kind == OperationKind::Request && self.name == "append"
    }

    /// Whether the two may be calls of one statement in a loop.
    pub fn has_role_of(&self, other: &Self) -> bool {
        self.kind == other.kind
            && match Site::same(self.site, other.site) {
                Some(same) => same && (self.name == other.name || self.kind.opens_branch()),
                None => self.name == other.name,
            }
    }

    /// `"pay" at position 3 of branch "eu", which succeeded (other arguments, at …)`, for a call with `arguments`.
    pub fn describe(&self, arguments: Arguments) -> String {
        let Some(entry) = &self.latest else { return format!("{:?}", self.name) };
        let branch = if entry.branch.is_empty() { String::new() } else { format!(" of branch {:?}", entry.branch) };
        let fate = match entry.outcome.state {
            State::Ok => "succeeded",
            State::Err => "failed",
            State::Begun | State::FailedAttempt => "did not finish",
        };
        let likeness = match self.arguments {
            Arguments::None | Arguments::Format1(_) => "",
            old if old != arguments => "other arguments, ",
            Arguments::Digest(digest) if digest.is_partial() => "the same readable arguments, ",
            Arguments::Digest(_) => "the same arguments, ",
        };
        let at = jiff::Timestamp::try_from(entry.outcome.ended_at).unwrap_or_default();
        format!("{:?} at position {}{branch}, which {fate} ({likeness}at {at:.3})", self.name, entry.position)
    }
}

impl Past {
    /// `set_aside` is in commit order; `current` is the rest of the run's entries.
    pub fn new(set_aside: Vec<Entry>, current: &[&Entry], generation: i32) -> Self {
        let mut past = Self::default();
        let cues = Cues::new(set_aside.iter().chain(current.iter().copied()), generation);
        let (mut order, mut last_followed) = (HashMap::<(Cue, Id), (i32, i32)>::new(), HashMap::new());
        // The notes of a run's first failed call have no trace.
        let traced =
            |entry: &Entry| Some((entry.identity(), entry.outcome.detail(|d| d.trace.as_ref())?.words.clone()));
        let mut words: HashMap<i64, Words> = set_aside.iter().rev().filter_map(traced).collect();
        for entry in set_aside.into_iter().filter(|entry| entry.kind != OperationKind::Patch) {
            let trace = entry.outcome.detail(|detail| detail.trace.as_ref());
            let follows = trace.map_or_else(|| cues.followed_by(&entry), |trace| trace.follows);
            let id = past.by_token.get(&entry.identity()).copied().unwrap_or_else(|| {
                let old = format_1::stored_digest(&entry).map(Arguments::Format1);
                past.has_format_1 |= old.is_some();
                past.add(Call {
                    token: entry.identity(),
                    kind: entry.kind,
                    name: entry.name.clone(),
                    arguments: entry.arguments.map(Arguments::Digest).or(old).unwrap_or(Arguments::None),
                    words: words.remove(&entry.identity()).unwrap_or_default(),
                    site: None,
                    opens: None,
                    gives: SmallVec::new(),
                    latest: None,
                    claimed: false,
                })
            });
            last_followed.insert(id, follows);
            past.by_natural.insert(entry.natural(), id);
            order.entry((follows, id)).or_insert((entry.position, entry.seq));
            cues.by_seq.get(&entry.seq).inspect(|&&cue| past.note_cue(id, cue));
            let call = &mut past.calls[id];
            call.site = trace.and_then(|trace| trace.site).or(call.site);
            call.opens = trace.map(|trace| trace.opens).or(call.opens);
            if call.opens == Some(true) {
                past.heads.entry(family(call.kind, &call.name)).or_default().insert(call.site);
            }
            call.latest = Some(Box::new(entry));
        }
        let mut order: Vec<_> = order.into_iter().collect();
        // Where a later round has seen a call follow another result, it knows better.
        order.sort_unstable_by_key(|&((cue, id), place)| (last_followed[&id] != cue, place));
        order.into_iter().for_each(|((cue, id), _)| past.followers.entry(cue).or_default().push(id));
        past.unclaimed = past.calls.len();
        for entry in current {
            past.by_token.get(&entry.identity()).copied().into_iter().for_each(|id| past.claim(id));
        }
        past
    }

    pub fn add(&mut self, call: Call) -> Id {
        let (id, name) = (self.calls.len(), key(call.kind, &call.name));
        self.by_token.insert(call.token, id);
        self.by_name.entry(family(call.kind, &call.name)).or_default().push(id);
        let alike = self.by_arguments.entry((name, call.arguments)).or_default();
        alike.push(id);
        self.repeated.extend((alike.len() > 1).then_some(name));
        for &word in call.words.iter().collect::<HashSet<_>>() {
            self.word_counts.entry((name, word)).or_insert((0, id)).0 += 1;
        }
        self.calls.push(call);
        id
    }

    pub fn claim(&mut self, id: Id) {
        self.unclaimed -= usize::from(!std::mem::replace(&mut self.calls[id].claimed, true));
    }

    pub fn note_cue(&mut self, id: Id, cue: Cue) {
        if !self.calls[id].gives.contains(&cue) {
            self.calls[id].gives.push(cue);
        }
    }

    pub fn followers(&self, cue: Cue) -> impl DoubleEndedIterator<Item = Id> {
        self.followers.get(&cue).into_iter().flatten().copied()
    }

    pub fn unclaimed_followers(&self, cue: Cue) -> impl DoubleEndedIterator<Item = Id> {
        self.followers(cue).filter(|&id| !self.calls[id].claimed)
    }

    /// The calls, claimed or not, with this name and these arguments.
    pub fn with_arguments(&self, kind: OperationKind, name: &str, arguments: Arguments) -> &[Id] {
        self.by_arguments.get(&(key(kind, name), arguments)).map_or(&[], Vec::as_slice)
    }

    /// Enough of those to judge by: two of any sort, and the first that are unclaimed.
    pub fn twins(&self, kind: OperationKind, name: &str, arguments: Arguments) -> impl Iterator<Item = Id> {
        let all = self.with_arguments(kind, name, arguments);
        let set_aside = &all[..all.partition_point(|&id| self.calls[id].latest.is_some())];
        let unclaimed = set_aside.iter().skip(2).filter(|&&id| !self.calls[id].claimed);
        all.iter().take(2).chain(unclaimed.take(32)).copied()
    }

    /// Sorts the set-aside calls of one branch as they were last made.
    pub fn order(&self, id: Id) -> (i32, i32) {
        self.calls[id].latest.as_ref().map_or((0, 0), |entry| (entry.after, entry.position))
    }

    /// The other calls that may be of the same statement as `id`.
    pub fn peers(&self, id: Id) -> impl Iterator<Item = Id> {
        let call = &self.calls[id];
        let namesakes = self.by_name.get(&family(call.kind, &call.name)).into_iter().flatten().copied();
        namesakes.filter(move |&other| other != id && self.calls[other].has_role_of(call))
    }

    pub fn is_looped(&self, id: Id) -> bool {
        self.peers(id).next().is_some()
    }

    /// Whether this execution has made another call of its statement.
    pub fn is_made_again(&self, id: Id) -> bool {
        self.peers(id).any(|peer| self.calls[peer].claimed)
    }

    /// Whether it was one of several such calls before the retry.
    pub fn was_looped(&self, id: Id) -> bool {
        self.peers(id).next().is_some_and(|peer| self.calls[peer].latest.is_some())
    }

    /// Whether the items of some loop began with such a call.
    pub fn heads_a_loop(&self, kind: OperationKind, name: &str, site: Option<Site>) -> bool {
        self.heads.get(&family(kind, name)).into_iter().flatten().any(|&old| Site::same(old, site) != Some(false))
    }

    /// Whether the name of a branch has a number that may be its place in a list.
    pub fn may_be_an_index(&self, name: &str) -> bool {
        let branches = self.by_name.get(&family(OperationKind::Branch, name)).map_or(0, Vec::len);
        name.split(|c: char| !c.is_ascii_digit()).any(|digits| digits.parse().is_ok_and(|n: usize| n <= branches))
    }

    /// Whether the step is called in a loop, and never twice with the same readable arguments.
    pub fn is_told_apart(&self, id: Id) -> bool {
        self.is_looped(id) && !self.repeated.contains(&key(self.calls[id].kind, &self.calls[id].name))
    }

    /// The words of the call that no other call of its name has.
    pub fn own_words(&self, id: Id) -> impl Iterator<Item = u32> {
        let call = &self.calls[id];
        let name = key(call.kind, &call.name);
        call.words.iter().copied().filter(move |&word| self.word_counts.get(&(name, word)).is_none_or(|&(n, _)| n == 1))
    }

    /// The call of this name that alone has `word`.
    pub fn named_by(&self, kind: OperationKind, name: &str, word: u32) -> Option<Id> {
        self.word_counts.get(&(key(kind, name), word)).filter(|(calls, _)| *calls == 1).map(|(_, id)| *id)
    }
}

/// Works out cues for entries that have no trace.
struct Cues {
    /// Of each result.
    by_seq: HashMap<i32, Cue>,
    /// Of the start of each branch, by path, with the `seq` at which that path was begun.
    starts: HashMap<std::sync::Arc<str>, Vec<(i32, Cue)>>,
    root: Cue,
}

impl Cues {
    fn new<'a>(entries: impl Iterator<Item = &'a Entry> + Clone, generation: i32) -> Self {
        let mut cues = Self { by_seq: HashMap::new(), starts: HashMap::new(), root: start_cue(root_token(generation)) };
        let errors = entries.clone().filter(|entry| entry.outcome.state == State::Err);
        let failed_in: HashSet<&str> = errors.map(|entry| &*entry.branch).collect();
        for entry in entries {
            let token = entry.identity();
            match (entry.kind.opens_branch(), entry.outcome.state.is_result()) {
                (false, false) => {}
                (false, true) => drop(cues.by_seq.insert(entry.seq, result_cue(token, entry))),
                (true, false) => {
                    cues.starts.entry(entry.branch.clone()).or_default().push((entry.seq, start_cue(token)))
                }
                (true, true) => {
                    // What format 1 recorded of a branch with errors must not pass for any end that it has now.
                    let untraced = || {
                        let in_doubt =
                            !entry.outcome.is_prompt() && failed_in.iter().any(|path| is_within(path, &entry.branch));
                        close_cue(token, in_doubt.into())
                    };
                    let traced = entry.outcome.detail(|detail| detail.trace.as_ref()?.gives);
                    cues.by_seq.insert(entry.seq, traced.unwrap_or_else(untraced));
                }
            }
        }
        cues
    }

    fn followed_by(&self, entry: &Entry) -> Cue {
        let start = || {
            let begun_before = self.starts.get(entry.caller())?.iter().filter(|(seq, _)| *seq < entry.seq);
            begun_before.max().map(|(_, cue)| *cue)
        };
        self.by_seq.get(&entry.after).copied().or_else(start).unwrap_or(self.root)
    }
}
