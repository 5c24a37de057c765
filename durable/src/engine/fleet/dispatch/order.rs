//! Which claimable run comes first. No I/O.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use super::lane::Lane;
use crate::model::RunKey;
use crate::store::turns::Tenancy;

/// Higher priority first, and then first come; but in a fair queue, the tenant who was served longest ago.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    priority: Reverse<i32>,
    place: RunKey,
    /// In this claim, and before it.
    served: (i64, i64),
    pub key: RunKey,
}

/// When the tenants that are waiting in fair queues were last served, by any executor.
#[derive(Default)]
pub(super) struct Fairness {
    served: HashMap<Tenancy, i64>,
    /// The latest number that has been read.
    pub seen: Option<i64>,
}

impl Fairness {
    /// Forgets all but the `waiting`, and returns those of them that are not known. `None` if nobody is waiting.
    pub fn keep_only(&mut self, waiting: &HashSet<&Tenancy>) -> Option<Vec<Tenancy>> {
        self.served.retain(|tenancy, _| waiting.contains(tenancy));
        self.seen = self.seen.filter(|_| !waiting.is_empty());
        let unknown = waiting.iter().filter(|tenancy| !self.served.contains_key(**tenancy));
        (!waiting.is_empty()).then(|| unknown.map(|&tenancy| tenancy.clone()).collect())
    }

    /// Those that were `asked` about and are not among `served` never have been.
    pub fn learn(&mut self, asked: Vec<Tenancy>, served: Vec<(Tenancy, i64)>) {
        self.seen = served.iter().map(|(_, number)| *number).chain(self.seen).max().or(Some(0));
        self.served.extend(asked.into_iter().map(|tenancy| (tenancy, 0)).chain(served));
    }
}

/// The order of runs within one claim.
pub(super) struct Order<'a> {
    fairness: &'a Fairness,
    /// The oldest run of each priority of each fair queue. The others there take its place among other queues' runs.
    oldest: HashMap<(&'a str, i32), RunKey>,
    /// The tenants that this claim has served, by the number of that turn.
    served: HashMap<&'a Tenancy, i64>,
    turns: i64,
}

impl<'a> Order<'a> {
    pub fn new(fairness: &'a Fairness, fair_lanes: impl Iterator<Item = &'a Lane>) -> Self {
        let mut oldest = HashMap::<_, RunKey>::new();
        for lane in fair_lanes {
            let oldest = oldest.entry((lane.queue(), lane.priority)).or_insert(lane.head);
            *oldest = lane.head.min(*oldest);
        }
        Self { fairness, oldest, served: HashMap::new(), turns: 0 }
    }

    pub fn rank(&self, lane: &Lane, key: RunKey) -> Rank {
        let (place, served) = match self.oldest.get(&(lane.queue(), lane.priority)) {
            Some(&oldest) => (
                oldest,
                (
                    self.served.get(&lane.tenancy).copied().unwrap_or(0),
                    self.fairness.served.get(&lane.tenancy).copied().unwrap_or(0),
                ),
            ),
            None => (key, (0, 0)),
        };
        Rank { priority: Reverse(lane.priority), place, served, key }
    }

    pub fn serve(&mut self, tenancy: &'a Tenancy) {
        self.turns += 1;
        self.served.insert(tenancy, self.turns);
    }
}
