//! `durable cancel`, `pause` and `resume`

use clap::Args;
use durable::{Durable, EngineError, RunSummary, Status};
use futures_util::TryFutureExt;

use super::describe;
use crate::args::Database;
use crate::bulk::{self, Bulk};
use crate::error::{Error, Result};
use crate::output::{Output, progress};
use crate::text::{self, DIM, Line, plain, styled, table};

#[derive(Args)]
pub struct Ids {
    /// The runs' ids
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    bulk: Bulk,
}

#[derive(Args)]
pub struct Cancel {
    #[command(flatten)]
    ids: Ids,
    /// Run no compensations, and so need no executor
    #[arg(long)]
    force: bool,
}

#[derive(Args)]
pub struct Resume {
    #[command(flatten)]
    ids: Ids,
    /// Let an executor of any app version take the runs
    #[arg(long)]
    any_version: bool,
}

/// What to call a change, and the statuses of the runs that it has an effect on.
struct Change {
    would: &'static str,
    did: &'static str,
    affects: fn(Status) -> bool,
}

const CANCEL: Change = Change { would: "would cancel", did: "cancelled", affects: |status| !status.is_finished() };
const PAUSE: Change =
    Change { would: "would pause", did: "paused", affects: |status| !status.is_finished() && status != Status::Paused };
const RESUME: Change = Change {
    would: "would resume",
    did: "resumed",
    affects: |status| !status.is_finished() || matches!(status, Status::Crashed | Status::MaxRecoveryAttemptsExceeded),
};

impl Change {
    /// Counts by the status that `runs` have before the change.
    fn counted(&self, verb: &str, runs: &[RunSummary]) -> Vec<Line> {
        let (affected, others): (Vec<Status>, _) = runs.iter().map(|run| run.status).partition(|&s| (self.affects)(s));
        let mut lines = bulk::counted(verb, &bulk::count(affected));
        if !others.is_empty() {
            lines.extend(bulk::counted("no effect on", &bulk::count(others)));
        }
        lines
    }
}

impl Cancel {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let cancel = async |engine: &Durable, id: &str| {
            if self.force { engine.terminate(id).await } else { engine.cancel(id).await }
        };
        self.ids.each(CANCEL, database, out, cancel).await
    }
}

impl Resume {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let resume = async |engine: &Durable, id: &str| {
            if self.any_version { engine.resume_on_any_version(id).await } else { engine.resume(id).await }
        };
        self.ids.each(RESUME, database, out, resume).await
    }
}

impl Ids {
    pub async fn pause(self, database: &Database, out: &mut Output) -> Result {
        self.each(PAUSE, database, out, async |engine, id| engine.pause(id).await).await
    }

    /// Does `action` to every run, whatever happens with the others, and prints where each then stands.
    async fn each(
        &self,
        change: Change,
        database: &Database,
        out: &mut Output,
        action: impl AsyncFn(&Durable, &str) -> std::result::Result<(), EngineError>,
    ) -> Result {
        let engine = database.connect().await?;
        let (mut runs, mut errors) = (Vec::new(), Vec::new());
        for id in &self.ids {
            match engine.summary(id).await {
                Ok(run) => runs.push(run),
                Err(error) => errors.push(error),
            }
        }
        if self.bulk.asks() && runs.len() > 1 {
            bulk::confirm(change.counted(change.would, &runs), out)?;
        }
        let mut before = runs.clone();
        if !self.bulk.dry_run {
            before.clear();
            for run in progress("{human_pos} runs done").wrap_iter(std::mem::take(&mut runs).into_iter()) {
                match action(&engine, &run.id).and_then(|()| engine.summary(&run.id)).await {
                    Ok(after) => {
                        runs.push(after);
                        before.push(run);
                    }
                    Err(error) => errors.push(error),
                }
            }
        }
        let row = |run: &RunSummary| {
            let remark = text::clip(describe::remark(run).unwrap_or_default(), 70);
            vec![plain(&run.id), text::status(run.status), styled(DIM, remark)]
        };
        out.either(&serde_json::json!({"runs": runs}), || table(runs.iter().map(row).collect()))?;
        if self.bulk.dry_run || self.ids.len() > 1 {
            let verb = if self.bulk.dry_run { change.would } else { change.did };
            change.counted(verb, &before).into_iter().try_for_each(|line| out.note(line))?;
        }
        fail_with(errors, out)
    }
}

/// Reports all of `errors`; the last gives the exit code.
pub fn fail_with(mut errors: Vec<EngineError>, out: &mut Output) -> Result {
    let Some(last) = errors.pop() else { return Ok(()) };
    out.flush()?;
    errors.into_iter().for_each(|error| out.complain(&error.into()));
    Err(Error::from(last))
}
