//! Keeps the schedules of attributes stored, and starts the runs of all schedules as their ticks come.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use crate::codec::Payload;
use crate::engine::{Core, telemetry};
use crate::error::EngineError;
use crate::model::cron::Cron;
use crate::model::schedule::{Advance, Definition, Timing};
use crate::model::time::between;
use crate::model::{Missed, Notice, Overlap, WarningKind};
use crate::registry;
use crate::store::{Backoff, StoreResult, schedules};

/// How often an idle executor looks for schedules that another process has created or changed.
const LOOK: Duration = Duration::from_secs(1);

/// How often attributes are declared again, and stored schedules whose attribute is gone are cleared away.
const REDECLARE: Duration = Duration::from_secs(10);

/// A tick counts as missed once it is this late, or if it came more than [`LOOK`] before the executor was launched.
const GRACE: Duration = Duration::from_secs(10);

/// Keeps a due schedule whose row is locked from making the loop spin.
const BREATHER: Duration = Duration::from_millis(20);

/// The schedules of the binary's attributes, checked, in order of name so that two launches cannot deadlock.
pub(in crate::engine) fn from_attributes(now: SystemTime) -> Result<Vec<Definition>, EngineError> {
    let mut declared = Vec::new();
    for (def, cron) in registry::workflows().filter_map(|def| Some((def, def.cron.as_ref()?))) {
        let missed = match cron.missed {
            "skip" => Missed::Skip,
            "all" => Missed::All(cron.catch_up),
            _ => Missed::Latest,
        };
        let overlap = cron.overlap.parse()?;
        let timing = Timing { cron: cron.expression.into(), timezone: cron.timezone.into(), missed, overlap };
        let no_arguments = Payload::from_json(&serde_json::json!({}));
        let schedule = Definition::new(def.full_name(None), timing, def.full_name(None), no_arguments);
        schedule.first_tick(now).map_err(EngineError::configuration)?;
        declared.push(schedule);
    }
    declared.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(declared)
}

pub(in crate::engine) struct Scheduler {
    core: Arc<Core>,
    declared: Vec<Definition>,
    declared_at: Instant,
    launched: SystemTime,
    /// Schedules that this executor cannot read, which are left to others until the next declaration.
    set_aside: Vec<String>,
}

impl Scheduler {
    /// Stores `declared`. The executor must have its incarnation.
    pub async fn declare(core: &Arc<Core>, declared: Vec<Definition>) -> StoreResult<Self> {
        // It may have been set back while no executor was up.
        core.upkeep.clock_set_back.store(true, Ordering::SeqCst);
        let (declared_at, launched) = (Instant::now(), core.settings.clock.now());
        let scheduler = Self { core: core.clone(), declared, declared_at, launched, set_aside: Vec::new() };
        for name in scheduler.store(true).await? {
            tracing::warn!(
                name,
                "a workflow's cron attribute has no effect, as a schedule of another workflow has its name; delete that"
            );
        }
        Ok(scheduler)
    }

    async fn store(&self, launching: bool) -> StoreResult<Vec<String>> {
        let Some(me) = self.core.fleet.lease.incarnation() else { return Ok(Vec::new()) };
        let now = self.core.settings.clock.now();
        let firsts = self.declared.iter().filter_map(|schedule| Some((schedule, schedule.first_tick(now).ok()?)));
        schedules::declare(&self.core.db, me, &firsts.collect::<Vec<_>>(), launching).await
    }

    pub async fn run(mut self) {
        let core = self.core.clone();
        let mut backoff = Backoff::default();
        while !core.draining.is_cancelled() {
            match self.round().await {
                Ok(pause) => {
                    backoff.reset();
                    core.draining
                        .run_until_cancelled(tokio::time::timeout(pause, core.upkeep.rescheduled.notified()))
                        .await;
                }
                Err(error) => backoff.after("start scheduled runs", &error).await,
            }
        }
    }

    /// Moves back the next ticks that were worked out by a clock that was ahead. A tick that has had its run gets no other.
    async fn bring_back(&mut self) -> StoreResult<()> {
        self.launched = self.launched.min(self.core.settings.clock.now());
        let mut advances = Vec::new();
        for (read, timing, next_at, now) in schedules::ahead(&self.core.db).await? {
            let sooner = Cron::parse(&timing.cron, &timing.timezone).ok().and_then(|cron| cron.after(now));
            if sooner.is_some_and(|sooner| sooner < next_at) {
                advances.push((read, Advance { ticks: Vec::new(), next_at: sooner, waiting: false }));
            }
        }
        if !advances.is_empty() {
            tracing::warn!(schedules = advances.len(), "the database's clock has been set back; schedules follow it");
            schedules::advance(&mut *self.core.maintenance.lock().await, &advances).await?;
        }
        Ok(())
    }

    /// Returns how long to wait for the next round.
    async fn round(&mut self) -> StoreResult<Duration> {
        let core = self.core.clone();
        if self.declared_at.elapsed() >= REDECLARE {
            (self.declared_at, self.set_aside) = (Instant::now(), Vec::new());
            self.store(false).await?;
        }
        if core.upkeep.clock_set_back.swap(false, Ordering::SeqCst) {
            self.bring_back().await.inspect_err(|_| core.upkeep.clock_set_back.store(true, Ordering::SeqCst))?;
        }
        let names: Vec<&str> = self.declared.iter().map(|schedule| &*schedule.name).collect();
        let survey = schedules::survey(&mut *core.maintenance.lock().await, &names, &self.set_aside).await?;
        if survey.due.is_empty() {
            let look = if survey.waiting { LOOK.min(core.settings.poll_interval) } else { LOOK };
            return Ok(survey.upcoming.map_or(look, |tick| between(survey.now, tick).min(look)));
        }

        let on_time = (survey.now - GRACE).max(self.launched - LOOK).min(survey.now - LOOK);
        let mut advances = Vec::new();
        for (read, due) in survey.due {
            if let Some(run) =
                read.busy_with.filter(|_| due.as_ref().is_ok_and(|due| due.timing.overlap != Overlap::Allow))
            {
                let message = format!(
                    "the schedule {:?} starts no run until this one has ended, so its ticks are skipped or wait",
                    read.name
                );
                core.warn_of(run, Notice::new(WarningKind::HoldsWorkBack, &format!("schedule {}", read.name), message));
            }
            match due.map_err(EngineError::from).and_then(|due| due.advance(on_time, survey.now)) {
                Ok(advance) => advances.push((read, advance)),
                Err(error) => {
                    tracing::error!(name = read.name, %error, "this executor cannot start a schedule's runs");
                    self.set_aside.push(read.name);
                }
            }
        }
        let started = schedules::advance(&mut *core.maintenance.lock().await, &advances).await?;
        if started > 0 {
            telemetry::scheduled(started);
            core.announce_work();
        }
        Ok(BREATHER)
    }
}
