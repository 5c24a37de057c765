//! This executor's lease, and its watch over the others'.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use tokio::sync::watch;

use super::Core;
use crate::model::Incarnation;
use crate::registry;
use crate::store::leases::{self, Survey, Suspect};
use crate::store::{Backoff, Line, StoreResult};

const TICK: Duration = Duration::from_millis(150);

/// How long a suspect has to take its lock again or renew its heartbeat: a dropped connection is no death.
const GRACE: Duration = Duration::from_millis(900);

/// The same after an outage, from which everyone has to reconnect at once.
const GRACE_AFTER_OUTAGE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Lease {
    held: RwLock<Held>,
    retiring: AtomicBool,
    lapsed: RwLock<Option<Instant>>,
    /// When the last survey began, and since when its longest-standing suspect has been one.
    surveyed: watch::Sender<Option<(Instant, Option<Instant>)>>,
}

#[derive(Clone, Copy, Default)]
struct Held {
    incarnation: Option<Incarnation>,
    /// Counted from before the heartbeat was sent, so it ends before any other executor may think it stale.
    until: Option<Instant>,
}

impl Lease {
    pub fn incarnation(&self) -> Option<Incarnation> {
        self.held.read().incarnation
    }

    /// The incarnation, if it is certain that nobody has taken its runs.
    pub fn valid(&self) -> Option<Incarnation> {
        let held = *self.held.read();
        held.incarnation.filter(|_| held.until.is_some_and(|until| Instant::now() < until))
    }

    /// Whether runs may have been dropped lately because the lease ran out.
    pub fn lapsed_lately(&self) -> bool {
        self.lapsed.read().is_some_and(|at| at.elapsed() < Duration::from_secs(30))
    }

    pub fn is_retiring(&self) -> bool {
        self.retiring.load(Ordering::SeqCst)
    }

    /// True for the first caller only.
    pub fn begin_retiring(&self) -> bool {
        !self.retiring.swap(true, Ordering::SeqCst)
    }

    /// Waits until every executor that is dead now, and can be known to be, has been declared so.
    pub async fn verdicts(&self) {
        let asked = Instant::now();
        let mut surveys = self.surveyed.subscribe();
        let Ok(Some((seen, _))) =
            surveys.wait_for(|last| last.is_some_and(|(at, _)| at > asked)).await.map(|last| *last)
        else {
            return;
        };
        let _ = surveys.wait_for(|last| last.is_some_and(|(_, oldest)| oldest.is_none_or(|since| since > seen))).await;
    }
}

/// The task that renews the lease.
pub(super) struct Keeper {
    core: Arc<Core>,
    line: Line,
    /// The line's present connection holds the session lock, if it can.
    locked: bool,
    renewed: Instant,
    workflows: Arc<Vec<String>>,
    suspects: HashMap<Suspect, Instant>,
    last_outage: Option<Instant>,
}

impl Keeper {
    pub async fn register(core: &Arc<Core>) -> StoreResult<Self> {
        let patience =
            (core.settings.recovery.stale_timeout / 3).clamp(Duration::from_secs(2), Duration::from_secs(10));
        let mut keeper = Self {
            core: core.clone(),
            line: Line::new(&core.db).with_patience(patience),
            locked: false,
            renewed: Instant::now(),
            workflows: Arc::default(),
            suspects: HashMap::new(),
            last_outage: None,
        };
        keeper.renew().await?;
        Ok(keeper)
    }

    pub async fn run(mut self) {
        let stale_timeout = self.core.settings.recovery.stale_timeout;
        let mut backoff = Backoff::default();
        loop {
            let (core, expires) = (self.core.clone(), self.renewed + stale_timeout);
            let mut tick = std::pin::pin!(self.tick());
            let outcome = tokio::select! {
                biased;
                () = tokio::time::sleep_until(expires.into()) => {
                    *core.lease.lapsed.write() = Some(Instant::now());
                    core.residents.stop_steps();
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
        if outcome.is_err() && !self.line.is_connected() {
            self.disconnected();
        }
        outcome
    }

    /// The session lock went with the connection, so others may soon take over: start nothing until it is back.
    fn disconnected(&mut self) {
        self.core.lease.held.write().until = None;
        self.locked = false;
        self.suspects.clear();
        self.last_outage = Some(Instant::now());
    }

    async fn renew(&mut self) -> StoreResult<()> {
        let core = self.core.clone();
        let stale_timeout = core.settings.recovery.stale_timeout;
        if self.locked && !self.line.is_connected() {
            self.disconnected();
        }
        let workflows = registry::runnable();
        let changed = !Arc::ptr_eq(&workflows, &self.workflows);
        if self.locked && !changed && self.renewed.elapsed() < (stale_timeout / 4).min(Duration::from_secs(1)) {
            return Ok(());
        }
        let direct = self.line.connect().await?;
        let sent = Instant::now();
        let mut me = core.lease.incarnation();
        if let Some(known) = me {
            if !self.locked {
                leases::relock(&mut self.line, direct, known).await?;
            }
            if !leases::renew(&mut self.line, direct, known, changed.then_some(&workflows)).await? {
                if core.lease.is_retiring() {
                    core.residents.all().iter().for_each(|run| run.evict());
                    return std::future::pending().await;
                }
                tracing::warn!("this executor was declared dead and its runs taken over; it carries on as a new one");
                *core.lease.held.write() = Held::default();
                core.residents.all().iter().for_each(|run| run.evict());
                me = None;
            }
        }
        let me = match me {
            Some(me) => me,
            None => leases::register(&mut self.line, direct, &core.settings.labels, stale_timeout, &workflows).await?,
        };
        let was_valid = core.lease.valid().is_some();
        *core.lease.held.write() = Held { incarnation: Some(me), until: Some(sent + stale_timeout) };
        (self.locked, self.renewed, self.workflows) = (true, sent, workflows);
        if !was_valid {
            core.residents.ring_all();
        }
        if !was_valid || changed {
            core.dispatch.ring();
            core.rescue.ring();
        }
        Ok(())
    }

    /// A suspect is dead once this executor has seen it unchanged, without a break, for the whole grace period.
    async fn survey(&mut self) -> StoreResult<()> {
        let Some(me) = self.core.lease.incarnation() else { return Ok(()) };
        let asked = Instant::now();
        let Survey { now, just_started, suspects } = leases::survey(&mut self.line, me).await?;
        self.core.settings.clock.correct(asked, now);
        let since = |suspect| (suspect, self.suspects.get(&suspect).copied().unwrap_or(asked));
        self.suspects = suspects.into_iter().map(since).collect();

        let after_outage = just_started || self.last_outage.is_some_and(|at| at.elapsed() < GRACE_AFTER_OUTAGE);
        let grace = if after_outage { GRACE_AFTER_OUTAGE } else { GRACE };
        let dead: Vec<Suspect> =
            self.suspects.iter().filter(|(_, since)| asked - **since >= grace).map(|(s, _)| *s).collect();
        for suspect in dead {
            if let Some(executor_id) = leases::declare_dead(&mut self.line, suspect).await? {
                tracing::info!(executor_id, "an executor has died");
                let core = self.core.clone();
                self.core.spawn(async move {
                    if let Err(error) = leases::end_transactions_of(&core.db, suspect.incarnation).await {
                        tracing::warn!(%error, "could not end a dead executor's open transactions");
                    }
                });
                self.core.hints.death();
            }
            self.suspects.remove(&suspect);
            self.core.rescue.ring();
        }
        self.core.lease.surveyed.send_replace(Some((asked, self.suspects.values().min().copied())));
        Ok(())
    }
}
