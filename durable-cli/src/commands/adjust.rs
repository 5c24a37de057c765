//! `durable adjust`

use std::time::Duration;

use clap::Args;
use durable::__private::parse_rate;
use durable::{Adjust as Change, Target};

use super::describe;
use crate::args::Database;
use crate::error::Result;
use crate::filter::Maybe;
use crate::output::Output;
use crate::text::plain;
use crate::time::local;

#[derive(Args)]
#[command(
    after_help = "A change outlasts restarts, until it is cleared. With no arguments, this lists those that stand."
)]
pub struct Adjust {
    /// What to change
    #[arg(value_parser = ["queue", "workflow", "tenant", "limit"], requires_all = ["name", "changes"])]
    kind: Option<String>,
    /// Its name
    name: Option<String>,
    #[command(flatten)]
    changes: Changes,
}

#[derive(Args)]
#[group(id = "changes", requires = "kind")]
struct Changes {
    /// Let nothing more of it begin; what has begun goes on
    #[arg(long, conflicts_with = "resume")]
    pause: bool,
    /// End its pause
    #[arg(long)]
    resume: bool,
    /// Go back to what the code declares
    #[arg(long)]
    clear: bool,
    /// The most at once, across the fleet
    #[arg(long, value_name = "N")]
    concurrency: Option<u32>,
    /// The most runs of a queue at once on one executor
    #[arg(long, value_name = "N")]
    executor_concurrency: Option<u32>,
    /// The most runs of a queue at once for each key
    #[arg(long, value_name = "N")]
    per_key: Option<u32>,
    /// The most starts of a queue or a limit in a period, such as 25/s or 600/5m
    #[arg(long, value_parser = parse_rate)]
    rate: Option<(u32, Duration)>,
}

impl Adjust {
    pub async fn run(self, database: &Database, out: &mut Output) -> Result {
        let (engine, changes) = (database.connect().await?, self.changes);
        if let Some((kind, name)) = self.kind.zip(self.name) {
            let switches = [
                (changes.clear, Change::clear as fn(Change) -> Change),
                (changes.pause, Change::pause),
                (changes.resume, Change::resume),
            ];
            (engine.adjust(Target::new(&kind, name)?))
                .maybe(switches, |change, (is_on, set)| if is_on { set(change) } else { change })
                .maybe(changes.concurrency, Change::concurrency)
                .maybe(changes.executor_concurrency, Change::executor_concurrency)
                .maybe(changes.per_key, Change::per_key)
                .maybe(changes.rate, |change, (starts, per)| change.rate(starts, per))
                .await?;
        }
        out.list("adjustments", &engine.adjustments().await?, &["KIND", "NAME", "SET TO", "AT", "BY"], |set| {
            let counts = [set.concurrency, set.executor_concurrency, set.per_key];
            let words = describe::limits(set.paused, counts, set.rate_starts.zip(set.rate_period)).join(", ");
            [set.target.kind(), set.target.name(), &words, &local(set.at), set.by.as_deref().unwrap_or("-")]
                .map(plain)
                .into()
        })
    }
}
