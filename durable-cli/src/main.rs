//! The `durable` command: a thin layer over the calls of a client-only engine.

mod args;
mod bulk;
mod commands;
mod error;
mod filter;
mod input;
mod output;
mod text;
mod time;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

use crate::args::Cli;
use crate::error::{Error, Exit};
use crate::output::Output;

#[tokio::main(worker_threads = 2)]
async fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => return usage(&error),
    };
    output::show_warnings();
    let mut out = Output::new(cli.json);
    let outcome = commands::run(cli.command, &cli.database, &mut out).await;
    let flushed = out.flush();
    output::hide_warnings();
    cli.database.hang_up().await;
    match outcome.and(flushed) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            out.complain(&error);
            error.exit.into()
        }
    }
}

/// Prints the help or the version, or what is wrong with the arguments, which quotes them.
fn usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() {
        let _ = error.print();
        return ExitCode::SUCCESS;
    }
    for line in Error::new(Exit::Usage, error.render()).message.lines() {
        let _ = writeln!(std::io::stderr(), "{}", text::escape(line));
    }
    Exit::Usage.into()
}
