//! The three processes, each behind its own proxy, and what is done to them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use durable::Recovery;
use fastrand::Rng;
use support::proxy::Proxy;
use support::standby::Standby;
use support::worker::{Effect, Fleet, Setup, Worker};

use crate::primary::Primary;

pub const WORKERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Kill,
    Freeze,
    /// A graceful restart.
    Terminate,
    DropConnections,
    /// Connections are closed in place of the answers to the next commits.
    DropAfterCommit,
    /// Connections are dropped, and new ones refused.
    CutOff,
    /// Nothing passes, and what was sent arrives late.
    Partition,
    CrashPostgres,
    /// The application keeps a transaction open that has started the next runs and sent to earlier ones.
    HoldTransaction,
    PromoteSynchronous,
    PromoteAsynchronous,
}

/// Dealt again and again in a new order, so that even a short run meets every kind.
const DECK: [Kind; 13] = [
    Kind::Kill,
    Kind::Kill,
    Kind::Freeze,
    Kind::Freeze,
    Kind::Terminate,
    Kind::DropConnections,
    Kind::DropAfterCommit,
    Kind::DropAfterCommit,
    Kind::CutOff,
    Kind::Partition,
    Kind::Partition,
    Kind::CrashPostgres,
    Kind::HoldTransaction,
];

/// These copy the database, so they are only in the first deck and in one of so many after it.
const PROMOTIONS: ([Kind; 2], usize) = ([Kind::PromoteSynchronous, Kind::PromoteAsynchronous], 8);

/// Sent with a step's checkpoint, a transfer, sqlx's commit, a child's start, a message, a run's result, and any request at all.
const COMMITS: [&str; 7] = [" b ", " t ", "COMMIT", ".left", "word", "[\"w", ""];

pub struct Fault {
    pub kind: Kind,
    worker: usize,
    /// From too short for a takeover to well past one.
    pub lasts: Duration,
}

pub fn plan(random: &mut Rng, faults: usize) -> Vec<Fault> {
    let mut kinds = Vec::new();
    for number in 0..faults.div_ceil(DECK.len()) {
        let mut deck = DECK.to_vec();
        deck.extend(PROMOTIONS.0.iter().filter(|_| number % PROMOTIONS.1 == 0));
        random.shuffle(&mut deck);
        kinds.extend(deck);
    }
    let fault = |kind| {
        let millis = if random.u8(0..4) == 0 { random.u64(50..2000) } else { random.u64(2300..3200) };
        Fault { kind, worker: random.usize(0..WORKERS), lasts: Duration::from_millis(millis) }
    };
    kinds.into_iter().take(faults).map(fault).collect()
}

struct Slot {
    worker: Worker,
    proxy: Proxy,
    /// What ails it, and until when.
    fault: Option<(Kind, Instant)>,
}

pub struct Storm<'a> {
    fleet: &'a Fleet,
    pub primary: Primary,
    /// The standby that the next fault promotes.
    standby: Option<Standby>,
    slots: Vec<Slot>,
    processes: usize,
    /// Where the schedule of starts and faults has got to.
    clock: Instant,
    pub tally: BTreeMap<Kind, usize>,
    /// Who was thawed, and when.
    pub thaws: Vec<(String, SystemTime)>,
}

fn setup(proxy: &Proxy) -> Setup {
    let setup = Setup { shutdown_grace: Some(Duration::from_millis(100)), sqlx: true, ..Setup::default() };
    setup.url(proxy.url()).recovery(Recovery::default().stale_timeout(Duration::from_secs(1)))
}

impl<'a> Storm<'a> {
    pub async fn gather(fleet: &'a Fleet, primary: Primary) -> Self {
        let mut slots = Vec::new();
        for number in 1..=WORKERS {
            let proxy = Proxy::start(&primary.cluster).await;
            slots.push(Slot { worker: fleet.worker(&format!("p{number}"), setup(&proxy)).await, proxy, fault: None });
        }
        let (tally, thaws) = Default::default();
        Self { fleet, primary, standby: None, slots, processes: WORKERS, clock: Instant::now(), tally, thaws }
    }

    pub fn worker(&self, slot: usize) -> &Worker {
        &self.slots[slot].worker
    }

    /// Lets `span` pass, and ends the faults whose time is up.
    pub async fn pass(&mut self, span: Duration) {
        self.clock += span;
        tokio::time::sleep_until(self.clock.into()).await;
        (0..WORKERS).for_each(|slot| self.tend(slot));
    }

    /// Waits until every fault has ended.
    pub async fn calm(&mut self) {
        self.clock = Instant::now();
        self.pass(Duration::ZERO).await;
        while self.slots.iter().any(|slot| slot.fault.is_some()) {
            self.pass(Duration::from_millis(20)).await;
        }
    }

    /// Prepares for `fault`, which comes after the next starts.
    pub async fn brace(&mut self, fault: &Fault) {
        if PROMOTIONS.0.contains(&fault.kind) {
            self.standby = Some(self.primary.standby(fault.kind == Kind::PromoteAsynchronous).await);
            self.clock = Instant::now();
        }
    }

    /// Hits the chosen worker or, if that one ails already, the next that does not.
    pub async fn strike(&mut self, &Fault { kind, worker, lasts }: &Fault) {
        *self.tally.entry(kind).or_default() += 1;
        if let Some(standby) = self.standby.take() {
            let (lags, proxies) = (kind == Kind::PromoteAsynchronous, self.slots.iter().map(|slot| &slot.proxy));
            self.primary.fail_over(standby, lags, &self.fleet.site.schema, proxies).await;
        } else if kind == Kind::CrashPostgres {
            self.primary.cluster.crash_restart().await;
        }
        if kind >= Kind::CrashPostgres {
            self.clock = Instant::now();
            return;
        }
        let slot = loop {
            match (worker..worker + WORKERS).map(|slot| slot % WORKERS).find(|&slot| self.slots[slot].fault.is_none()) {
                Some(slot) => break &mut self.slots[slot],
                None => self.pass(Duration::from_millis(20)).await,
            }
        };
        match kind {
            Kind::Kill => slot.worker.kill(),
            Kind::Freeze => slot.worker.freeze(),
            // Until it has launched, it may have no handler for the signal.
            Kind::Terminate => {
                self.fleet.sees(&slot.worker.name, "launched", 1).await;
                slot.worker.terminate();
            }
            Kind::DropConnections => slot.proxy.drop_connections(),
            Kind::DropAfterCommit => COMMITS.iter().for_each(|pattern| slot.proxy.drop_after_next(pattern)),
            Kind::CutOff => {
                slot.proxy.refuse(true);
                slot.proxy.drop_connections();
            }
            Kind::Partition => slot.proxy.black_hole(true),
            _ => unreachable!("it befalls no one worker"),
        }
        let lasting = matches!(kind, Kind::Freeze | Kind::CutOff | Kind::Partition);
        slot.fault = Some((kind, Instant::now() + if lasting { lasts } else { Duration::ZERO }));
    }

    fn tend(&mut self, slot: usize) {
        let Slot { worker, proxy, fault } = &mut self.slots[slot];
        let exit = worker.exit_status();
        match *fault {
            _ if exit.is_some() => {
                let is_poisoned =
                    |all: &[Effect]| all.iter().rev().any(|it| it.what == "poison" && it.by == worker.name);
                let had_cause =
                    matches!(fault, Some((Kind::Kill | Kind::Terminate, _))) || self.fleet.read(is_poisoned);
                assert!(had_cause, "{} has exited by itself: {exit:?}", worker.name);
                assert!(!worker.output().contains("panicked"), "{} panicked", worker.name);
                proxy.refuse(false);
                proxy.black_hole(false);
                self.processes += 1;
                *worker = self.fleet.spawn(&format!("p{}", self.processes), setup(proxy));
            }
            None | Some((Kind::Kill | Kind::Terminate, _)) => return,
            Some((_, until)) if Instant::now() < until => return,
            Some((Kind::Freeze, _)) => {
                self.thaws.push((worker.name.clone(), SystemTime::now()));
                worker.thaw();
            }
            Some(_) => {
                proxy.refuse(false);
                proxy.black_hole(false);
            }
        }
        *fault = None;
    }

    /// How many connections were closed in place of an answer.
    pub fn lost_answers(&self) -> usize {
        self.slots.iter().map(|slot| slot.proxy.cuts()).sum()
    }
}
