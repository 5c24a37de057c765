//! Chooses what to claim. No I/O.
//!
//! Claimable runs are grouped in lanes whose runs all meet the same limits. A lane that is over a limit is passed
//! over whole, so a full tenant costs the others nothing however long its backlog.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::sync::Arc;
use std::time::SystemTime;

use super::lane::{Lane, Stage};
use super::order::{Fairness, Order, Rank};
use crate::engine::Settings;
use crate::model::{RunKey, Target};
use crate::store::claims::{Adjusted, Candidate, Holder, Idleness, News, Peek, Pick, QueueState};
use crate::store::codes::Slot;
use crate::store::turns::Tenancy;

/// The most lanes read in one claim.
const MAX_PEEKS: usize = 128;

/// Something that runs are counted against.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Bucket<'a> {
    Queue(&'a str),
    Workflow(&'a str),
    Tenant(&'a str),
    QueueHere(&'a str),
    Rate(&'a str),
}

type Usage<'a> = HashMap<Bucket<'a>, u32>;

pub(super) struct Lanes {
    settings: Arc<Settings>,
    lanes: HashMap<String, Lane>,
    holders: Vec<Holder>,
    queues: HashMap<String, QueueState>,
    local: HashMap<String, u32>,
    /// By name.
    adjusted_workflows: HashMap<String, Adjusted>,
    adjusted_tenants: HashMap<String, Adjusted>,
    pub fairness: Fairness,
}

impl Lanes {
    pub fn new(settings: Arc<Settings>) -> Self {
        let (lanes, holders, queues, local, adjusted_workflows, adjusted_tenants, fairness) = Default::default();
        Self { settings, lanes, holders, queues, local, adjusted_workflows, adjusted_tenants, fairness }
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.is_empty()
    }

    pub fn holder_keys(&self) -> Vec<i64> {
        self.holders.iter().map(|holder| holder.key.0).collect()
    }

    /// When a rate limit next lets a waiting run start.
    pub fn next_free(&self) -> Option<SystemTime> {
        let spent =
            |state: &&QueueState| state.queue.rate_limit.is_some_and(|(starts, _)| state.recent_starts >= starts);
        self.lanes.values().filter_map(|lane| self.queues.get(lane.queue()).filter(spent)?.next_free).min()
    }

    pub fn set_local(&mut self, runs_by_queue: HashMap<String, u32>) {
        self.local = runs_by_queue;
    }

    pub fn update(&mut self, news: News) {
        for (text, head) in news.lanes {
            if let Some(lane) = self.lanes.get_mut(&text) {
                lane.head = lane.head.min(head);
            } else if let Some(lane) = Lane::parse(&text, head, &self.settings.identity.app_version) {
                self.lanes.insert(text, lane);
            }
        }
        self.holders = news.holders;
        self.queues = news.queues.into_iter().map(|state| (state.queue.name.clone(), state)).collect();
        let by_name = news.adjusted.into_iter().map(|adjusted| (adjusted.target.name().to_owned(), adjusted));
        (self.adjusted_tenants, self.adjusted_workflows) =
            by_name.partition(|(_, adjusted)| matches!(adjusted.target, Target::Tenant(_)));
    }

    fn is_fair(&self, lane: &Lane) -> bool {
        self.queues.get(lane.queue()).is_some_and(|state| state.queue.fair)
    }

    /// The tenants that have lanes in fair queues, and of whom it is not known when they were last served. `None` if
    /// there are no such lanes.
    pub fn strangers(&mut self) -> Option<Vec<Tenancy>> {
        let fair = self.lanes.values().filter(|lane| self.is_fair(lane)).map(|lane| &lane.tenancy).collect();
        self.fairness.keep_only(&fair)
    }

    fn usage(&self) -> Usage<'_> {
        let mut usage: Usage = self.local.iter().map(|(queue, &runs)| (Bucket::QueueHere(queue), runs)).collect();
        usage.extend(self.queues.iter().map(|(queue, state)| (Bucket::Rate(queue), state.recent_starts)));
        for Holder { workflow, queue, tenant, .. } in &self.holders {
            for bucket in [Bucket::Workflow(workflow), Bucket::Queue(queue), Bucket::Tenant(tenant)] {
                *usage.entry(bucket).or_default() += 1;
            }
        }
        usage
    }

    fn limits<'a>(&self, lane: &'a Lane) -> impl Iterator<Item = (Bucket<'a>, u32)> + use<'a> {
        let queue = self.queues.get(lane.queue()).map(|state| &state.queue);
        let rate = queue.and_then(|queue| queue.rate_limit).filter(|_| lane.stage == Stage::New);
        let (workflow, tenant) = self.adjusted(lane);
        let limits = [
            (Bucket::Queue(lane.queue()), queue.and_then(|queue| queue.concurrency)),
            (Bucket::Workflow(&lane.workflow), workflow.and_then(|it| it.concurrency).or(lane.def.concurrency)),
            (
                Bucket::Tenant(lane.tenant()),
                tenant.and_then(|it| it.concurrency).or(self.settings.tenant_limit(lane.tenant())),
            ),
            (Bucket::Rate(lane.queue()), rate.map(|(starts, _)| starts)),
            (Bucket::QueueHere(lane.queue()), queue.and_then(|queue| queue.executor_concurrency)),
        ];
        let applies = move |bucket| lane.stage != Stage::Exempt || matches!(bucket, Bucket::QueueHere(_));
        limits.into_iter().filter_map(move |(bucket, limit)| Some((bucket, limit.filter(|_| applies(bucket))?)))
    }

    /// What an operator has set for its workflow and its tenant.
    fn adjusted(&self, lane: &Lane) -> (Option<&Adjusted>, Option<&Adjusted>) {
        (self.adjusted_workflows.get(&lane.workflow), self.adjusted_tenants.get(lane.tenant()))
    }

    fn room<'a>(&self, lane: &'a Lane, usage: &Usage<'a>) -> usize {
        let (workflow, tenant) = self.adjusted(lane);
        let is_paused = workflow.into_iter().chain(tenant).any(|adjusted| adjusted.paused)
            || self.queues.get(lane.queue()).is_some_and(|state| state.paused);
        if is_paused && lane.stage == Stage::New {
            return 0;
        }
        let left =
            self.limits(lane).map(|(bucket, limit)| limit.saturating_sub(usage.get(&bucket).copied().unwrap_or(0)));
        left.min().map_or(usize::MAX, |left| left as usize)
    }

    /// The runs that keep slots without executing while others wait for those, each with the name of a limit.
    pub fn idle_holders(&self) -> Vec<(RunKey, Idleness, String)> {
        if self.holders.iter().all(|holder| holder.idleness.is_none()) {
            return Vec::new();
        }
        let usage = self.usage();
        let limits = self.lanes.values().flat_map(|lane| self.limits(lane));
        let full: HashSet<_> =
            limits.filter(|(bucket, limit)| usage.get(bucket) >= Some(limit)).map(|(bucket, _)| bucket).collect();
        let idle = |Holder { key, workflow, queue, tenant, idleness }: &Holder| {
            let limit = match () {
                () if idleness.is_none() => return None,
                () if full.contains(&Bucket::Queue(queue)) => format!("the queue {queue:?}"),
                () if full.contains(&Bucket::Workflow(workflow)) => format!("the workflow {workflow:?}"),
                () if full.contains(&Bucket::Tenant(tenant)) => format!("the tenant {tenant:?}"),
                () => return None,
            };
            Some((*key, (*idleness)?, limit))
        };
        self.holders.iter().filter_map(idle).collect()
    }

    fn order<'a>(&'a self, lanes: impl Iterator<Item = &'a Lane>) -> Order<'a> {
        Order::new(&self.fairness, lanes.filter(|lane| self.is_fair(lane)))
    }

    /// What to read in order to claim up to `wanted` runs. The last request may be for no rows: it only marks where
    /// the lanes that are not read begin.
    pub fn peeks(&self, wanted: usize) -> Vec<Peek> {
        let usage = self.usage();
        let rooms = self.lanes.iter().map(|(text, lane)| (lane, text, self.room(lane, &usage)));
        let open: Vec<_> = rooms.filter(|(_, _, room)| *room > 0).collect();
        let order = self.order(open.iter().map(|(lane, ..)| *lane));
        let mut open: Vec<_> =
            open.into_iter().map(|(lane, text, room)| (order.rank(lane, lane.head), text, room)).collect();
        let read = open.len().min(MAX_PEEKS).min(wanted);
        if open.len() > read {
            open.select_nth_unstable(read);
            open.truncate(read + 1);
        }
        open.sort_unstable();
        let share = |place: usize| match place {
            _ if place == read => 0,
            0 => wanted,
            _ => (2 * wanted / read).clamp(1, wanted),
        };
        let peek = |(place, (Rank { key: from, .. }, text, room)): (usize, (Rank, &String, usize))| {
            // One more than can be taken shows where the lane goes on, or that it ends.
            Peek { lane: text.clone(), from, most: share(place).min(room) + usize::from(place < read) }
        };
        open.into_iter().enumerate().map(peek).collect()
    }

    /// Merges what was `found` in rank order, up to where an unread run might come first.
    pub fn pick(
        &self,
        peeks: &[Peek],
        found: &[Vec<Candidate>],
        locked: &HashSet<RunKey>,
        most: usize,
        mut reserve: impl FnMut() -> bool,
    ) -> Vec<Pick> {
        let lanes: Vec<&Lane> = peeks.iter().map(|peek| &self.lanes[&peek.lane]).collect();
        // The rank of a lane's run number `index`, or the lowest that it could have if it was not read.
        let next = |order: &Order, lane: usize, index: usize| {
            let key = match found[lane].get(index) {
                Some(run) => run.key,
                None if index < peeks[lane].most => return None,
                None => found[lane].last().map_or(peeks[lane].from, |run| run.key),
            };
            Some(Reverse((order.rank(lanes[lane], key), lane, index)))
        };
        let mut order = self.order(lanes.iter().copied());
        let mut heads: BinaryHeap<_> = (0..lanes.len()).filter_map(|lane| next(&order, lane, 0)).collect();
        let (mut usage, mut picks) = (self.usage(), Vec::new());
        while let Some(Reverse((rank, number, index))) = heads.pop().filter(|_| picks.len() < most) {
            let lane = lanes[number];
            if self.room(lane, &usage) == 0 && peeks[number].most > 0 {
                continue;
            }
            // Its tenant has been served from another lane since.
            if rank != order.rank(lane, rank.key) {
                heads.extend(next(&order, number, index));
                continue;
            }
            if found[number].get(index).is_some_and(|run| locked.contains(&run.key)) {
                heads.extend(next(&order, number, index + 1));
                continue;
            }
            let Some(&run) = found[number].get(index).filter(|_| reserve()) else { break };
            let strict = lane.def.strict || self.queues.get(lane.queue()).is_some_and(|state| state.queue.strict);
            let timeout = lane.def.timeout.or(self.settings.workflow_timeout);
            let serves = self.is_fair(lane).then_some(&lane.tenancy).inspect(|tenancy| order.serve(tenancy)).cloned();
            let mut pick = Pick { run, slot: Slot::None, timeout, undoable: lane.def.compensates, rated: None, serves };
            for (bucket, _) in self.limits(lane) {
                *usage.entry(bucket).or_default() += 1;
                match bucket {
                    Bucket::Rate(queue) => pick.rated = Some(queue.to_owned()),
                    Bucket::QueueHere(_) => {}
                    _ => pick.slot = if strict { Slot::Strict } else { Slot::Ordinary },
                }
            }
            picks.push(pick);
            heads.extend(next(&order, number, index + 1));
        }
        picks
    }

    /// Moves each lane's head to its first run that was not `claimed`. Returns whether any moved.
    pub fn advance(&mut self, peeks: &[Peek], found: &[Vec<Candidate>], claimed: &HashSet<RunKey>) -> bool {
        let mut moved = !claimed.is_empty();
        for (peek, found) in peeks.iter().zip(found).filter(|(peek, _)| peek.most > 0) {
            let left = found.iter().map(|run| run.key).find(|key| !claimed.contains(key));
            let beyond = found.last().filter(|_| found.len() == peek.most).map(|run| RunKey(run.key.0 + 1));
            let head = left.or(beyond);
            moved |= head != Some(peek.from);
            match head.zip(self.lanes.get_mut(&peek.lane)) {
                Some((head, lane)) => lane.head = head,
                None => drop(self.lanes.remove(&peek.lane)),
            }
        }
        moved
    }
}
