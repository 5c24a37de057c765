//! Hands out paths, positions and tokens.
//!
//! A call's *natural* token is a digest of the result that last reached its branch, its name, and how many calls of
//! that name were made since. Its *token*, which is its identity for good, differs only in two cases: a retry has
//! recognized it as an earlier call, or it comes after a patch point.
//!
//! `if patched("x") { check() }; charge()` must leave `charge` the token that it had without `check`. Where the new
//! side ends is not known, so the first call of every name that a patch point leads to derives from the result
//! before that point.

use std::fmt::Write;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::loops::{Loops, Spot, Tip};
use super::{Calling, Entry, OperationKind, Origin, State};
use crate::codec::mix;
use crate::model::SmallMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct BranchId(pub(super) usize);

impl BranchId {
    pub const ROOT: Self = Self(0);
}

/// Names a result as the workflow saw it, or the start of a branch. Every call follows one.
pub(super) type Cue = u64;

/// Where an operation stands when it is called. A call has four identifiers, since they must survive different things:
///
/// | Identifier | Derives from | Serves to |
/// |---|---|---|
/// | `path` and `position` | the order of calls in its branch | find its record in a replay |
/// | `natural` | the chain of results that led to it | find it in a re-run or a retry, where positions shift |
/// | `token` | the same, but stays with the call through a patch or a retry | name it in the journal |
/// | `Frame::identity` | the token, unless a retry in format 1 chose otherwise | make its idempotency key and child id |
#[derive(Clone, Debug)]
pub(super) struct Place {
    pub caller: BranchId,
    /// The branch that the operation is, if it is one.
    pub opened: Option<BranchId>,
    pub path: Arc<str>,
    pub position: i32,
    pub natural: i64,
    pub token: i64,
    pub after: i32,
    pub follows: Cue,
    /// Where its branch stood before it, and where it stands itself.
    pub from: Spot,
    pub spot: Spot,
    /// How many calls of this name the calling branch has made, this one included.
    pub occurrence: u32,
    /// The result that it follows is a value, or that of a step without arguments.
    pub follows_a_value: bool,
    patches: Patches,
}

/// Where a branch stood when `patched` chose the new code. It is stored, so it outlives that call in the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PatchPoint {
    cause: u64,
    calls: u32,
}

/// The `cause` at each patch point in the chain of results that led here, earliest first.
type Patches = Option<Arc<[u64]>>;

struct Branch {
    path: Arc<str>,
    positions: i32,
    after: i32,
    /// A digest of the last result that reached this branch, and so of the chain that led to it.
    cause: u64,
    cue: Cue,
    got_a_value: bool,
    tip: Tip,
    /// A sum over the errors and pinned values that have reached this branch, or one that has ended inside it.
    surprises: u64,
    patches: Patches,
    calls: u32,
    names: SmallMap<u64, Calls>,
}

#[derive(Default)]
struct Calls {
    in_all: u32,
    /// The `cause` of the latest call, and how many calls have had it.
    cause: u64,
    in_turn: u32,
    /// The same for the cause that their tokens derive from.
    origin: u64,
    of_origin: u32,
    /// The patch points that have led to a call of this name.
    patches: SmallVec<[u64; 1]>,
}

pub(super) struct Branches {
    all: SmallVec<[Branch; 1]>,
    pub patch_points: Vec<PatchPoint>,
    pub loops: Loops,
}

impl Branch {
    fn new(path: Arc<str>, cause: u64, tip: Tip) -> Self {
        let (cue, names) = (start_cue(cause as i64), SmallMap::default());
        Self {
            path,
            positions: 0,
            after: 0,
            cause,
            cue,
            got_a_value: false,
            tip,
            surprises: 0,
            patches: None,
            calls: 0,
            names,
        }
    }
}

/// Each generation of `continue_as_new` gets tokens of its own.
pub(super) fn root_token(generation: i32) -> i64 {
    mix(0, generation as u64) as i64
}

pub(super) fn start_cue(branch_token: i64) -> Cue {
    mix(branch_token as u64, 1)
}

pub(super) fn error_cue(token: i64) -> Cue {
    mix(token as u64, 3)
}

pub(super) fn result_cue(token: i64, result: &Entry) -> Cue {
    match (result.outcome.state, result.outcome.origin) {
        (State::Err, _) => error_cue(token),
        (_, Origin::Pinned) => mix(token as u64, 4),
        _ => mix(token as u64, 2),
    }
}

pub(super) fn close_cue(token: i64, surprises: u64) -> Cue {
    mix(token as u64, surprises.wrapping_add(2))
}

impl Branches {
    pub fn new(generation: i32) -> Self {
        let root = Branch::new("".into(), root_token(generation) as u64, Tip::default());
        Self { all: [root].into(), patch_points: Vec::new(), loops: Loops::default() }
    }

    pub fn path(&self, branch: BranchId) -> Arc<str> {
        self.all[branch.0].path.clone()
    }

    pub fn call(&mut self, call: &Calling) -> Place {
        let (caller, name, opens_branch) = (call.branch, &*call.name, call.kind.opens_branch());
        let next = BranchId(self.all.len());
        let branch = &mut self.all[caller.0];
        if self.patch_points.contains(&PatchPoint { cause: branch.cause, calls: branch.calls }) {
            let earlier = branch.patches.as_deref().unwrap_or_default();
            branch.patches = Some([earlier, &[branch.cause]].concat().into());
        }
        branch.calls += 1;
        let named = name_digest(name);
        // A loop may name these after its items.
        let goes_by_place = opens_branch || matches!(call.kind, OperationKind::Receive | OperationKind::Event);
        let role = (call.source, if goes_by_place { call.kind as u64 } else { named });
        let (from, spot) = (branch.tip.spot(), self.loops.call(&mut branch.tip, role, opens_branch));
        let digest = mix(named, opens_branch.into());
        let calls = branch.names.get_or_insert_with(digest, Calls::default);
        let mut origin = None;
        for &point in branch.patches.as_deref().unwrap_or_default() {
            if !calls.patches.contains(&point) {
                calls.patches.push(point);
                origin = origin.or(Some(point));
            }
        }
        if calls.cause != branch.cause {
            (calls.cause, calls.in_turn) = (branch.cause, 0);
            let origin = origin.unwrap_or(branch.cause);
            if calls.origin != origin {
                (calls.origin, calls.of_origin) = (origin, 0);
            }
        }
        calls.in_all += 1;
        calls.in_turn += 1;
        calls.of_origin += 1;
        let natural = mix(mix(calls.cause, digest), calls.in_turn.into());
        let token = mix(mix(calls.origin, digest), calls.of_origin.into());
        let (occurrence, after, follows, patches) = (calls.in_all, branch.after, branch.cue, branch.patches.clone());
        let follows_a_value = branch.got_a_value;

        let (opened, path, position) = if opens_branch {
            let path: Arc<str> = child_path(&branch.path, name, occurrence).into();
            self.all.push(Branch::new(path.clone(), token, Tip::inside(spot)));
            (Some(next), path, 0)
        } else {
            branch.positions += 1;
            (None, branch.path.clone(), branch.positions)
        };
        let (natural, token) = (natural as i64, token as i64);
        Place {
            caller,
            opened,
            path,
            position,
            natural,
            token,
            after,
            follows,
            from,
            spot,
            occurrence,
            follows_a_value,
            patches,
        }
    }

    /// Gives the call just made at `place` another token.
    pub fn rename(&mut self, place: &mut Place, token: i64) {
        place.token = token;
        if let Some(opened) = place.opened {
            self.all[opened.0] = Branch::new(place.path.clone(), token as u64, Tip::inside(place.spot));
        }
    }

    pub fn spot(&self, branch: BranchId) -> Spot {
        self.all[branch.0].tip.spot()
    }

    /// Where `branch` stands now.
    pub fn point(&self, branch: BranchId) -> PatchPoint {
        let Branch { cause, calls, .. } = self.all[branch.0];
        PatchPoint { cause, calls }
    }

    /// The cue that the end of the branch opened at `place` gives, as things stand.
    pub fn closing_cue(&self, place: &Place) -> Option<Cue> {
        Some(close_cue(place.token, self.all[place.opened?.0].surprises))
    }

    /// `result`, of the operation at `place`, has reached its caller. Returns the cue that it gives.
    pub fn deliver(&mut self, place: &Place, result: &Entry) -> Cue {
        let failed = result.outcome.state == State::Err;
        let cue = self.closing_cue(place).unwrap_or_else(|| result_cue(place.token, result));
        let (source, surprises) = match place.opened {
            Some(opened) => (self.all[opened.0].cause, self.all[opened.0].surprises),
            None if failed || result.outcome.origin == Origin::Pinned => (place.token as u64, cue),
            None => (place.token as u64, 0),
        };
        let branch = &mut self.all[place.caller.0];
        branch.cause = mix(source, 2 + u64::from(failed));
        branch.cue = cue;
        branch.got_a_value =
            matches!(result.kind, OperationKind::Value | OperationKind::Step) && result.arguments.is_none();
        self.loops.deliver(&mut branch.tip, place.spot);
        branch.patches.clone_from(&place.patches);
        branch.surprises = branch.surprises.wrapping_add(surprises);
        branch.after = branch.after.max(result.seq);
        cue
    }
}

impl Place {
    pub fn follows_a_patch(&self) -> bool {
        self.patches.is_some()
    }

    /// The call as a [`StepRef`](super::StepRef) picks it, such as `eu/price#2`.
    pub fn label(&self, name: &str) -> String {
        match self.opened {
            Some(_) => self.path.to_string(),
            None => format!("{}/{name}#{}", self.path, self.occurrence),
        }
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

/// Whether `path` is the branch `outer` or one inside it.
pub(super) fn is_within(path: &str, outer: &str) -> bool {
    path.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Tokens are stored, and idempotency keys derive from them: this function may never change.
pub(crate) fn name_digest(name: &str) -> u64 {
    name.bytes().fold(name.len() as u64, |state, byte| mix(state, byte.into()))
}
