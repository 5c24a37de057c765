//! Creating, pausing, triggering and deleting schedules at run time.

use std::time::SystemTime;

use serde_json::Value;

use crate::codec::Fingerprint;
use crate::codec::Payload;
use crate::engine::{Core, Durable};
use crate::error::{EngineError, ErrorKind};
use crate::model::cron::Cron;
use crate::model::limits::{check_name, derived_id};
use crate::model::schedule::{Definition, Timing, run_id};
use crate::model::time::storable;
use crate::model::{Missed, Overlap, ScheduleInfo};
use crate::store::{runs, schedules};
use crate::workflow::Call;
use crate::workflow::request::{Asker, Request, request};

/// A schedule to give to [`Durable::create_schedule`], which is what checks it.
///
/// ```no_run
/// # #[durable::workflow]
/// # async fn report(team: String) -> durable::Result<()> { Ok(()) }
/// # async fn example(engine: durable::Durable) -> durable::Result<()> {
/// use durable::{Overlap, Schedule};
///
/// let weekly = Schedule::new("sales-report", "0 9 * * MON", report("sales".into()));
/// engine.create_schedule(weekly.timezone("Europe/Berlin").overlap(Overlap::Skip)).await?;
/// # Ok(()) }
/// ```
#[must_use = "a schedule does nothing until it is given to `create_schedule`"]
#[derive(Clone, Debug)]
pub struct Schedule(Result<Definition, EngineError>);

impl Schedule {
    /// Makes `call` at each tick of `cron`, which has five fields, or six with the seconds first.
    ///
    /// The call's queue, tenant, priority and timeout apply to every run. One with an id, a delay, a deduplication
    /// key or a pin is refused.
    pub fn new<T, E>(name: impl Into<String>, cron: impl Into<String>, call: Call<T, E>) -> Self {
        Self(call.into_repeatable().map(|(workflow, input, options)| Definition {
            queue: options.queue,
            tenant: options.tenant,
            priority: options.priority,
            timeout: options.timeout,
            ..Definition::new(name.into(), timing(cron.into()), workflow, input)
        }))
    }

    /// Like [`new`](Self::new), with a workflow's full name and a JSON object of arguments by name. This process need
    /// not have the workflow.
    pub fn by_name(
        name: impl Into<String>,
        cron: impl Into<String>,
        workflow: impl Into<String>,
        arguments: &Value,
    ) -> Self {
        if !arguments.is_object() {
            return Self(Err(EngineError::invalid("the input must be a JSON object of arguments by name")));
        }
        Self(Ok(Definition::new(name.into(), timing(cron.into()), workflow.into(), Payload::from_json(arguments))))
    }

    fn with(mut self, set: impl FnOnce(&mut Definition)) -> Self {
        self.0.iter_mut().next().map(set);
        self
    }

    /// The IANA time zone of the cron expression. Default: `UTC`.
    pub fn timezone(self, name: impl Into<String>) -> Self {
        self.with(|schedule| schedule.timing.timezone = name.into())
    }

    /// Puts each run in a queue.
    pub fn queue(self, name: impl Into<String>) -> Self {
        self.with(|schedule| schedule.queue = Some(name.into()))
    }

    /// Counts each run against this tenant's limit.
    pub fn tenant(self, tenant: impl Into<String>) -> Self {
        self.with(|schedule| schedule.tenant = Some(tenant.into()))
    }

    /// Which of the ticks that pass while no executor is running are made up for. Default: the latest.
    pub fn missed(self, missed: Missed) -> Self {
        self.with(|schedule| schedule.timing.missed = missed)
    }

    /// What a tick does if the previous run has not ended. Default: it starts a run all the same.
    pub fn overlap(self, overlap: Overlap) -> Self {
        self.with(|schedule| schedule.timing.overlap = overlap)
    }
}

fn timing(cron: String) -> Timing {
    Timing { cron, timezone: "UTC".into(), missed: Missed::default(), overlap: Overlap::default() }
}

impl Durable {
    /// Every schedule, in order of name.
    pub async fn schedules(&self) -> Result<Vec<ScheduleInfo>, EngineError> {
        request(Some(&self.core), Request::survey("schedules"), |_| async {
            Ok(schedules::list(&self.core.db, None).await?)
        })
        .await
    }

    /// The schedule called `name`.
    pub async fn schedule(&self, name: impl AsRef<str>) -> Result<ScheduleInfo, EngineError> {
        let name = name.as_ref();
        request(Some(&self.core), Request::read("schedule", name), |_| find(&self.core, name)).await
    }

    /// Stores a schedule, or replaces the one with its name.
    ///
    /// A replaced schedule stays paused if it was, and keeps its next tick unless the expression or the time zone
    /// differs, so this is safe to call at every launch. The name of a live attribute's schedule is refused.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a bad name, expression or time zone;
    /// [`Conflict`](crate::ErrorKind::Conflict) for the name of an attribute's schedule;
    /// [`Database`](crate::ErrorKind::Database) if the database cannot be reached.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, it has taken effect whole or not at all, and can be repeated.
    pub async fn create_schedule(&self, schedule: Schedule) -> Result<(), EngineError> {
        let core = &self.core;
        let create = |_| async {
            let schedule = schedule.0.as_ref().map_err(Clone::clone)?;
            let first = schedule.first_tick(runs::now(&core.db).await?)?;
            let what = || format!("the input of schedule {:?}", schedule.name);
            core.settings.limits.check_payload(&schedule.input, what)?;
            if !schedules::create(&core.db, schedule, first).await? {
                return Err(from_attribute(&schedule.name, "choose another name"));
            }
            core.upkeep.reschedule();
            Ok(())
        };
        request(Some(core), Request::change("create_schedule", Fingerprint::opaque()), create).await
    }

    /// Has a schedule start no more runs until it is resumed. Runs that it has started go on.
    pub async fn pause_schedule(&self, name: impl AsRef<str>) -> Result<(), EngineError> {
        let name = name.as_ref();
        let pause = |_| async {
            check_name("schedule name", name)?;
            if schedules::pause(&self.core.db, name).await? { Ok(()) } else { Err(no_such_schedule(name)) }
        };
        request(Some(&self.core), Request::change("pause_schedule", Fingerprint::of(name)), pause).await
    }

    /// Has a paused schedule go on from its next tick. Those of the pause are not made up for.
    pub async fn resume_schedule(&self, name: impl AsRef<str>) -> Result<(), EngineError> {
        let (core, name) = (&self.core, name.as_ref());
        let resume = |_| async {
            while let seen @ ScheduleInfo { paused: true, .. } = find(core, name).await? {
                let next_at = Cron::parse(&seen.cron, &seen.timezone)?.after(runs::now(&core.db).await?);
                if schedules::resume(&core.db, &seen, next_at).await? {
                    break;
                }
            }
            core.upkeep.reschedule();
            Ok(())
        };
        request(Some(core), Request::change("resume_schedule", Fingerprint::of(name)), resume).await
    }

    /// Starts a run of the schedule now, and returns its id. The schedule's ticks stay as they are, and neither a pause nor
    /// its overlap policy applies.
    pub async fn trigger_schedule(&self, name: impl AsRef<str>) -> Result<String, EngineError> {
        let (core, name) = (&self.core, name.as_ref());
        let trigger = |asker: Asker| async move {
            find(core, name).await?;
            let once = asker.once.unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
            let run = [(derived_id(name, once.as_bytes()), runs::now(&core.db).await?)];
            if schedules::start_by_hand(&core.db, name, &run, self.by(asker.fence)).await?.is_empty() {
                find(core, name).await?;
            }
            core.announce_work();
            let [(id, _)] = run;
            Ok(id)
        };
        request(Some(core), Request::change("trigger_schedule", Fingerprint::of(name)), trigger).await
    }

    /// Starts a run for each of the schedule's past ticks from `from` to `until`, both included, and returns their ids.
    ///
    /// A tick whose run is still stored gets no other, so this is safe to repeat. The runs go into line in the order of
    /// their ticks and all at once, whatever the overlap policy; only a queue or a concurrency limit spaces them.
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such schedule;
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a range that ends before it begins, or has over 10,000 ticks.
    pub async fn backfill_schedule(
        &self,
        name: impl AsRef<str>,
        from: impl Into<SystemTime>,
        until: impl Into<SystemTime>,
    ) -> Result<Vec<String>, EngineError> {
        const MOST: usize = 10_000;
        let (core, name, from, until) = (&self.core, name.as_ref(), storable(from.into()), storable(until.into()));
        let backfill = |asker: Asker| async move {
            let (schedule, now) = (find(core, name).await?, runs::now(&core.db).await?);
            if until < from {
                return Err(EngineError::invalid("the range to backfill ends before it begins"));
            }
            let cron = Cron::parse(&schedule.cron, &schedule.timezone)?;
            let ticks = cron.ticks(from, until.min(now)).take(MOST + 1);
            let runs: Vec<_> = ticks.map(|tick| (run_id(name, tick), tick)).collect();
            if runs.len() > MOST {
                return Err(EngineError::invalid(format!("the range has over {MOST} ticks; backfill it in parts")));
            }
            let started = schedules::start_by_hand(&core.db, name, &runs, self.by(asker.fence)).await?;
            core.announce_work();
            Ok(started)
        };
        request(Some(core), Request::change("backfill_schedule", Fingerprint::of(&(name, from, until))), backfill).await
    }

    /// Deletes a schedule. Runs that it has started go on. That of a live attribute is refused, as it would come back.
    pub async fn delete_schedule(&self, name: impl AsRef<str>) -> Result<(), EngineError> {
        let name = name.as_ref();
        let delete = |_| async {
            check_name("schedule name", name)?;
            if schedules::delete(&self.core.db, name).await? {
                return Ok(());
            }
            find(&self.core, name).await?;
            Err(from_attribute(name, "pause it, or remove the attribute"))
        };
        request(Some(&self.core), Request::change("delete_schedule", Fingerprint::of(name)), delete).await
    }
}

async fn find(core: &Core, name: &str) -> Result<ScheduleInfo, EngineError> {
    check_name("schedule name", name)?;
    schedules::list(&core.db, Some(name)).await?.pop().ok_or_else(|| no_such_schedule(name))
}

fn no_such_schedule(name: &str) -> EngineError {
    EngineError::new(ErrorKind::NotFound, format!("there is no schedule named {name:?}"))
}

fn from_attribute(name: &str, advice: &str) -> EngineError {
    EngineError::conflict(format!("schedule {name:?} comes from a workflow's cron attribute; {advice}"))
}
