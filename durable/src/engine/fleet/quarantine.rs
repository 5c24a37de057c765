//! Finds the run that kills its executor.
//!
//! A run that was in memory at two deaths in a row without getting further is a *suspect*, and is not recovered with
//! the rest. Suspects go on *trial* a quarter at a time, the least suspected first; one that gets further makes room
//! for the next. Those on trial with the guilty one earn a further strike and are split again, until it dies alone.
//!
//! Executors may go on dying of something else. So suspects that have sat out more deaths than they were present at are
//! *overdue*: they go first, and wait for nobody.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::recovery::take_over;
use crate::engine::Core;
use crate::model::{Notice, Owner, RunKey, WarningKind};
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
    trials: Vec<Trial>,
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
    /// Its one run must have no company, since a death would be put down to it.
    is_alone: bool,
    began: Instant,
    probation: Duration,
}

impl Trial {
    /// Its runs that have yet to last. Time in which a run could start no step shows nothing.
    fn unproven(&self, core: &Core) -> impl Iterator<Item = RunKey> {
        let was_held_back = |key| core.residents.get(key).is_some_and(|run| run.was_held_back_within(self.probation));
        let is_young = self.began.elapsed() < self.probation;
        self.runs.iter().copied().filter(move |&key| is_young || was_held_back(key))
    }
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

    /// Ends the trials of the runs that have got further or lasted. Returns how many are still on trial.
    async fn acquit(&mut self, core: &Core) -> StoreResult<usize> {
        let all: Vec<RunKey> = self.trials.iter().flat_map(|trial| trial.runs.iter().copied()).collect();
        if all.is_empty() {
            self.trials.clear();
            return Ok(0);
        }
        let lasting: Vec<RunKey> = self.trials.iter().flat_map(|trial| trial.unproven(core)).collect();
        let undecided: HashSet<RunKey> = orphans::undecided(&core.db, &lasting).await?.into_iter().collect();
        let cleared: Vec<RunKey> = all.into_iter().filter(|run| !undecided.contains(run)).collect();
        if !cleared.is_empty() {
            orphans::acquit(&core.db, &cleared).await?;
        }
        self.trials.iter_mut().for_each(|trial| trial.runs.retain(|run| undecided.contains(run)));
        self.trials.retain(|trial| !trial.runs.is_empty());
        Ok(undecided.len())
    }

    /// Ends trials and begins them, if it is time to. Returns whether there is more to do soon.
    pub async fn tend(&mut self, core: &Arc<Core>, me: Owner, orphans: &Orphans) -> StoreResult<bool> {
        let on_trial = self.acquit(core).await?;
        let overdue = orphans.suspects.iter().find(|&(&strikes, cohort)| cohort.sat_out > i64::from(strikes) + 1);
        let Some((&strikes, &cohort)) = overdue.or(orphans.suspects.first_key_value()) else {
            if on_trial == 0 {
                *self = Self::default();
            }
            return Ok(on_trial > 0);
        };
        let may_join = self.round.as_ref().is_some_and(|round| round.strikes == strikes && on_trial < round.group)
            && self.trials.iter().all(|trial| !trial.is_alone);
        if on_trial > 0 && !may_join {
            return Ok(true);
        }
        let round = match self.round.take().filter(|round| round.strikes == strikes) {
            Some(round) => self.round.insert(round),
            None => self.round.insert(Round::open(core, strikes, cohort).await?),
        };
        let is_early = overdue.is_none() && Instant::now() < round.waits_until;
        if is_early && core.residents.all().iter().any(|run| run.facts.was_recovered) {
            return Ok(true);
        }
        let runs = (round.group - on_trial).min(cohort.runs);
        let company = on_trial + runs;
        let wanted = Wanted::Suspects { strikes, runs, company };
        let runs = take_over(core, me, wanted, &orphans.failed_trials).await?.into_iter().map(|(key, _)| key).collect();
        self.trials.push(Trial { runs, is_alone: company == 1, began: Instant::now(), probation: round.probation });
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
            // If every group held a guilty run, the cohort is no smaller than it was.
            group: runs.min(cohort.company).div_ceil(GROUPS),
            probation: cohort.lasted.mul_f64(1.5).clamp(PROBATION.0, doubled(PROBATION.1, strikes - 1)),
            waits_until: Instant::now() + consideration,
        })
    }
}
