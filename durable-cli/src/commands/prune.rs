//! `durable prune`

use std::time::Duration;

use clap::Args;
use durable::{Retention, Status};

use super::describe::runs;
use crate::args::Database;
use crate::error::Result;
use crate::filter::{self, Maybe};
use crate::output::{Output, progress};
use crate::text::plain;
use crate::time::parse_duration;

#[derive(Args)]
pub struct Prune {
    /// Delete the runs that ended longer ago than this, such as 30d, unless another run needs them
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    older_than: Duration,
    /// Only those in these statuses; without it, all but CRASHED
    #[arg(long, value_delimiter = ',', ignore_case = true, value_parser = filter::status())]
    status: Vec<Status>,
    /// Only count them
    #[arg(long)]
    dry_run: bool,
}

impl Prune {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let policy = match &self.status[..] {
            [] => Retention::default().older_than(self.older_than),
            some => Retention::default().maybe(some, |policy, &status| policy.status(status, self.older_than)),
        };
        let (engine, pruned) = (database.connect().await?, progress("{human_pos} runs so far"));
        let prune = engine.prune(policy).on_progress(move |report| pruned.set_position(report.runs));
        let report = if self.dry_run { prune.dry_run() } else { prune }.await?;
        out.either(&report, || {
            let verb = if self.dry_run { "would delete" } else { "deleted" };
            let by_status = report.by_status.iter().map(|(status, count)| format!("  {count} {status}"));
            let kept = (report.kept > 0).then(|| format!("kept {} that other runs need", runs(report.kept)));
            [format!("{verb} {}", runs(report.runs))].into_iter().chain(by_status).chain(kept).map(plain)
        })
    }
}
