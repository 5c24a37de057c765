//! What a retry has set aside, and which of it a call takes up again.
//!
//! A retry cuts the journal where an error that goes again reached the workflow. With another result there, later
//! calls may shift or differ, so they are recognized by their arguments: every call made after an error records a
//! digest of them. A call that is recognized keeps its success and its idempotency key. No other call gets either.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use super::branches::{Place, mix};
use super::{Calling, Entry, OperationKind, Origin, Outcome, State};

/// The digest of a call whose arguments say nothing about which one it is.
const OPAQUE: i64 = 0;

/// Set in the digest of a call of which only some arguments are known.
const PARTIAL: i64 = 1;

/// Stored, so it may never change.
pub(super) fn digest(call: &Calling) -> i64 {
    let says_nothing =
        |input: &&serde_json::Value| call.partial && input.as_object().is_some_and(|known| known.is_empty());
    let Some(input) = call.input.filter(|input| !says_nothing(input)) else { return OPAQUE };
    let mut input = input.clone();
    input.sort_all_objects();
    let text = format!("{} {} {:?} {input}", call.kind as i16, call.version, call.name);
    let (digest, _) = uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_OID, text.as_bytes()).as_u64_pair();
    (digest as i64) << 2 | 2 | if call.partial { PARTIAL } else { 0 }
}

struct Old {
    branch: Arc<str>,
    position: i32,
    seq: i32,
    name: Cow<'static, str>,
    is_step: bool,
    digest: Option<i64>,
    success: Option<Outcome>,
}

pub(super) struct Earlier {
    by_identity: HashMap<i64, Old>,
    /// Identities by branch and digest, in the order of their calls.
    by_call: HashMap<(Arc<str>, i64), VecDeque<i64>>,
    /// The same by digest alone, for steps whose every argument is known: their branches may be renumbered.
    anywhere: HashMap<i64, VecDeque<i64>>,
    taken: HashSet<i64>,
}

impl Earlier {
    /// `set_aside` is in commit order. `taken` are the identities of the operations in the present journal.
    pub fn new(set_aside: Vec<Entry>, taken: HashSet<i64>) -> Self {
        let mut by_identity = HashMap::new();
        for entry in set_aside.into_iter().filter(|entry| !entry.kind.opens_branch()) {
            let identity = entry.identity();
            let Entry { seq, name, branch, position, kind, outcome, .. } = entry;
            // Messages return to the inbox and children are found by id, so those are simply asked for again.
            let digest = outcome.detail(|detail| detail.digest);
            let keeps = match kind {
                OperationKind::Step | OperationKind::Value | OperationKind::Sleep => true,
                OperationKind::Request => digest != Some(OPAQUE),
                _ => false,
            };
            let success =
                (keeps && outcome.state == State::Ok).then_some(Outcome { origin: Origin::Reused, ..outcome });
            by_identity.insert(
                identity,
                Old { branch, position, seq, name, is_step: kind == OperationKind::Step, digest, success },
            );
        }
        let mut calls: Vec<(&i64, &Old)> = by_identity.iter().collect();
        calls.sort_by_key(|(_, old)| (old.position, old.seq));
        let mut namesakes = HashMap::<(&str, &str), u32>::new();
        calls.iter().for_each(|(_, old)| *namesakes.entry((&old.branch, &old.name)).or_default() += 1);
        let (mut by_call, mut anywhere) = (HashMap::<_, VecDeque<i64>>::new(), HashMap::<_, VecDeque<i64>>::new());
        for (&identity, old) in calls {
            let Some(digest) = old.digest.filter(|&digest| digest != OPAQUE) else { continue };
            // Some of a call's arguments identify it only if they are what tells it from others, as in a loop.
            if digest & PARTIAL == 0 || namesakes[&(&*old.branch, &*old.name)] > 1 {
                by_call.entry((old.branch.clone(), digest)).or_default().push_back(identity);
            }
            if digest & PARTIAL == 0 && old.is_step {
                anywhere.entry(digest).or_default().push_back(identity);
            }
        }
        by_call.retain(|(_, digest), alike| digest & PARTIAL == 0 || alike.len() == 1);
        Self { by_identity, by_call, anywhere, taken }
    }

    /// The identity of an unrecorded call, and its result if it has succeeded before.
    pub fn recognize(&mut self, place: &Place, digest: i64) -> (i64, Option<Outcome>) {
        let is_this_call = |identity: &i64| {
            let same = |old: &Old| {
                old.position == place.position && old.branch == place.path && old.digest.is_none_or(|d| d == digest)
            };
            !self.taken.contains(identity) && self.by_identity.get(identity).is_some_and(same)
        };
        let mut own = place.token;
        while !is_this_call(&own) && (self.taken.contains(&own) || self.by_identity.contains_key(&own)) {
            own = mix(own as u64, 0) as i64;
        }
        let first_free = |alike: Option<&mut VecDeque<i64>>| {
            let alike = alike?;
            std::iter::from_fn(|| alike.pop_front()).find(|identity| !self.taken.contains(identity))
        };
        let identity = match self.by_identity.contains_key(&own) {
            true => own,
            false => first_free(self.by_call.get_mut(&(place.path.clone(), digest)))
                .or_else(|| first_free(self.anywhere.get_mut(&digest)))
                .unwrap_or(own),
        };
        self.taken.insert(identity);
        (identity, self.by_identity.get_mut(&identity).and_then(|old| old.success.take()))
    }
}
