//! Claims enqueued runs, in order and within every limit.

mod lane;
mod lanes;
mod obstacles;
mod order;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use self::lanes::Lanes;
use self::obstacles::Obstacles;
use crate::engine::Core;
use crate::engine::run::load;
use crate::model::time::between;
use crate::model::{Incarnation, RunKey};
use crate::registry;
use crate::store::claims::{self, Horizon, Pick};
use crate::store::{Backoff, DedicatedConnection, StoreResult, turns};

/// The most runs in one claim.
const BATCH: usize = 500;

/// How often an idle dispatcher reads every lane afresh, in case a row was changed by hand.
const FRESH_LOOK: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(in crate::engine) struct DispatchSignal {
    wanted: Notify,
    /// There may be runs that wait for room.
    backlog: AtomicBool,
}

impl DispatchSignal {
    pub fn notify(&self) {
        self.wanted.notify_one();
    }

    pub fn room_made(&self) {
        if self.backlog.load(Ordering::SeqCst) {
            self.notify();
        }
    }
}

struct Dispatcher {
    core: Arc<Core>,
    connection: DedicatedConnection,
    lanes: Lanes,
    obstacles: Obstacles,
    horizon: Horizon,
    /// What was registered when the lanes were last read afresh, and when that was.
    workflows: Arc<Vec<String>>,
    fresh_look: Instant,
    /// The last round found no free reservation, and so did not look.
    was_full: bool,
    has_changed_keys: bool,
}

pub(super) async fn run(core: Arc<Core>) {
    let mut dispatcher = Dispatcher {
        connection: DedicatedConnection::new(&core.db),
        lanes: Lanes::new(core.settings.clone()),
        obstacles: Obstacles::default(),
        horizon: Horizon::default(),
        workflows: registry::runnable(),
        fresh_look: Instant::now(),
        was_full: false,
        has_changed_keys: false,
        core: core.clone(),
    };
    let mut backoff = Backoff::default();
    while !core.draining.is_cancelled() {
        core.fleet.dispatch.backlog.store(true, Ordering::SeqCst);
        match dispatcher.round().await {
            Ok(true) => backoff.reset(),
            Ok(false) => {
                backoff.reset();
                let backlog = !dispatcher.lanes.is_empty() || dispatcher.was_full;
                core.fleet.dispatch.backlog.store(backlog, Ordering::SeqCst);
                if let Some(hooks) = &core.settings.hooks {
                    hooks.found_nothing(dispatcher.lanes.next_free());
                }
                let rate_freed = dispatcher.lanes.next_free().map(|at| between(core.settings.clock.now(), at));
                let wait = rate_freed.unwrap_or(Duration::MAX).max(Duration::from_millis(1)).min(core.poll_interval());
                core.draining
                    .run_until_cancelled(tokio::time::timeout(wait, core.fleet.dispatch.wanted.notified()))
                    .await;
            }
            // Another executor has the claim lock.
            Err(error) if error.is_lock_timeout() => {}
            Err(error) => backoff.after("claim queued runs", &error).await,
        }
    }
}

impl Dispatcher {
    /// Returns whether another round may find more at once.
    async fn round(&mut self) -> StoreResult<bool> {
        let core = self.core.clone();
        self.was_full = core.residents.vacancies() == 0;
        let Some(me) = core.fleet.lease.valid().filter(|_| !self.was_full) else { return Ok(false) };
        let workflows = registry::runnable();
        if !Arc::ptr_eq(&workflows, &self.workflows) || self.lanes.is_empty() && self.fresh_look.elapsed() > FRESH_LOOK
        {
            (self.workflows, self.horizon, self.fresh_look) = (workflows, Horizon::default(), Instant::now());
        }
        // Look without the lock first, unless what is known already shows something to claim.
        self.lanes.set_local(core.residents.by_queue());
        if self.lanes.peeks(1).is_empty() {
            self.refresh(None).await?;
        }
        let has_passed_turns = std::mem::take(&mut self.has_changed_keys) && turns::pass(&mut self.connection).await?;
        if !has_passed_turns && self.lanes.peeks(1).is_empty() {
            return Ok(false);
        }
        self.refresh(Some(me.incarnation)).await?;
        if let Some(strangers) = self.lanes.strangers() {
            let served = turns::served(&mut self.connection, &strangers, self.lanes.fairness.seen).await?;
            self.lanes.fairness.learn(strangers, served);
        }
        let (mut peeks, locked) =
            (self.lanes.peeks(core.residents.vacancies().min(BATCH)), self.obstacles.passed_over());
        peeks.iter_mut().filter(|peek| peek.most > 0).for_each(|peek| peek.most += locked.len());
        let found = claims::peek(&mut self.connection, &peeks).await?;
        let mut reservations = Vec::new();
        let mut picks = self.lanes.pick(&peeks, &found, &locked, BATCH, || {
            core.residents.reserve().map(|reservation| reservations.push(reservation)).is_some()
        });
        let picked: Vec<RunKey> = picks.iter().map(|pick| pick.run.key).collect();
        let mut gone = self.take_turns(&mut picks).await?;
        let rows = claims::claim(&mut self.connection, me, &core.settings.identity, &picks).await?;

        let mut runs = load::readable(&core, rows).await;
        gone.extend(runs.iter().map(|run| run.facts.fence.key));
        self.obstacles.note_claim(picked.iter().copied(), &gone);
        let moved = self.lanes.advance(&peeks, &found, &gone) || !self.obstacles.passed_over().is_subset(&locked);
        let order: HashMap<_, _> = picked.into_iter().zip(0..).collect();
        runs.sort_by_key(|run| order.get(&run.facts.fence.key).copied());
        load::claimed(&core, runs.into_iter().zip(reservations).collect()).await;
        Ok(moved || has_passed_turns)
    }

    /// Leaves out the picks that must wait for their keys, and returns those of them that are out of their lanes.
    async fn take_turns(&mut self, picks: &mut Vec<Pick>) -> StoreResult<HashSet<RunKey>> {
        let keyed: Vec<i64> = picks.iter().filter(|pick| pick.run.has_queue_key).map(|pick| pick.run.key.0).collect();
        if keyed.is_empty() {
            return Ok(HashSet::new());
        }
        let refused: HashMap<RunKey, bool> = turns::take(&mut self.connection, keyed).await?.into_iter().collect();
        picks.retain(|pick| !refused.contains_key(&pick.run.key));
        Ok(refused.into_iter().filter_map(|(key, is_held)| is_held.then_some(key)).collect())
    }

    async fn refresh(&mut self, claimer: Option<Incarnation>) -> StoreResult<()> {
        let mut news = claims::news(&mut self.connection, &self.horizon, self.lanes.holder_keys(), claimer).await?;
        self.horizon = std::mem::take(&mut news.horizon);
        self.has_changed_keys = news.has_changed_keys;
        self.lanes.update(news);
        self.lanes.set_local(self.core.residents.by_queue());
        for (run, notice) in self.obstacles.complaints(self.lanes.idle_holders()) {
            self.core.warn_of(run, notice);
        }
        Ok(())
    }
}
