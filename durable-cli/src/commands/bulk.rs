//! `durable bulk`

use std::time::Duration;

use clap::{Args, Subcommand};
use durable::__private::parse_rate;
use durable::{BulkAction, BulkProgress, Durable};

use crate::args::Database;
use crate::bulk::{self, confirm, counted};
use crate::error::{Error, Exit, Result};
use crate::filter::{Filters, Maybe};
use crate::output::{Output, progress};
use crate::text::{DIM, Line, NOTABLE, plain, styled};
use crate::time::local;

#[derive(Args)]
pub struct Bulk {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List the bulk actions that are going, and the latest; the default
    List,
    /// Retry the runs that have ended without success
    Retry(Change),
    /// Cancel the runs that have not ended
    Cancel(Change),
    /// Resume the runs that are paused or have crashed
    Resume(Change),
    /// End a bulk action; what it has done stands
    Stop {
        /// Its id
        id: String,
    },
}

#[derive(Args)]
struct Change {
    /// Take every run, in place of filters
    #[arg(long, conflicts_with = "filters", required_unless_present = "filters")]
    all: bool,
    /// The most runs in a period, such as 25/s or 600/5m
    #[arg(long, value_parser = parse_rate)]
    rate: Option<(u32, Duration)>,
    /// The action's id; if one has it, that one is taken up and no other is started
    #[arg(long)]
    id: Option<String>,
    /// Have retried runs continue under this app version instead of the original one; "" is unversioned
    #[arg(long)]
    to_version: Option<String>,
    #[command(flatten)]
    caution: bulk::Bulk,
    #[command(flatten)]
    filters: Filters,
}

impl Bulk {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let engine = database.connect().await?;
        match self.action.unwrap_or(Action::List) {
            Action::List => {
                let titles = ["ID", "ACTION", "STARTED", "BY", "PROGRESS"];
                out.list("bulk", &engine.bulks().await?, &titles, |bulk| {
                    let by = bulk.by.as_deref().unwrap_or("-");
                    vec![plain(&bulk.id), plain(bulk.action), plain(local(bulk.created_at)), plain(by), standing(bulk)]
                })
            }
            Action::Retry(change) => change.run(BulkAction::Retry, &engine, out).await,
            Action::Cancel(change) => change.run(BulkAction::Cancel, &engine, out).await,
            Action::Resume(change) => change.run(BulkAction::Resume, &engine, out).await,
            Action::Stop { id } => {
                let stopped = engine.stop_bulk(id).await?;
                out.either(&stopped, || [standing(&stopped)])
            }
        }
    }
}

impl Change {
    async fn run(self, action: BulkAction, engine: &Durable, out: &mut Output) -> Result {
        let bulk = (engine.bulk(action, self.filters.build()))
            .maybe(self.id, durable::Bulk::id)
            .maybe(self.to_version, durable::Bulk::app_version)
            .maybe(self.rate, |bulk, (runs, per)| bulk.rate(runs, per));
        if self.caution.dry_run || self.caution.asks() {
            let plan = bulk.dry_run().await?;
            let preview = counted(&format!("would {action}"), &plan.counts);
            if self.caution.dry_run {
                return out.either(&plan, || preview);
            } else if plan.matched > 0 {
                confirm(preview, out)?;
            }
        }
        let mut bulk = bulk.start().await?;
        out.note(styled(
            DIM,
            format!("if this is interrupted, an executor goes on; `durable bulk stop {}` ends it", bulk.id),
        ))?;
        let bar = progress("{human_pos} of {human_len} runs");
        bar.set_length(bulk.matched);
        while bulk.finished_at.is_none() {
            tokio::time::sleep(Duration::from_millis(200)).await;
            bulk = engine.bulk_progress(&bulk.id).await?;
            bar.set_position(bulk.done + bulk.passed_over + bulk.refused);
        }
        drop(bar);
        out.either(&bulk, || [standing(&bulk)])?;
        bulk.refusals.iter().try_for_each(|(_, why)| out.note(styled(NOTABLE, why)))?;
        match bulk.refused {
            0 => Ok(()),
            runs => Err(Error::new(Exit::Conflict, format!("{} could not be changed", bulk::runs(runs)))),
        }
    }
}

fn standing(BulkProgress { matched, done, passed_over, refused, stopped, finished_at, .. }: &BulkProgress) -> Line {
    let state = if *stopped { "stopped" } else { finished_at.map_or("going", |_| "finished") };
    plain(format!("{state}: {done} of {matched} done, {passed_over} passed over, {refused} refused"))
}
