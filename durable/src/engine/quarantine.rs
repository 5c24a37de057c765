//! Finds the run that kills its executor.
//!
//! A run that was in memory at two deaths in a row without getting further is a *suspect*, and is not recovered with
//! the rest. Suspects go on *trial* a group at a time, the least suspected first. The group of the guilty one earns a
//! further strike and is split again, until that run dies alone.
//!
//! Executors may go on dying of something else. So suspects that have sat out more deaths than they were present at are
//! *overdue*: they go first, and wait for nobody.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Core;
use super::recovery::take_over;
use crate::model::{Incarnation, Notice, RunKey, WarningKind};
use crate::store::orphans::{self, Cohort, Orphans, Wanted};
use crate::store::{StoreResult, warnings};

/// Into how many groups the suspects with equal strikes are split.
const GROUPS: usize = 4;

/// The least time that a group must survive without getting further, and the most at its first trial.
const PROBATION: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(60));

/// How long a second trial waits for the survivors of earlier deaths to leave, and the most that a later one does.
const CONSIDERATION: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(600));

#[derive(Default)]
pub(super) struct Quarantine {
    round: Option<Round>,
    trial: Option<Trial>,
    named: HashSet<RunKey>,
}

/// The trials of the suspects with equal strikes.
struct Round {
    strikes: i32,
    group: usize,
    probation: Duration,
    waits_until: Instant,
}

struct Trial {
    runs: Vec<RunKey>,
    ends: Instant,
}

fn doubled(span: Duration, times: i32) -> Duration {
    (span * (1 << times.clamp(0, 10))).min(CONSIDERATION.1)
}

impl Quarantine {
    /// Names the runs that were alone on trial when their executors died.
    pub async fn accuse(&mut self, core: &Core, orphans: &Orphans) -> StoreResult<()> {
        for (key, id) in orphans.failed_trials.iter().filter_map(|trial| trial.alone.as_ref()) {
            if self.named.insert(*key) {
                let message = "it is the suspect: it was the only run on trial when its executor died again";
                warnings::add(&core.db, *key, &Notice::new(WarningKind::Suspect, "alone", message)).await?;
                tracing::error!(id, "a run seems to kill its executor; {message}");
            }
        }
        Ok(())
    }

    /// Ends a trial or begins one, if it is time to. Returns whether there is more to do soon.
    pub async fn tend(&mut self, core: &Arc<Core>, me: Incarnation, orphans: &Orphans) -> StoreResult<bool> {
        if let Some(Trial { runs, ends }) = &self.trial {
            if Instant::now() < *ends && orphans::is_undecided(&core.db, runs).await? {
                return Ok(true);
            }
            orphans::acquit(&core.db, runs).await?;
            self.trial = None;
        }
        let overdue = orphans.suspects.iter().find(|&(&strikes, cohort)| cohort.sat_out > i64::from(strikes) + 1);
        let Some((&strikes, &cohort)) = overdue.or(orphans.suspects.first_key_value()) else {
            *self = Self::default();
            return Ok(false);
        };
        let round = match self.round.take().filter(|round| round.strikes == strikes) {
            Some(round) => self.round.insert(round),
            None => self.round.insert(Round::open(core, strikes, cohort).await?),
        };
        let is_early = overdue.is_none() && Instant::now() < round.waits_until;
        if is_early && core.residents.all().iter().any(|run| run.facts.was_recovered) {
            return Ok(true);
        }
        let wanted = Wanted::Suspects { strikes, runs: round.group.min(cohort.runs) };
        let runs = take_over(core, me, wanted, &orphans.failed_trials).await?.into_iter().map(|(key, _)| key).collect();
        self.trial = Some(Trial { runs, ends: Instant::now() + round.probation });
        Ok(true)
    }
}

impl Round {
    async fn open(core: &Core, strikes: i32, cohort: Cohort) -> StoreResult<Self> {
        let message = "it was in memory at two deaths of executors in a row without getting further, so it is a suspect, \
                       and is recovered in its turn with ever fewer others";
        let mut ids =
            orphans::warn_suspects(&core.db, strikes, &Notice::new(WarningKind::Suspect, "", message)).await?;
        ids.truncate(10);
        let (deaths, runs) = (strikes + 1, cohort.runs);
        tracing::warn!(runs, deaths, new = ?ids, "some runs are suspected of killing executors, and are recovered in turns");
        let consideration = if strikes > 1 { doubled(CONSIDERATION.0, strikes - 2) } else { Duration::ZERO };
        Ok(Self {
            strikes,
            group: runs.div_ceil(GROUPS),
            probation: cohort.lasted.mul_f64(1.5).clamp(PROBATION.0, doubled(PROBATION.1, strikes - 1)),
            waits_until: Instant::now() + consideration,
        })
    }
}
