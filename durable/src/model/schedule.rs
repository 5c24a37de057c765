//! What a schedule is, and which runs it owes.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::cron::Cron;
use super::limits::{MAX_NAME, check_name, derived_id};
use super::time::{human, rfc3339};
use crate::codec::Payload;
use crate::error::EngineError;

/// What a schedule does about ticks that passed while no executor was there to start them.
///
/// It serializes as `"skip"`, `"latest"` or `{"all": 100}`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Missed {
    /// None of them runs.
    Skip,
    /// The latest runs, unless a further tick is due by then.
    #[default]
    Latest,
    /// All of them run, or if there are more than this many, the latest this many. The cap is from 1 to 10,000.
    All(u32),
}

/// What a tick does if the schedule's previous run has not ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Overlap {
    /// It starts a run all the same.
    #[default]
    Allow,
    /// It is dropped.
    Skip,
    /// Its run starts when the previous one ends. Of several waiting ticks the latest is kept, or as many as
    /// [`Missed::All`] allows.
    Wait,
}

impl Overlap {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Allow => "allow",
            Self::Skip => "skip",
            Self::Wait => "wait",
        }
    }
}

impl FromStr for Overlap {
    type Err = EngineError;

    fn from_str(text: &str) -> Result<Self, EngineError> {
        [Self::Allow, Self::Skip, Self::Wait].into_iter().find(|overlap| overlap.as_str() == text).ok_or_else(|| {
            EngineError::invalid(format!("{text:?} is not an overlap policy; the policies are allow, skip and wait"))
        })
    }
}

/// A stored schedule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScheduleInfo {
    /// Its name. That of an attribute's schedule is the workflow's full name.
    pub name: String,
    /// Its cron expression.
    pub cron: String,
    /// The time zone of the expression.
    pub timezone: String,
    /// The full name of the workflow that it starts.
    pub workflow: String,
    /// The arguments of each run.
    pub input: Payload,
    /// The queue of each run.
    pub queue: Option<String>,
    /// The tenant of each run.
    pub tenant: Option<String>,
    /// The priority of each run.
    pub priority: i32,
    /// The timeout of each run, if it overrides the workflow's.
    #[serde(with = "human::optional")]
    pub timeout: Option<Duration>,
    /// Its policy for missed ticks.
    pub missed: Missed,
    /// Its policy for overlap.
    pub overlap: Overlap,
    /// Whether it is paused.
    pub paused: bool,
    /// Whether it comes from `#[workflow(cron = "…")]`.
    pub from_attribute: bool,
    /// It comes from an attribute that no live executor has, so for now it starts nothing.
    pub dormant: bool,
    /// Its next tick, which is in the past while it is overdue or waits for the previous run. `None` while paused.
    #[serde(with = "rfc3339::optional")]
    pub next_at: Option<SystemTime>,
    /// The latest tick that started a run.
    #[serde(with = "rfc3339::optional")]
    pub last_at: Option<SystemTime>,
    /// That run's id.
    pub last_run: Option<String>,
    /// The same id, if ticks have been skipped or are waiting because that run has not ended.
    #[serde(default)]
    pub held_by: Option<String>,
}

/// The part of a schedule that its author decides.
#[derive(Clone, Debug)]
pub(crate) struct Definition {
    pub name: String,
    pub timing: Timing,
    pub workflow: String,
    pub input: Payload,
    pub queue: Option<String>,
    pub tenant: Option<String>,
    pub priority: i32,
    pub timeout: Option<Duration>,
}

#[derive(Clone, Debug)]
pub(crate) struct Timing {
    pub cron: String,
    pub timezone: String,
    pub missed: Missed,
    pub overlap: Overlap,
}

/// All the runs of one catch-up are created in one statement.
const MAX_CATCH_UP: u32 = 10_000;

/// Long enough to list every second, minute and hour.
const MAX_EXPRESSION: usize = 1024;

impl Definition {
    pub fn new(name: String, timing: Timing, workflow: String, input: Payload) -> Self {
        Self { name, timing, workflow, input, queue: None, tenant: None, priority: 0, timeout: None }
    }

    /// Checks the definition, and returns its first tick after `now`.
    pub fn first_tick(&self, now: SystemTime) -> Result<SystemTime, EngineError> {
        check_name("schedule name", &self.name)?;
        let checked = || {
            check_name("workflow name", &self.workflow)?;
            self.queue.iter().try_for_each(|queue| check_name("queue name", queue))?;
            self.tenant.iter().try_for_each(|tenant| check_name("tenant", tenant))?;
            let Timing { cron, timezone, missed, .. } = &self.timing;
            if matches!(missed, Missed::All(cap) if !(1..=MAX_CATCH_UP).contains(cap)) {
                return Err(EngineError::invalid(format!("the cap on missed ticks must be from 1 to {MAX_CATCH_UP}")));
            }
            if cron.len() > MAX_EXPRESSION {
                return Err(EngineError::invalid(format!("the cron expression is over {MAX_EXPRESSION} bytes long")));
            }
            let never = || EngineError::invalid(format!("{cron:?} never comes due; check its day and month"));
            Cron::parse(cron, timezone)?.after(now).ok_or_else(never)
        };
        checked().map_err(|error| EngineError::invalid(format!("schedule {:?}: {error}", self.name)))
    }
}

/// A schedule whose next tick has come.
#[derive(Debug)]
pub(crate) struct Due {
    pub timing: Timing,
    pub next_at: SystemTime,
    /// Its previous run has not ended.
    pub busy: bool,
    /// Its ticks are late because they waited for a run, and so were not missed.
    pub waiting: bool,
}

/// How a due schedule moves on.
#[derive(Debug, PartialEq)]
pub(crate) struct Advance {
    pub ticks: Vec<SystemTime>,
    pub next_at: Option<SystemTime>,
    pub waiting: bool,
}

impl Due {
    /// Ticks before `on_time` count as missed.
    pub fn advance(&self, on_time: SystemTime, now: SystemTime) -> Result<Advance, EngineError> {
        let Timing { cron, timezone, missed, overlap } = &self.timing;
        let cron = Cron::parse(cron, timezone)?;
        let fresh: Vec<_> =
            if self.waiting { Vec::new() } else { cron.ticks(on_time.max(self.next_at), now).collect() };
        let made_up = match *missed {
            Missed::All(cap) => cap.min(MAX_CATCH_UP) as usize,
            Missed::Latest => usize::from(fresh.is_empty()),
            Missed::Skip => usize::from(self.waiting),
        };
        let last_missed = fresh.first().map_or(now, |&tick| tick - Duration::from_secs(1));
        let mut ticks = cron.latest(made_up, self.next_at, last_missed);
        ticks.extend(fresh);

        let (mut next_at, mut waiting) = (cron.after(now), false);
        match overlap {
            Overlap::Allow => {}
            Overlap::Skip => ticks = ticks.pop().filter(|_| !self.busy).into_iter().collect(),
            Overlap::Wait => {
                let starting = usize::from(!self.busy);
                if let Some(&held) = ticks.get(starting) {
                    (next_at, waiting) = (Some(held), true);
                }
                ticks.truncate(starting);
            }
        }
        Ok(Advance { ticks, next_at, waiting })
    }
}

/// The id of the run for one tick: `nightly@2030-01-02T03:00:00Z`.
pub(crate) fn run_id(schedule: &str, tick: SystemTime) -> String {
    let id = format!("{schedule}@{}", jiff::Timestamp::try_from(tick).unwrap_or(jiff::Timestamp::MAX));
    if id.len() <= MAX_NAME { id } else { derived_id(schedule, id.as_bytes()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn second(n: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(n)
    }

    /// A tick every 10 s from 100, looked at at `now`, with the last `grace` seconds on time.
    fn advance(missed: Missed, overlap: Overlap, (busy, waiting): (bool, bool), now: u64, grace: u64) -> Advance {
        let timing = Timing { cron: "*/10 * * * * *".into(), timezone: "UTC".into(), missed, overlap };
        Due { timing, next_at: second(100), busy, waiting }.advance(second(now - grace), second(now)).unwrap()
    }

    fn to(ticks: &[u64], next_at: u64, waiting: bool) -> Advance {
        Advance { ticks: ticks.iter().copied().map(second).collect(), next_at: Some(second(next_at)), waiting }
    }

    const IDLE: (bool, bool) = (false, false);

    #[test]
    fn ticks_on_time_all_run_and_missed_ones_follow_the_policy() {
        let allow = |missed, now, grace| advance(missed, Overlap::Allow, IDLE, now, grace);
        assert_eq!(allow(Missed::Skip, 111, 15), to(&[100, 110], 120, false));
        assert_eq!(allow(Missed::Skip, 145, 1), to(&[], 150, false));
        assert_eq!(allow(Missed::Latest, 145, 1), to(&[140], 150, false));
        assert_eq!(allow(Missed::Latest, 140, 1), to(&[140], 150, false));
        assert_eq!(allow(Missed::All(2), 140, 1), to(&[120, 130, 140], 150, false));
        assert_eq!(allow(Missed::All(9), 125, 1), to(&[100, 110, 120], 130, false));
    }

    #[test]
    fn a_schedule_that_forbids_overlap_starts_at_most_one_run_and_none_while_busy() {
        assert_eq!(advance(Missed::All(9), Overlap::Skip, IDLE, 125, 1), to(&[120], 130, false));
        assert_eq!(advance(Missed::Latest, Overlap::Skip, (true, false), 100, 1), to(&[], 110, false));
        assert_eq!(advance(Missed::Skip, Overlap::Wait, (true, false), 100, 1), to(&[], 100, true));
        assert_eq!(advance(Missed::Skip, Overlap::Wait, (false, true), 125, 1), to(&[120], 130, false));
        assert_eq!(advance(Missed::All(2), Overlap::Wait, (false, true), 125, 1), to(&[110], 120, true));
    }

    #[test]
    fn the_longest_name_still_gives_each_tick_an_id_of_its_own() {
        let name = "é".repeat(127);
        let (first, next) = (run_id(&name, second(1)), run_id(&name, second(2)));
        assert!(first != next && first.len() <= MAX_NAME);
    }
}
