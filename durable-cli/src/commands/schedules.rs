//! `durable schedules`

use std::time::SystemTime;

use clap::{Args, Subcommand};
use durable::{Overlap, Schedule, ScheduleInfo};
use serde_json::json;

use super::start::started;
use crate::args::Database;
use crate::error::Result;
use crate::filter::Maybe;
use crate::input;
use crate::output::Output;
use crate::text::{DIM, Line, NOTABLE, heading, plain, styled, table};
use crate::time::{local, parse_time};

#[derive(Args)]
pub struct Schedules {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(Subcommand)]
enum Action {
    /// List the schedules; the default
    List,
    /// Store a schedule, or replace the one with its name
    Create(Create),
    /// Start no more runs until the schedule is resumed
    Pause(Name),
    /// Go on from the next tick
    Resume(Name),
    /// Start a run now
    Trigger(Name),
    /// Start a run for each past tick in a range that has none
    Backfill(Backfill),
    /// Delete a schedule; its runs go on
    Delete(Name),
}

#[derive(Args)]
struct Name {
    /// The schedule's name
    name: String,
}

#[derive(Args)]
struct Backfill {
    /// The schedule's name
    name: String,
    /// The start of the range: 3d, 2030-01-31 (local) or 2030-01-31T09:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    from: SystemTime,
    /// Its end, which is included
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "0s")]
    until: SystemTime,
}

#[derive(Args)]
struct Create {
    /// The schedule's name
    name: String,
    /// Five fields, or six with the seconds first, in quotes
    cron: String,
    /// The workflow's full name
    workflow: String,
    /// A JSON object of arguments by name, @FILE or -
    #[arg(default_value = "{}")]
    input: String,
    /// The IANA time zone of the cron expression; UTC without it
    #[arg(long, value_name = "ZONE")]
    timezone: Option<String>,
    /// What a tick does if the previous run has not ended: allow, skip or wait
    #[arg(long, value_name = "POLICY")]
    overlap: Option<Overlap>,
    /// Put each run in this queue
    #[arg(long)]
    queue: Option<String>,
    /// Count each run against this tenant's limit
    #[arg(long)]
    tenant: Option<String>,
}

impl Schedules {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let engine = database.connect().await?;
        let name = match self.action.unwrap_or(Action::List) {
            Action::List => {
                let schedules = engine.schedules().await?;
                out.either(&json!({"schedules": schedules}), || rows(&schedules))?;
                return if schedules.is_empty() { out.note(styled(DIM, "there are no schedules")) } else { Ok(()) };
            }
            Action::Delete(Name { name }) => {
                engine.delete_schedule(&name).await?;
                return out.either(&json!({"deleted": name}), || [plain(format!("deleted {name}"))]);
            }
            Action::Trigger(Name { name }) => {
                return started(&engine, &engine.trigger_schedule(name).await?, None, out).await;
            }
            Action::Backfill(Backfill { name, from, until }) => {
                let ids = engine.backfill_schedule(name, from, until).await?;
                out.either(&json!({"ids": ids}), || ids.iter().map(plain))?;
                return out.note(plain(format!("started {}", crate::bulk::runs(ids.len() as u64))));
            }
            Action::Pause(Name { name }) => engine.pause_schedule(&name).await.map(|()| name)?,
            Action::Resume(Name { name }) => engine.resume_schedule(&name).await.map(|()| name)?,
            Action::Create(Create { name, cron, workflow, input, timezone, overlap, queue, tenant }) => {
                let schedule = Schedule::by_name(&name, cron, workflow, &input::json("the input", &input)?)
                    .maybe(timezone, Schedule::timezone)
                    .maybe(overlap, Schedule::overlap)
                    .maybe(queue, Schedule::queue)
                    .maybe(tenant, Schedule::tenant);
                engine.create_schedule(schedule).await.map(|()| name)?
            }
        };
        let schedule = engine.schedule(name).await?;
        out.either(&schedule, || rows(std::slice::from_ref(&schedule)))
    }
}

fn rows(schedules: &[ScheduleInfo]) -> Vec<Line> {
    let row = |schedule: &ScheduleInfo| {
        let next = match schedule.next_at {
            _ if schedule.paused => styled(NOTABLE, "paused"),
            _ if schedule.dormant => styled(NOTABLE, "dormant"),
            _ if schedule.held_by.is_some() => styled(NOTABLE, "held by its last run"),
            next => plain(next.map_or_else(|| "never".into(), local)),
        };
        let last = plain(schedule.last_run.as_deref().unwrap_or("-"));
        vec![
            plain(&schedule.name),
            plain(&schedule.cron),
            plain(&schedule.timezone),
            plain(&schedule.workflow),
            next,
            last,
        ]
    };
    let titles = schedules.first().map(|_| heading(&["NAME", "CRON", "ZONE", "WORKFLOW", "NEXT", "LAST RUN"]));
    table(titles.into_iter().chain(schedules.iter().map(row)).collect())
}
