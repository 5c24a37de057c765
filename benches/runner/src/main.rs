//! Runs the scenarios on one Postgres and prints Markdown tables. Progress goes to standard error.

mod bench;
mod cluster;
mod database;
mod options;
mod pools;
mod process;
mod proxy;
mod scenarios;
mod stored;
mod table;

use anyhow::{Result, ensure};
use bench::Bench;
use clap::Parser;
use cluster::Cluster;
use database::Server;
use options::Options;
use std::time::Instant;
use tokio::signal::unix::{SignalKind, signal};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let cluster;
    let url = match &options.url {
        Some(url) => url,
        None => {
            cluster = Cluster::start(&options.data_dir)?;
            &cluster.url
        }
    };
    let server = Server::connect(url, options.statements).await?;
    let outcome = tokio::select! {
        outcome = measure(&options, &server) => outcome,
        _ = interrupt.recv() => Err(anyhow::anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow::anyhow!("terminated")),
    };
    outcome.and(server.drop_leftovers().await)
}

async fn measure(options: &Options, server: &Server) -> Result<()> {
    println!("{}", server.describe().await?);
    if options.quick {
        println!("\n**Smoke test: the sizes are too small for these figures to mean anything.**");
    }
    let bench = Bench::new(options, server)?;
    let mut failed = Vec::new();
    for scenario in options.scenarios() {
        let began = Instant::now();
        // One broken scenario should not cost the results of the others.
        if let Err(error) = scenario.run(&bench).await {
            println!("\n**{scenario:?} failed:** {error:#}");
            failed.push(scenario);
        }
        server.drop_leftovers().await?;
        eprintln!("{scenario:?} took {:.0?}", began.elapsed());
    }
    ensure!(failed.is_empty(), "these scenarios failed: {failed:?}");
    Ok(())
}
