//! Changes to many runs at once: they can be tried first, and on a terminal they ask.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal};

use clap::Args;
use durable::Status;

use crate::error::{Error, Exit, Result};
use crate::output::Output;
use crate::text::{BOLD, Line, plain, styled};

#[derive(Args)]
pub struct Bulk {
    /// Only print what would be done
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask first on a terminal
    #[arg(long, short)]
    yes: bool,
}

impl Bulk {
    /// Whether there is a person to ask.
    pub fn asks(&self) -> bool {
        !self.dry_run && !self.yes && io::stdin().is_terminal() && io::stderr().is_terminal()
    }
}

/// Shows `preview`, and fails unless the person agrees.
pub fn confirm(preview: Vec<Line>, out: &mut Output) -> Result {
    out.prompt(preview, styled(BOLD, "Go on? [y/N]"))?;
    let mut answer = String::new();
    let agreed = io::stdin().read_line(&mut answer).is_ok() && matches!(&*answer.trim().to_lowercase(), "y" | "yes");
    if agreed { Ok(()) } else { Err(Error::new(Exit::Declined, "nothing was changed")) }
}

pub fn count(statuses: impl IntoIterator<Item = Status>) -> BTreeMap<Status, u64> {
    let mut counts = BTreeMap::new();
    statuses.into_iter().for_each(|status| *counts.entry(status).or_default() += 1);
    counts
}

/// `retried 3 runs`, and then a line for each status.
pub fn counted<'a>(verb: &str, counts: impl IntoIterator<Item = (&'a Status, &'a u64)>) -> Vec<Line> {
    let counts: Vec<_> = counts.into_iter().collect();
    let total = format!("{verb} {}", runs(counts.iter().map(|(_, count)| **count).sum()));
    [total].into_iter().chain(counts.iter().map(|(status, count)| format!("  {count} {status}"))).map(plain).collect()
}

pub fn runs(count: u64) -> String {
    format!("{count} run{}", if count == 1 { "" } else { "s" })
}
