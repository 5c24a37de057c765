//! Renews the lease, and watches over the other executors'.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Held, Surveyed};
use crate::engine::Core;
use crate::model::time::between;
use crate::registry;
use crate::store::leases::{self, Absentee, Registration, Survey};
use crate::store::{Backoff, DedicatedConnection, StoreResult};

const TICK: Duration = Duration::from_millis(150);

/// How long an absentee has to take its lock again or renew its heartbeat: a dropped connection is no death.
const GRACE: Duration = Duration::from_millis(900);

/// The same for one that had been silent for `LONG_SILENCE` already: enough for one more try at reconnecting.
const GRACE_AFTER_SILENCE: Duration = Duration::from_millis(290);
const LONG_SILENCE: Duration = Duration::from_secs(3);

/// The same after an outage, from which everyone has to reconnect at once.
const GRACE_AFTER_OUTAGE: Duration = Duration::from_secs(3);

/// A correction of the database's clock by more microseconds than this is a jump.
const JUMP: i64 = 500_000;

/// The task that renews the lease.
pub(super) struct Heartbeat {
    core: Arc<Core>,
    connection: DedicatedConnection,
    registration: Option<Registration>,
    /// The present session holds the session lock, if it can.
    locked: bool,
    direct: bool,
    renewed: Instant,
    workflows: Arc<Vec<String>>,
    absentees: HashMap<Absentee, Instant>,
    last_outage: Option<Instant>,
    last_clearing: Option<Instant>,
    last_jump: Option<Instant>,
}

impl Heartbeat {
    pub async fn register(core: &Arc<Core>) -> StoreResult<Self> {
        let patience =
            (core.settings.recovery.stale_timeout / 3).clamp(Duration::from_secs(2), Duration::from_secs(10));
        let mut heartbeat = Self {
            core: core.clone(),
            connection: DedicatedConnection::new(&core.db).with_patience(patience),
            registration: None,
            locked: false,
            direct: false,
            renewed: Instant::now(),
            workflows: Arc::default(),
            absentees: HashMap::new(),
            last_outage: None,
            last_clearing: None,
            last_jump: None,
        };
        heartbeat.renew().await?;
        Ok(heartbeat)
    }

    pub async fn run(mut self) {
        let stale_timeout = self.core.settings.recovery.stale_timeout;
        let mut backoff = Backoff::default();
        loop {
            // Nobody takes over before the grace period has passed too, so a heartbeat that is a little late drops nothing.
            let (core, expires) = (self.core.clone(), self.renewed + stale_timeout + GRACE / 2);
            let mut tick = std::pin::pin!(self.tick());
            let outcome = tokio::select! {
                biased;
                () = tokio::time::sleep_until(expires.into()) => {
                    let runs = core.residents.stop_steps();
                    if runs > 0 {
                        tracing::warn!(runs, "no heartbeat got through within stale_timeout; steps in flight are dropped, and will run again");
                    }
                    tick.await
                }
                outcome = &mut tick => outcome,
            };
            match outcome {
                Ok(()) => {
                    backoff.reset();
                    tokio::time::sleep(TICK.min(stale_timeout / 4)).await;
                }
                Err(error) => backoff.after("renew this executor's lease", &error).await,
            }
        }
    }

    async fn tick(&mut self) -> StoreResult<()> {
        let outcome = async {
            self.renew().await?;
            self.survey().await
        };
        let outcome = outcome.await;
        if outcome.is_err() && !self.connection.is_connected() {
            self.disconnected();
        }
        outcome
    }

    /// The session lock went with the connection, so others may soon take over: start nothing until it is back.
    fn disconnected(&mut self) {
        self.core.fleet.lease.held.write().until = None;
        self.locked = false;
        self.absentees.clear();
        self.last_outage = Some(Instant::now());
    }

    async fn renew(&mut self) -> StoreResult<()> {
        let core = self.core.clone();
        let stale_timeout = core.settings.recovery.stale_timeout;
        if self.locked && !self.connection.is_connected() {
            self.disconnected();
        }
        let workflows = registry::runnable();
        let changed = !Arc::ptr_eq(&workflows, &self.workflows);
        let is_fresh = self.renewed.elapsed() < (stale_timeout / 4).min(Duration::from_secs(1))
            && self.last_jump.is_none_or(|jump| jump < self.renewed);
        if self.locked && !changed && is_fresh {
            return Ok(());
        }
        let direct = self.connection.connect().await?;
        let sent = Instant::now();
        if let Some(known) = self.registration {
            if !self.locked {
                leases::relock(&mut self.connection, direct, known.me).await?;
            }
            self.registration =
                leases::renew(&mut self.connection, direct, known, changed.then_some(&workflows)).await?;
            if self.registration.is_some_and(|found| found.server != known.server) {
                core.fleet.lease.held.write().until = None;
                core.residents.notify_all();
            }
            if self.registration.is_none() {
                if core.fleet.lease.is_retiring() {
                    core.residents.all().iter().for_each(|run| run.evict());
                    return std::future::pending().await;
                }
                tracing::warn!("this executor was declared dead and its runs taken over; it carries on as a new one");
                *core.fleet.lease.held.write() = Held::default();
                core.residents.all().iter().for_each(|run| run.evict());
            }
        }
        let registration = match self.registration {
            Some(registration) => registration,
            None => {
                leases::register(&mut self.connection, direct, &core.settings.identity, stale_timeout, &workflows)
                    .await?
            }
        };
        (self.locked, self.direct, self.renewed, self.workflows) = (true, direct, sent, workflows);
        self.registration = Some(registration);
        self.extend(registration, sent);
        if changed {
            core.fleet.dispatch.notify();
            core.fleet.recovery.notify();
        }
        Ok(())
    }

    /// Notes that a request sent at `sent` found the lease whole, and wakes whatever was waiting for that.
    fn extend(&self, Registration { me, server, .. }: Registration, sent: Instant) {
        let core = &self.core;
        let until = Some(self.renewed + core.settings.recovery.stale_timeout);
        let certain_until = if self.direct { Some(sent + GRACE) } else { until };
        let mut held = core.fleet.lease.held.write();
        let has_lapsed = !held.is_certain_at(Instant::now());
        let since = if has_lapsed { Some(Instant::now()) } else { held.since };
        *held = Held { incarnation: Some(me), server: Some(server), until, certain_until, since };
        drop(held);
        if has_lapsed {
            core.fleet.dispatch.notify();
            core.fleet.recovery.notify();
            let held_back = std::mem::take(&mut *core.fleet.lease.held_back.lock());
            held_back
                .into_iter()
                .filter_map(|key| core.residents.get(key))
                .for_each(|run| run.replay.notifier.notify());
        }
    }

    /// Every executor tries, again and again, since any one of them may die or lose its connection first.
    fn clear_abandoned_transactions(&mut self) {
        if self.last_clearing.is_some_and(|at| at.elapsed() < Duration::from_secs(1)) {
            return;
        }
        let (core, first) = (self.core.clone(), self.last_clearing.replace(Instant::now()).is_none());
        self.core.spawn(async move {
            if let Err(error) = leases::end_abandoned_transactions(&core.db).await
                && first
            {
                tracing::warn!(%error, "could not end a dead executor's open transactions");
            }
        });
    }

    /// After a jump of the clock, heartbeats say nothing until they have been renewed, and all timers have moved.
    fn note_correction(&mut self, micros: i64) {
        if micros.abs() <= JUMP {
            return;
        }
        let core = &self.core;
        self.last_jump = Some(Instant::now());
        core.upkeep.clock_moved(micros);
        core.announce_timer(core.settings.clock.now());
        core.fleet.dispatch.notify();
        core.residents.notify_all();
    }

    /// An absentee is dead once this executor has seen it unchanged, without a break, for the whole grace period.
    async fn survey(&mut self) -> StoreResult<()> {
        let Some(registration) = self.registration else { return Ok(()) };
        let asked = Instant::now();
        let Survey { now, just_started, whole, abandoned, absentees } =
            leases::survey(&mut self.connection, registration).await?;
        let answered = Instant::now();
        self.note_correction(self.core.settings.clock.correct(asked, now));
        // The connection has been made anew by itself, without the lock, or this executor has been declared dead.
        if !whole {
            self.disconnected();
            return Ok(());
        }
        self.extend(registration, asked);
        if abandoned {
            self.clear_abandoned_transactions();
        } else {
            self.last_clearing = None;
        }
        // From an answer to a later question, so that no delay on the way counts against an absentee.
        let since = |absentee| (absentee, self.absentees.get(&absentee).copied().unwrap_or(answered));
        self.absentees = absentees.into_iter().map(since).collect();

        let after_outage = just_started || self.last_outage.is_some_and(|at| at.elapsed() < GRACE_AFTER_OUTAGE);
        let has_jumped = |absentee: &Absentee| {
            absentee.is_ahead || self.last_jump.is_some_and(|at| at.elapsed() < absentee.stale_timeout)
        };
        let grace = |absentee: &Absentee| match between(absentee.heartbeat, now) {
            _ if has_jumped(absentee) && !absentee.has_lost_its_lock => absentee.stale_timeout + GRACE,
            _ if after_outage => GRACE_AFTER_OUTAGE,
            silence if silence > LONG_SILENCE => GRACE_AFTER_SILENCE,
            _ => GRACE,
        };
        let dead: Vec<Absentee> = self
            .absentees
            .iter()
            .filter(|(absentee, since)| asked >= **since + grace(absentee))
            .map(|(s, _)| *s)
            .collect();
        for absentee in dead {
            if let Some(executor_id) = leases::declare_dead(&mut self.connection, absentee).await? {
                tracing::info!(executor_id, "an executor has died");
                self.core.fleet.hints.death();
            }
            self.absentees.remove(&absentee);
            self.core.fleet.recovery.notify();
        }
        let oldest = self.absentees.values().min().copied();
        self.core.fleet.lease.surveyed.send_replace(Some(Surveyed { asked, answered, oldest }));
        Ok(())
    }
}
