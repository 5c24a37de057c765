//! `durable retry`

use clap::Args;
use durable::{Durable, RetryAll, RetryReport, Status};
use serde_json::{Value, json};

use super::control::fail_with;
use super::plan;
use crate::args::Database;
use crate::bulk::{self, Bulk};
use crate::error::{Error, Exit, Result};
use crate::filter::{Filters, Maybe};
use crate::output::{Output, progress};
use crate::text::{DIM, Line, NOTABLE, plain, styled};

/// How many runs of a sort are named to a person.
const NAMED: usize = 20;

#[derive(Args)]
#[command(after_help = plan::STEP_HELP)]
pub struct Retry {
    /// The runs' ids; or give filters, or --all
    #[arg(value_name = "ID", required_unless_present_any = ["filters", "all"], conflicts_with_all = ["filters", "all"])]
    ids: Vec<String>,
    /// Retry every run that has ended without success
    #[arg(long, conflicts_with = "filters")]
    all: bool,
    /// Continue under this app version instead of the original one; "" is unversioned
    #[arg(long, value_name = "VERSION")]
    to_version: Option<String>,
    #[command(flatten)]
    bulk: Bulk,
    #[command(flatten)]
    repair: Repair,
    #[command(flatten)]
    filters: Filters,
}

#[derive(Args)]
#[group(id = "repair", conflicts_with_all = ["filters", "all"])]
#[command(next_help_heading = "Repair")]
struct Repair {
    /// Only print what one run would keep, what would run again, and why
    #[arg(long)]
    plan: bool,
    /// Take the JSON, @FILE or - as this step's output, where it failed or has yet to run
    #[arg(long, value_name = "STEP=JSON", value_parser = plan::parse_pin)]
    pin: Vec<(String, String)>,
    /// Disable this step, which returns ()
    #[arg(long, value_name = "STEP")]
    skip: Vec<String>,
    /// Also make this failed call again, though its error counts as handled
    #[arg(long, value_name = "STEP")]
    again: Vec<String>,
    /// The call that the run has paused before is candidate N
    #[arg(long, value_name = "STEP=N", value_parser = parse_candidate)]
    same_as: Vec<(String, u32)>,
    /// The call that the run has paused before is none of the candidates
    #[arg(long, value_name = "STEP")]
    as_new: Vec<String>,
    /// Recognize the calls of this step by their arguments, in whatever order they come
    #[arg(long, value_name = "NAME")]
    by_arguments: Vec<String>,
}

fn parse_candidate(text: &str) -> std::result::Result<(String, u32), &'static str> {
    let parsed = text.rsplit_once('=').and_then(|(step, nth)| Some((step.to_owned(), nth.parse().ok()?)));
    parsed.ok_or("give STEP=N, such as /pay#2=1")
}

/// All that is the same for each run.
struct Orders {
    engine: Durable,
    version: Option<String>,
    repair: Repair,
    pins: Vec<(String, Value)>,
    by_filter: bool,
}

impl Retry {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let Self { ids, to_version: version, bulk, repair, filters, all: _ } = self;
        if repair.plan && ids.len() > 1 {
            return Err(Error::new(Exit::Usage, "--plan takes one run; for several, use --dry-run"));
        }
        let (pins, by_filter) = (plan::read_pins(&repair.pin)?, ids.is_empty());
        let orders = Orders { engine: database.connect().await?, version, repair, pins, by_filter };
        if orders.repair.plan {
            let plan = orders.retry(&ids[0]).plan().await?;
            return out.either(&plan, || plan::lines(&plan));
        }
        let asks = bulk.asks() && ids.len() != 1;
        let mut report = if by_filter {
            let _retrying = progress("retrying");
            let all = orders.engine.retry_all(filters.build()).maybe(&orders.version, RetryAll::app_version);
            if asks || bulk.dry_run { all.dry_run() } else { all }.await?
        } else {
            orders.each(ids, asks || bulk.dry_run).await
        };
        if asks && !report.retried.is_empty() {
            bulk::confirm(summary("would retry", &report), out)?;
            // Only those that the person has agreed to, whatever has failed since.
            let preview = std::mem::take(&mut report);
            report = orders.each(preview.retried, false).await;
            report.superseded = preview.superseded;
            report.refused.extend(preview.refused);
        }
        out.either(&as_json(&report, bulk.dry_run), || report.retried.iter().map(plain))?;
        let verb = if bulk.dry_run { "would retry" } else { "retried" };
        summary(verb, &report).into_iter().try_for_each(|line| out.note(line))?;
        fail_with(report.refused.into_iter().map(|(_, error)| error).collect(), out)
    }
}

impl Orders {
    fn retry(&self, id: &str) -> durable::Retry {
        let retry = (self.engine.retry(id))
            .maybe(&self.version, durable::Retry::app_version)
            .maybe(&self.repair.again, |retry, step| retry.again(&**step))
            .maybe(&self.pins, |retry, (step, value)| retry.pin(&**step, value))
            .maybe(&self.repair.skip, |retry, step| retry.skip(&**step))
            .maybe(&self.repair.same_as, |retry, (step, nth)| retry.same_as(&**step, *nth))
            .maybe(&self.repair.as_new, |retry, step| retry.as_new(&**step))
            .maybe(&self.repair.by_arguments, durable::Retry::by_arguments);
        if self.by_filter { retry.unless_superseded() } else { retry }
    }

    async fn each(&self, ids: Vec<String>, dry_run: bool) -> RetryReport {
        let mut report = RetryReport::default();
        for id in progress("{human_pos} runs done").wrap_iter(ids.into_iter()) {
            let retried = async {
                let status = self.engine.status(&id).await?;
                if dry_run { self.retry(&id).plan().await.map(drop) } else { self.retry(&id).await }.map(|()| status)
            };
            match retried.await {
                Ok(status) => {
                    *report.counts.entry(status).or_default() += 1;
                    report.cancelled.extend((status == Status::Cancelled).then(|| id.clone()));
                    report.retried.push(id);
                }
                Err(error) => report.refused.push((id, error)),
            }
        }
        report
    }
}

/// A retry that met nothing special has only `retried` and `refused`, which scripts compare whole.
fn as_json(report: &RetryReport, dry_run: bool) -> Value {
    let mut json = json!({"retried": report.retried, "refused": report.refused});
    if dry_run || !report.superseded.is_empty() || !report.cancelled.is_empty() {
        json["counts"] = json!(report.counts);
        json["cancelled"] = json!(report.cancelled);
        json["superseded"] = json!(report.superseded);
    }
    json
}

fn summary(verb: &str, report: &RetryReport) -> Vec<Line> {
    let mut lines = bulk::counted(verb, &report.counts);
    let mut name = |title: &str, runs: Vec<String>| {
        lines.extend((!runs.is_empty()).then(|| styled(NOTABLE, title)));
        lines.extend(runs.iter().take(NAMED).map(|run| plain(format!("  {run}"))));
        let more = runs.len().saturating_sub(NAMED);
        lines.extend((more > 0).then(|| styled(DIM, format!("  and {more} more, which --json lists"))));
    };
    name("of those, somebody had cancelled:", report.cancelled.clone());
    let superseded = report.superseded.iter().map(|(id, other)| format!("{id}, by {other}"));
    name("passed over as superseded:", superseded.collect());
    lines
}
