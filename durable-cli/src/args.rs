//! The commands, and the options that all of them share.

use std::path::PathBuf;
use std::sync::OnceLock;

use clap::{Args, Parser, Subcommand};
use durable::{Builder, Durable, Keys};

use crate::commands::{
    adjust, bulk, control, export, list, messages, migrate, overview, prune, published, rerun, retry, schedules, serve,
    show, start,
};
use crate::error::{Error, Exit, Result};

const AFTER_HELP: &str = "\
A JSON argument is the text itself, @FILE, or - for standard input.

Exit codes:
  0  done
  1  the database, the schema or a file is at fault
  2  the arguments or their JSON are wrong
  3  there is no such run, step or schedule
  4  the run's state does not allow it
  5  the run that was waited for did not succeed
  6  the question was not answered with yes";

/// Look at and mend the runs of durable-pg workflows.
#[derive(Parser)]
#[command(name = "durable", version, after_help = AFTER_HELP, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub database: Database,
    /// Print JSON, for scripts
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Database {
    /// The Postgres URL or key=value string
    #[arg(long, global = true, env = "DATABASE_URL", hide_env_values = true, value_name = "URL")]
    database_url: Option<String>,
    /// The Postgres schema that holds the engine's tables
    #[arg(long, global = true, env = "DURABLE_SCHEMA", hide_env_values = true, default_value = "durable")]
    pub schema: String,
    /// A file of `id:base64` keys for what is encrypted [default: the list in DURABLE_KEYS, if set]
    #[arg(long, global = true, value_name = "FILE")]
    keys_file: Option<PathBuf>,
    /// Your name, for the runs' histories [default: that of the system's user]
    #[arg(long, global = true, env = "DURABLE_OPERATOR", hide_env_values = true, value_name = "NAME")]
    operator: Option<String>,
    #[arg(skip)]
    engine: OnceLock<Durable>,
}

#[derive(Subcommand)]
pub enum Command {
    /// List runs, newest first
    List(list::List),
    /// Show a run and the tree of its steps
    Show(show::Show),
    /// Count the runs in each status
    Counts,
    /// Group the failed runs by workflow, step and kind of error
    Failures(overview::Failures),
    /// Count starts, successes and failures over time
    Activity(overview::Activity),
    /// List the queues, with their depths and limits
    Queues,
    /// List the limits on steps
    Limits,
    /// List the executors
    Executors,
    /// Start a workflow by name
    Start(start::Start),
    /// Cancel runs and their children
    Cancel(control::Cancel),
    /// Hold runs until they are resumed
    Pause(control::Ids),
    /// Continue paused or crashed runs
    Resume(control::Resume),
    /// Continue runs that ended without success, keeping the steps that succeeded
    Retry(retry::Retry),
    /// Retry, cancel or resume all runs that match, in a way that outlasts this command
    Bulk(bulk::Bulk),
    /// Pause a queue, workflow, tenant or limit, or change its limits; or list such changes
    Adjust(adjust::Adjust),
    /// Make a new run from an old one, repeating only what a change touches
    Rerun(rerun::Rerun),
    /// Send a message to a run
    Send(messages::Send),
    /// Give an event to every run that waits for it
    Emit(messages::Emit),
    /// List what a run has published, or print one value
    Published(published::Published),
    /// Print a run's stream as it grows
    Follow(published::Follow),
    /// Print whole histories as JSON, one a line
    Export(export::Export),
    /// List, create, pause, resume, trigger, backfill or delete schedules
    Schedules(schedules::Schedules),
    /// Create or upgrade the schema, or print the SQL for it
    Migrate(migrate::Migrate),
    /// Delete runs that ended long ago
    Prune(prune::Prune),
    /// Serve the dashboard and the HTTP API
    Serve(serve::Serve),
    /// Print the completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Database {
    pub fn builder(&self) -> Result<Builder> {
        // Never left to the engine, which a build with the feature `local` would have start a server of its own.
        let url = self.database_url.as_deref().filter(|url| !url.trim().is_empty());
        let url = url.ok_or_else(|| Error::new(Exit::Usage, "no database: set DATABASE_URL or give --database-url"))?;
        let builder = Durable::builder().database_url(url).schema(&self.schema).client_only();
        Ok(self.keys()?.into_iter().fold(builder, Builder::encryption))
    }

    /// There is no flag for the keys themselves, which every user of the machine could then read.
    fn keys(&self) -> Result<Option<Keys>> {
        let text = match (&self.keys_file, std::env::var_os("DURABLE_KEYS").filter(|keys| !keys.is_empty())) {
            (Some(path), _) => crate::input::file_text(path)?,
            (None, Some(keys)) => keys.to_string_lossy().into_owned(),
            (None, None) => return Ok(None),
        };
        text.parse().map(Some).map_err(|error| Error::new(Exit::Usage, error))
    }

    /// Leaves the schema as it is.
    pub async fn connect(&self) -> Result<Durable> {
        let engine = self.builder()?.migrate(false).launch().await?;
        let user = || ["USER", "USERNAME"].into_iter().find_map(|name| std::env::var(name).ok());
        let operator = self.operator.clone().or_else(user).filter(|name| !name.is_empty());
        Ok(self.engine.get_or_init(|| engine).acting_as(operator.as_deref().unwrap_or("command")))
    }

    /// Sends the last notifications, without which executors would only learn of a change at their next poll.
    pub async fn hang_up(&self) {
        if let Some(engine) = self.engine.get() {
            engine.shutdown().await;
        }
    }
}
