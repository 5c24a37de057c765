//! One module for each command, or for a few that are alike.

pub mod adjust;
pub mod bulk;
pub mod control;
mod describe;
pub mod export;
pub mod list;
pub mod messages;
pub mod migrate;
pub mod overview;
mod plan;
pub mod prune;
pub mod published;
pub mod rerun;
pub mod retry;
pub mod schedules;
pub mod serve;
pub mod show;
pub mod start;
mod tree;

use clap::CommandFactory;

use crate::args::{Cli, Command, Database};
use crate::error::Result;
use crate::output::Output;

pub async fn run(command: Command, database: &Database, out: &mut Output) -> Result {
    match command {
        Command::List(list) => list.run(database, out).await,
        Command::Show(show) => show.run(database, out).await,
        Command::Counts => overview::counts(database, out).await,
        Command::Failures(failures) => failures.run(database, out).await,
        Command::Activity(activity) => activity.run(database, out).await,
        Command::Queues => overview::queues(database, out).await,
        Command::Limits => overview::limits(database, out).await,
        Command::Executors => overview::executors(database, out).await,
        Command::Bulk(bulk) => bulk.run(database, out).await,
        Command::Adjust(adjust) => adjust.run(database, out).await,
        Command::Start(start) => start.run(database, out).await,
        Command::Cancel(cancel) => cancel.run(database, out).await,
        Command::Pause(ids) => ids.pause(database, out).await,
        Command::Resume(resume) => resume.run(database, out).await,
        Command::Retry(retry) => retry.run(database, out).await,
        Command::Rerun(rerun) => rerun.run(database, out).await,
        Command::Send(send) => send.run(database, out).await,
        Command::Emit(emit) => emit.run(database, out).await,
        Command::Published(published) => published.run(database, out).await,
        Command::Follow(follow) => follow.run(database, out).await,
        Command::Export(export) => export.run(database, out).await,
        Command::Schedules(schedules) => schedules.run(database, out).await,
        Command::Migrate(migrate) => migrate.run(database, out).await,
        Command::Prune(prune) => prune.run(database, out).await,
        Command::Serve(serve) => serve.run(database, out).await,
        Command::Completions { shell } => {
            // The generator panics if it cannot write, so it does not get the real output.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "durable", &mut script);
            out.verbatim(&String::from_utf8_lossy(&script))
        }
    }
}
