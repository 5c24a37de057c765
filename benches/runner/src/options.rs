//! The command line.

use crate::{process::Subject, scenarios::Scenario};
use clap::{Parser, ValueEnum};
use std::{path::PathBuf, time::Duration};

/// Measures durable, its peers and bare SQL on one Postgres, and prints Markdown tables.
#[derive(Parser)]
#[command(bin_name = "benches/run")]
pub struct Options {
    /// What to measure [default: everything]
    #[arg(value_name = "SCENARIO")]
    scenarios: Vec<Scenario>,
    /// Interleaved rounds, of which the median is reported [default: 3, or 1 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: Option<u32>,
    /// Rounds of the measurements that take tens of seconds each
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    pub long_rounds: u32,
    /// Milliseconds for which each throughput measurement starts new workflows [default: 1500, or 200 with --quick]
    #[arg(long)]
    millis: Option<u64>,
    /// A smoke test: small sizes, one round, no search for pool sizes
    #[arg(long)]
    pub quick: bool,
    /// Whom to compare
    #[arg(long, value_delimiter = ',', default_value = "durable,dbos,durare,bare")]
    pub subjects: Vec<Subject>,
    /// Pool sizes, such as dbos=16,durare=32 [default: each peer's best; durable's own default]
    #[arg(long, value_delimiter = ',', value_parser = pool_size)]
    pub pool: Vec<(Subject, u32)>,
    /// The same, for the runs with a delay to the database
    #[arg(long, value_delimiter = ',', value_parser = pool_size)]
    pub delayed_pool: Vec<(Subject, u32)>,
    /// Leave on durare's ping before each query, as in the pool that it makes for itself
    #[arg(long)]
    pub stock_pool: bool,
    /// Print each database's costliest statements to standard error before it is dropped
    #[arg(long)]
    pub statements: bool,
    /// Use this server, by TCP without TLS, as a superuser [default: start a throw-away one]
    #[arg(long)]
    pub url: Option<String>,
    /// Where the throw-away server keeps its data; choose a real disk
    #[arg(long, default_value = "/var/tmp")]
    pub data_dir: PathBuf,
}

fn pool_size(text: &str) -> Result<(Subject, u32), String> {
    let (subject, size) = text.split_once('=').ok_or("write SUBJECT=SIZE, such as dbos=16")?;
    let size = size.parse().ok().filter(|&size| size >= 2).ok_or("a pool size is a whole number, at least 2")?;
    Ok((Subject::from_str(subject, false)?, size))
}

impl Options {
    pub fn scenarios(&self) -> Vec<Scenario> {
        if self.scenarios.is_empty() { Scenario::everything() } else { self.scenarios.clone() }
    }

    pub fn rounds(&self) -> u32 {
        self.rounds.unwrap_or(if self.quick { 1 } else { 3 })
    }

    pub fn time(&self) -> Duration {
        Duration::from_millis(self.millis.unwrap_or(if self.quick { 200 } else { 1500 }))
    }

    /// A count, cut down for a smoke test.
    pub fn size(&self, full: u64) -> u64 {
        if self.quick { full.div_ceil(50) } else { full }
    }
}
