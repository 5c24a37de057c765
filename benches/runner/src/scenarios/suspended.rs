//! What suspended runs cost a process and the database while nothing happens.

use crate::{
    bench::Bench,
    database::Database,
    process::{Process, Subject},
    stored,
    table::{Table, count},
};
use anyhow::{Result, ensure};
use bench_workload::protocol::{Command, Event, Work};
use std::time::Instant;

pub async fn run(bench: &Bench<'_>) -> Result<()> {
    let mut table = Table::new("An idle executor with suspended runs", "Suspended");
    let (db, runs) = (bench.server.fresh().await?, bench.options.size(100_000));
    let suspended = stored::count_in(Subject::Durable, "SUSPENDED");
    let mut starter = bench.durable(&db, |_| ()).await?;
    starter.warm_up(64).await?;
    observe(bench, &db, &mut starter, &mut table, "None").await?;

    starter.tell(Command::Start { work: Work::Waiter, numbers: 0..runs }).await?;
    db.await_count(&suspended, runs).await?;
    db.settle().await?;
    observe(bench, &db, &mut starter, &mut table, &format!("{}, all started by this process", count(runs))).await?;

    stored::multiply(&db, 10).await?;
    db.await_count(&suspended, runs * 10).await?;
    db.settle().await?;
    observe(bench, &db, &mut starter, &mut table, &format!("{}, the rest copied by SQL", count(runs * 10))).await?;
    starter.kill().await?;

    let mut newcomer = bench.durable(&db, |_| ()).await?;
    observe(bench, &db, &mut newcomer, &mut table, &format!("{}, in a new process", count(runs * 10))).await?;
    // They are cheap only if they still work.
    newcomer.tell(Command::Wake { number: runs / 2 }).await?;
    newcomer.reached(Event::Ended, 1).await?;
    table.print();
    Ok(())
}

async fn observe(
    bench: &Bench<'_>,
    db: &Database<'_>,
    process: &mut Process,
    table: &mut Table,
    row: &str,
) -> Result<()> {
    tokio::time::sleep(bench.options.time()).await;
    db.reset_statements().await?;
    let (begun, began) = (process.counts().await?.begun, Instant::now());
    tokio::time::sleep(bench.options.time() * 3).await;
    let (idle, seconds) = (db.statements("").await?, began.elapsed().as_secs_f64());
    ensure!(process.counts().await?.begun == begun, "suspended runs were resumed with nothing to wake them");
    table.add(row, "Process, MiB", process.resident()?);
    table.add(row, "Peak so far, MiB", process.peak()?);
    table.add(row, "Queries per second", idle.calls / seconds);
    table.add(row, "Pages read per second", idle.pages / seconds);
    Ok(())
}
