//! What a retry has set aside, and which of it a call takes up again.
//!
//! A retry cuts the journal where an error that goes again reached the workflow. With another result there, later
//! calls may shift or differ, so they are recognized by their arguments: every call made after an error records a
//! digest of them. A call that is recognized keeps its success and its idempotency key. No other call gets either.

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
    digest: Option<i64>,
    success: Option<Outcome>,
}

pub(super) struct Earlier {
    by_identity: HashMap<i64, Old>,
    /// Identities by branch and digest, in the order of their calls.
    by_call: HashMap<(Arc<str>, i64), VecDeque<i64>>,
    taken: HashSet<i64>,
}

impl Earlier {
    /// `set_aside` is in commit order. `taken` are the identities of the operations in the present journal.
    pub fn new(set_aside: Vec<Entry>, taken: HashSet<i64>) -> Self {
        let mut by_identity = HashMap::new();
        for entry in set_aside.into_iter().filter(|entry| !entry.kind.opens_branch()) {
            let identity = entry.identity();
            let Entry { branch, position, kind, outcome, .. } = entry;
            // Messages return to the inbox and children are found by id, so those are simply asked for again.
            let keeps = matches!(
                kind,
                OperationKind::Step | OperationKind::Value | OperationKind::Sleep | OperationKind::Request
            );
            let digest = outcome.detail(|detail| detail.digest);
            let success =
                (keeps && outcome.state == State::Ok).then_some(Outcome { origin: Origin::Reused, ..outcome });
            by_identity.insert(identity, Old { branch, position, digest, success });
        }
        let mut calls: Vec<(&i64, &Old)> = by_identity.iter().collect();
        calls.sort_by_key(|(identity, old)| (old.position, **identity));
        let mut by_call = HashMap::<_, VecDeque<i64>>::new();
        for (identity, old) in calls {
            if let Some(digest) = old.digest.filter(|&digest| digest != OPAQUE) {
                by_call.entry((old.branch.clone(), digest)).or_default().push_back(*identity);
            }
        }
        // Calls that differ only in what is not known of them cannot be told apart.
        by_call.retain(|(_, digest), alike| digest & PARTIAL == 0 || alike.len() == 1);
        Self { by_identity, by_call, taken }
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
        let alike =
            self.by_call.get_mut(&(place.path.clone(), digest)).filter(|_| !self.by_identity.contains_key(&own));
        let moved = alike
            .and_then(|alike| std::iter::from_fn(|| alike.pop_front()).find(|identity| !self.taken.contains(identity)));
        let identity = moved.unwrap_or(own);
        self.taken.insert(identity);
        (identity, self.by_identity.get_mut(&identity).and_then(|old| old.success.take()))
    }
}
