//! Hands out paths, positions and tokens.

use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BranchId(usize);

impl BranchId {
    pub const ROOT: Self = Self(0);
}

/// The identity that an operation takes when it is called.
#[derive(Clone, Debug)]
pub(super) struct Place {
    pub caller: BranchId,
    /// The branch that the operation is, if it is one.
    pub opened: Option<BranchId>,
    pub path: Arc<str>,
    pub position: i32,
    pub token: i64,
    pub after: i32,
    /// How many calls of this name the calling branch has made, this one included.
    pub occurrence: u32,
}

struct Branch {
    path: Arc<str>,
    positions: i32,
    after: i32,
    /// A digest of the last result that reached this branch, and so of the chain that led to it.
    cause: u64,
    /// Counts raises of `cause`.
    turn: u32,
    names: HashMap<u64, Calls>,
}

#[derive(Default)]
struct Calls {
    in_all: u32,
    turn: u32,
    in_turn: u32,
}

pub(super) struct Branches(Vec<Branch>);

impl Branch {
    fn new(path: Arc<str>, cause: u64) -> Self {
        Self { path, positions: 0, after: 0, cause, turn: 0, names: HashMap::new() }
    }
}

impl Branches {
    /// Each generation of `continue_as_new` gets tokens of its own.
    pub fn new(generation: i32) -> Self {
        Self(vec![Branch::new("".into(), mix(0, generation as u64))])
    }

    pub fn call(&mut self, caller: BranchId, name: &str, opens_branch: bool) -> Place {
        let next = BranchId(self.0.len());
        let branch = &mut self.0[caller.0];
        let digest = mix(digest(name), opens_branch.into());
        let calls = branch.names.entry(digest).or_default();
        let earlier_in_turn = if calls.turn == branch.turn { calls.in_turn } else { 0 };
        *calls = Calls { in_all: calls.in_all + 1, turn: branch.turn, in_turn: earlier_in_turn + 1 };
        let token = mix(mix(branch.cause, digest), calls.in_turn.into());
        let (occurrence, after) = (calls.in_all, branch.after);

        let (opened, path, position) = if opens_branch {
            let path: Arc<str> = child_path(&branch.path, name, occurrence).into();
            self.0.push(Branch::new(path.clone(), token));
            (Some(next), path, 0)
        } else {
            branch.positions += 1;
            (None, branch.path.clone(), branch.positions)
        };
        Place { caller, opened, path, position, token: token as i64, after, occurrence }
    }

    /// The result of the operation at `place` has reached its caller.
    pub fn deliver(&mut self, place: &Place, seq: i32, failed: bool) {
        let source = place.opened.map_or(place.token as u64, |opened| self.0[opened.0].cause);
        let branch = &mut self.0[place.caller.0];
        branch.cause = mix(source, 2 + u64::from(failed));
        branch.turn += 1;
        branch.after = branch.after.max(seq);
    }
}

/// `parent/name`, with `#2` and up for further branches of that name.
fn child_path(parent: &str, name: &str, occurrence: u32) -> String {
    let mut path = if parent.is_empty() { String::new() } else { format!("{parent}/") };
    for c in name.chars() {
        match c {
            '/' | '#' | '%' => write!(path, "%{:02X}", c as u32).unwrap_or_default(),
            _ => path.push(c),
        }
    }
    if occurrence > 1 {
        write!(path, "#{occurrence}").unwrap_or_default();
    }
    path
}

pub(super) fn parent_path(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

// Tokens are stored, and idempotency keys derive from them: these two functions may never change.

/// The SplitMix64 finalizer over both words.
pub(super) fn mix(state: u64, word: u64) -> u64 {
    let mut x = (state.rotate_left(23) ^ word).wrapping_add(0x9e37_79b9_7f4a_7c15);
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

fn digest(name: &str) -> u64 {
    name.bytes().fold(name.len() as u64, |state, byte| mix(state, byte.into()))
}
