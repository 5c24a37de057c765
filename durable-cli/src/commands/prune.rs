//! `durable prune`

use std::time::Duration;

use clap::Args;
use durable::{PruneReport, Retention, Status};

use crate::args::Database;
use crate::bulk::{self, Bulk};
use crate::error::Result;
use crate::filter::{self, Maybe};
use crate::output::{Output, progress};
use crate::text::{Line, plain};
use crate::time::parse_duration;

#[derive(Args)]
pub struct Prune {
    /// Delete the runs that ended longer ago than this, such as 30d, unless another run needs them
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    older_than: Duration,
    /// Only those in these statuses; without it, all but CRASHED
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = filter::status())]
    status: Vec<Status>,
    #[command(flatten)]
    bulk: Bulk,
}

impl Prune {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let policy = match &self.status[..] {
            [] => Retention::default().older_than(self.older_than),
            some => Retention::default().maybe(some, |policy, &status| policy.status(status, self.older_than)),
        };
        let engine = database.connect().await?;
        let pass = |dry_run: bool| {
            let pruned = progress("{human_pos} runs so far");
            let prune = engine.prune(policy.clone()).on_progress(move |report| pruned.set_position(report.runs));
            if dry_run { prune.dry_run() } else { prune }
        };
        if self.bulk.asks() {
            let preview = pass(true).await?;
            if preview.runs > 0 {
                bulk::confirm(lines("would delete", &preview), out)?;
            }
        }
        let report = pass(self.bulk.dry_run).await?;
        out.either(&report, || lines(if self.bulk.dry_run { "would delete" } else { "deleted" }, &report))
    }
}

fn lines(verb: &str, report: &PruneReport) -> Vec<Line> {
    let mut lines = bulk::counted(verb, &report.by_status);
    lines.extend((report.kept > 0).then(|| plain(format!("kept {} that other runs need", bulk::runs(report.kept)))));
    lines
}
