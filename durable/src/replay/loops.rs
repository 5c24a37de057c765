//! Tells the items of a workflow's loops apart, by where in the source its calls are made.
//!
//! Each call lies on a *path* of the calls that led to it. A call at a place that is on its path already *opens* the
//! loop's next item, and takes the place of the earlier call there, with all that came after it:
//!
//! ```text
//! load ─┬─ reserve(a) ── uuid ── pay(a)
//!       ├─ reserve(b) ── apologize
//!       └─ reserve(c) ── uuid ── pay(c) ── report
//! ```
//!
//! Calls that are made together, as by `join!`, lie on one path in the order of their making.

use smallvec::SmallVec;

use super::Source;

/// A call on its path. The default is the start of the workflow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Spot(u32);

/// How two calls stand to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Items {
    Same,
    /// They are of different items of a loop that takes one at a time.
    Successive,
    Concurrent,
}

/// A place in the source, and the digest of the name that is called there.
pub(super) type Role = (Option<Source>, u64);

struct Node {
    role: Role,
    parent: Spot,
    depth: u32,
    is_branch: bool,
    /// The next call of its item was made with it.
    has_companion: Option<Spot>,
    /// It opens an item, or was made with a call that does.
    opens: bool,
    /// Its loop has several items under way at once.
    fans_out: bool,
}

/// Where a branch stands.
#[derive(Clone, Copy, Default)]
pub(super) struct Tip {
    spot: Spot,
    /// The branch itself; no loop reaches above it.
    floor: Spot,
    /// The first call made since the last result, if there is one.
    batch: Option<Spot>,
}

#[derive(Default)]
pub(super) struct Loops {
    nodes: SmallVec<[Node; 2]>,
}

impl Tip {
    pub fn inside(branch: Spot) -> Self {
        Self { spot: branch, floor: branch, batch: None }
    }

    pub fn spot(self) -> Spot {
        self.spot
    }
}

impl Loops {
    fn node(&self, spot: Spot) -> Option<&Node> {
        self.nodes.get((spot.0 as usize).checked_sub(1)?)
    }

    fn path(&self, from: Spot) -> impl Iterator<Item = (Spot, &Node)> {
        let at = |spot| Some((spot, self.node(spot)?));
        std::iter::successors(at(from), move |(_, node)| at(node.parent))
    }

    pub fn call(&mut self, tip: &mut Tip, role: Role, is_branch: bool) -> Spot {
        let spot = Spot(self.nodes.len() as u32 + 1);
        let earlier = (self.path(tip.spot).take_while(|(above, _)| *above != tip.floor))
            .find(|(_, node)| node.role.1 == role.1 && node.role.0 == role.0)
            .map(|(earlier, _)| earlier);
        let (parent, opens, fans_out) = match (earlier, tip.batch) {
            (Some(earlier), batch) => {
                let node = &mut self.nodes[earlier.0 as usize - 1];
                node.fans_out |= batch.is_some_and(|first| first.0 <= earlier.0);
                (node.parent, true, node.fans_out)
            }
            (None, Some(_)) => {
                let companion = &mut self.nodes[tip.spot.0 as usize - 1];
                companion.has_companion = Some(spot);
                (tip.spot, companion.opens, companion.fans_out)
            }
            (None, None) => (tip.spot, false, false),
        };
        let depth = self.node(parent).map_or(0, |parent| parent.depth) + 1;
        if self.nodes.len() == self.nodes.inline_size() {
            self.nodes.reserve(14);
        }
        self.nodes.push(Node { role, parent, depth, is_branch, has_companion: None, opens, fans_out });
        (tip.spot, tip.batch) = (spot, tip.batch.or(Some(spot)));
        spot
    }

    /// The result of the call at `spot` has reached its branch.
    pub fn deliver(&self, tip: &mut Tip, spot: Spot) {
        let companions = std::iter::successors(Some(spot), |&spot| self.node(spot)?.has_companion);
        (tip.spot, tip.batch) = (companions.last().unwrap_or(spot), None);
    }

    /// The call before `spot` on its path, and its role. The calls that open the items of one loop agree in both.
    pub fn statement(&self, spot: Spot) -> Option<(Spot, Role)> {
        self.node(spot).map(|node| (node.parent, node.role))
    }

    /// Whether it was made together with the call before it.
    pub fn is_companion(&self, spot: Spot) -> bool {
        self.node(spot).and_then(|node| self.node(node.parent)).is_some_and(|parent| parent.has_companion == Some(spot))
    }

    pub fn opens(&self, spot: Spot) -> bool {
        self.node(spot).is_some_and(|node| node.opens)
    }

    pub fn fans_out(&self, spot: Spot) -> bool {
        self.node(spot).is_some_and(|node| node.fans_out)
    }

    /// Whether a call with this name, or else any branch, is on the path to `spot`.
    pub fn has_passed(&self, spot: Spot, name: Option<u64>) -> bool {
        self.path(spot).any(|(_, node)| name.map_or(node.is_branch, |name| node.role.1 == name))
    }

    /// Whether the call at `later` may have come of the one at `spot`. Those of another arm of a `join!` have not.
    pub fn may_have_led_to(&self, spot: Spot, later: Spot) -> bool {
        let is_on = |path: Spot, above: Spot| self.path(path).any(|(other, _)| other == above);
        // Where each leaves the other's path.
        let own =
            |path: Spot, other: Spot| self.path(path).map(|(at, _)| at).take_while(|&at| !is_on(other, at)).last();
        match self.items(spot, later) {
            Items::Same => {
                let fork = self.path(spot).find(|(above, _)| is_on(later, *above));
                fork.is_some_and(|(fork, node)| fork == spot || node.is_branch)
            }
            // An arm that began beside a loop's first item lies on that item's path.
            Items::Successive => own(spot, later) < own(later, spot),
            Items::Concurrent => false,
        }
    }

    pub fn items(&self, mut one: Spot, mut other: Spot) -> Items {
        while let Some((a, b)) = self.node(one).zip(self.node(other)).filter(|_| one != other) {
            if a.parent == b.parent {
                return match (a.role == b.role, a.fans_out || b.fans_out) {
                    (false, _) => Items::Same,
                    (true, false) => Items::Successive,
                    (true, true) => Items::Concurrent,
                };
            }
            if a.depth >= b.depth { one = a.parent } else { other = b.parent }
        }
        Items::Same
    }
}
