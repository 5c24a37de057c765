//! `durable cancel`, `pause` and `resume`

use clap::Args;
use durable::{Durable, EngineError};
use futures_util::TryFutureExt;

use super::describe;
use crate::args::Database;
use crate::error::{Error, Result};
use crate::output::{Output, progress};
use crate::text::{self, DIM, plain, styled, table};

#[derive(Args)]
pub struct Ids {
    /// The runs' ids
    #[arg(required = true, value_name = "ID")]
    ids: Vec<String>,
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

impl Cancel {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let cancel = async |engine: &Durable, id: &str| {
            if self.force { engine.terminate(id).await } else { engine.cancel(id).await }
        };
        self.ids.each(database, out, cancel).await
    }
}

impl Resume {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let resume = async |engine: &Durable, id: &str| {
            if self.any_version { engine.resume_on_any_version(id).await } else { engine.resume(id).await }
        };
        self.ids.each(database, out, resume).await
    }
}

impl Ids {
    pub async fn pause(self, database: &Database, out: &mut Output) -> Result {
        self.each(database, out, async |engine, id| engine.pause(id).await).await
    }

    /// Does `action` to every run, whatever happens with the others, and prints where each then stands.
    async fn each(
        &self,
        database: &Database,
        out: &mut Output,
        action: impl AsyncFn(&Durable, &str) -> std::result::Result<(), EngineError>,
    ) -> Result {
        let engine = database.connect().await?;
        let (mut runs, mut errors) = (Vec::new(), Vec::new());
        for id in progress("{human_pos} runs done").wrap_iter(self.ids.iter()) {
            match action(&engine, id).and_then(|()| engine.summary(id)).await {
                Ok(run) => runs.push(run),
                Err(error) => errors.push(error),
            }
        }
        let row = |run: &durable::RunSummary| {
            let remark = text::clip(describe::remark(run).unwrap_or_default(), 70);
            vec![plain(&run.id), text::status(run.status), styled(DIM, remark)]
        };
        out.either(&serde_json::json!({"runs": runs}), || table(runs.iter().map(row).collect()))?;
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
