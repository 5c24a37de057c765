//! `durable counts`, `failures`, `activity`, `queues`, `limits` and `executors`

use std::time::{Duration, SystemTime};

use clap::Args;

use super::describe;
use crate::args::Database;
use crate::error::Result;
use crate::output::Output;
use crate::text::{self, BAD, GOOD, clip, plain, styled};
use crate::time::{local, parse_duration, parse_time, short};

fn at_least(count: u64, more: bool) -> text::Line {
    plain(format!("{count}{}", if more { "+" } else { "" }))
}

pub async fn counts(database: &Database, out: &mut Output) -> Result {
    let counts = database.connect().await?.counts().await?;
    out.list("counts", &counts, &["STATUS", "RUNS"], |count| {
        vec![text::status(count.status), at_least(count.runs, count.more)]
    })
}

#[derive(Args)]
#[command(after_help = "Other commands take a group as --failure-group ID.")]
pub struct Failures {
    /// Only those that ended since then: 2h, 2030-01-31 (local) or 2030-01-31T09:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<SystemTime>,
}

impl Failures {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let groups = database.connect().await?.failures(self.since).await?;
        out.list("failures", &groups, &["GROUP", "RUNS", "WORKFLOW", "STEP", "LAST", "ERROR"], |group| {
            let step = group.step.as_deref().unwrap_or("-");
            let error = styled(BAD, clip(&group.kind, 70));
            vec![
                plain(&group.id),
                plain(group.runs),
                plain(&group.workflow),
                plain(step),
                plain(local(group.last_at)),
                error,
            ]
        })
    }
}

#[derive(Args)]
pub struct Activity {
    /// How far to look back
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "1h")]
    span: Duration,
}

impl Activity {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let periods = database.connect().await?.activity(self.span).await?;
        out.list("periods", &periods, &["FROM", "STARTED", "SUCCEEDED", "FAILED", "MEDIAN", "P95"], |period| {
            let counts = [period.started, period.succeeded, period.failed].map(|count| at_least(count, period.more));
            let times = [period.median, period.p95].map(|time| plain(time.map_or("-".into(), short)));
            [plain(local(period.from))].into_iter().chain(counts).chain(times).collect()
        })
    }
}

pub async fn queues(database: &Database, out: &mut Output) -> Result {
    let queues = database.connect().await?.queues().await?;
    out.list("queues", &queues, &["NAME", "READY", "RUNNING", "DELAYED", "WAITING", "BEHIND KEYS", "LIMITS"], |queue| {
        let counts = [queue.concurrency, queue.executor_concurrency, queue.per_key];
        let mut limits = describe::limits(queue.paused, counts, queue.rate_starts.zip(queue.rate_period));
        let traits = [(queue.strict, "strict"), (queue.fair, "fair"), (queue.adjusted, "adjusted")];
        limits.extend(traits.into_iter().filter(|(has, _)| *has).map(|(_, word)| word.to_owned()));
        limits.extend(queue.held_by.iter().map(|id| format!("held by {id}")));
        let depths = [queue.ready, queue.running, queue.delayed, queue.waiting, queue.behind_keys].map(plain);
        [plain(&queue.name)].into_iter().chain(depths).chain([plain(limits.join(", "))]).collect()
    })
}

pub async fn limits(database: &Database, out: &mut Output) -> Result {
    let limits = database.connect().await?.limits().await?;
    out.list("limits", &limits, &["NAME", "RUNNING", "WAITING", "LIMITS"], |limit| {
        let mut words =
            describe::limits(limit.paused, [limit.concurrency, None, None], limit.rate_starts.zip(limit.rate_period));
        words.extend(limit.adjusted.then(|| "adjusted".into()));
        vec![plain(&limit.name), plain(limit.running), plain(limit.waiting), plain(words.join(", "))]
    })
}

pub async fn executors(database: &Database, out: &mut Output) -> Result {
    let executors = database.connect().await?.executors().await?;
    out.list("executors", &executors, &["ID", "STATE", "VERSION", "RUNNING", "LAUNCHED", "HEARTBEAT"], |executor| {
        vec![
            plain(&executor.id),
            if executor.alive { styled(GOOD, "alive") } else { styled(BAD, "silent") },
            plain(executor.app_version.as_deref().unwrap_or("-")),
            plain(executor.running),
            plain(local(executor.started_at)),
            plain(local(executor.heartbeat_at)),
        ]
    })
}
