//! What runs in memory cost, and whether their number stays bounded.

use crate::{
    bench::{Bench, Link},
    process::{Process, Subject},
    stored,
    table::{Table, count},
};
use anyhow::Result;
use bench_workload::protocol::{Command, Event, Work};
use std::time::Instant;

pub async fn resident(bench: &Bench<'_>) -> Result<()> {
    let mut table = Table::new("Runs held inside their sixth step", "Runs");
    let (first, more) = (bench.options.size(1_000), bench.options.size(9_000));
    for _ in 0..bench.options.rounds() {
        let db = bench.server.fresh().await?;
        let mut process = bench.durable(&db, |settings| settings.hold_at = Some(5)).await?;
        // The first runs pay for connections and buffers, which do not grow with the number of runs.
        process.tell(Command::Start { work: Work::TEN_STEPS, numbers: 0..first }).await?;
        process.reached(Event::Held, first).await?;
        let before = process.resident()?;
        process.tell(Command::Start { work: Work::TEN_STEPS, numbers: first..first + more }).await?;
        process.reached(Event::Held, first + more).await?;
        let after = process.resident()?;
        table.add(count(first + more), "KiB per run", (after - before) * 1024.0 / more as f64);
        table.add(count(first + more), "Process, MiB", after);
        process.kill().await?;
        db.remove().await?;
    }
    table.print();
    Ok(())
}

pub async fn overload(bench: &Bench<'_>) -> Result<()> {
    let route = bench.untuned(Link::Direct).await?;
    let period = bench.options.time() * 2;
    // Long workflows make the starts outrun the finishes, unless the engine holds the callers back.
    for (callers, steps) in [(1_024, 10), (1_024, 1_000)] {
        let db = bench.server.fresh().await?;
        let mut process = Process::launch(Subject::Durable, &route.settings(Subject::Durable, &db)).await?;
        let title = format!(
            "{} callers start {}-step workflows without waiting for results",
            count(callers.into()),
            count(steps.into())
        );
        let mut table = Table::new(title, "After");
        let (mut last, mut since) = (process.counts().await?, Instant::now());
        process.tell(Command::Flood { work: Work::Chain { steps }, callers }).await?;
        for periods in 1..=4 {
            tokio::time::sleep(period).await;
            let (now, seconds) = (process.counts().await?, since.elapsed().as_secs_f64());
            let row = format!("{:?}", period * periods);
            table.add(&row, "Starts accepted per second", (now.accepted - last.accepted) as f64 / seconds);
            table.add(&row, "Steps per second", (now.stepped - last.stepped) as f64 / seconds);
            table.add(&row, "Runs in memory", now.begun.saturating_sub(now.ended) as f64);
            table.add(&row, "Process, MiB", process.resident()?);
            (last, since) = (now, Instant::now());
        }
        process.kill().await?;
        db.await_count(&stored::count_in(Subject::Durable, "ERROR"), 0).await?;
        db.remove().await?;
        table.print();
    }
    Ok(())
}
