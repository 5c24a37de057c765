//! One file per kind of measurement. `benches/README.md` gives the method of each.

mod backlog;
mod claim;
mod finding;
mod growth;
mod history;
mod memory;
mod reaction;
mod suspended;
mod takeover;
pub mod throughput;

use crate::bench::{Bench, Link};
use anyhow::Result;
use clap::ValueEnum;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Scenario {
    /// Search again for each peer's best pool size
    Pools,
    /// The headline figures: throughput, recovery and queue
    Speed,
    /// Ten-step workflows, 1, 64 and 1,024 at a time, with step latency and WAL per step
    Throughput,
    /// Recovering 10,000 half-done runs
    Recovery,
    /// Draining queued three-step workflows
    Queue,
    /// The headline figures with 1 ms added to each round trip
    Delayed,
    /// Step results of 1 KiB and 100 KiB, in both codecs
    Payload,
    /// Transactional steps on tokio-postgres and on sqlx
    Transactions,
    /// From SIGKILL or SIGSTOP to the run's next step in another process
    Takeover,
    /// From a message to a suspended run's next step in another process
    Wake,
    /// From an ask of a run in another process's memory to its reply, against one step
    Ask,
    /// From an enqueue to the run's first step in another process
    Pickup,
    /// Claim time with 10,000 and 1,000,000 queued
    Claim,
    /// Claim time while another session holds an old snapshot
    Churn,
    /// Claim time behind a million keys, and behind one key with a million runs
    Keys,
    /// Memory and idle queries with 100,000 and 1,000,000 suspended runs
    Suspended,
    /// Runs of 10,000 and 100,000 steps, live and replayed
    LongRun,
    /// Fan-outs of 1,000 and 10,000 steps and children
    FanOut,
    /// Throughput and listing with 100,000 and 1,000,000 finished runs
    History,
    /// A page of runs by label, failure, time of ending and version, among 1,000,000
    Finding,
    /// Memory per resident run
    Resident,
    /// Memory when offered more than the database can take
    Overload,
}

impl Scenario {
    /// Each measurement once. Pool sizes are searched for when first needed.
    pub fn everything() -> Vec<Self> {
        Self::value_variants().iter().copied().filter(|one| !matches!(one, Self::Pools | Self::Speed)).collect()
    }

    pub async fn run(self, bench: &Bench<'_>) -> Result<()> {
        match self {
            Self::Pools => pools(bench).await,
            Self::Speed => speed(bench, Link::Direct).await,
            Self::Throughput => throughput::no_op(bench, Link::Direct).await,
            Self::Recovery => backlog::recovery(bench, Link::Direct).await,
            Self::Queue => backlog::queue(bench, Link::Direct).await,
            Self::Delayed => speed(bench, Link::Delayed).await,
            Self::Payload => throughput::payloads(bench).await,
            Self::Transactions => throughput::transactions(bench).await,
            Self::Takeover => takeover::run(bench).await,
            Self::Wake => reaction::wake(bench).await,
            Self::Ask => reaction::ask(bench).await,
            Self::Pickup => reaction::pickup(bench).await,
            Self::Claim => claim::by_depth(bench).await,
            Self::Churn => claim::under_churn(bench).await,
            Self::Keys => claim::behind_keys(bench).await,
            Self::Finding => finding::run(bench).await,
            Self::Suspended => suspended::run(bench).await,
            Self::LongRun => growth::long_run(bench).await,
            Self::FanOut => growth::fan_out(bench).await,
            Self::History => history::run(bench).await,
            Self::Resident => memory::resident(bench).await,
            Self::Overload => memory::overload(bench).await,
        }
    }
}

async fn pools(bench: &Bench<'_>) -> Result<()> {
    for link in [Link::Direct, Link::Delayed] {
        for peer in bench.peers() {
            bench.pools.search(bench, link, peer).await?;
        }
    }
    Ok(())
}

async fn speed(bench: &Bench<'_>, link: Link) -> Result<()> {
    throughput::no_op(bench, link).await?;
    backlog::recovery(bench, link).await?;
    backlog::queue(bench, link).await
}
