//! How long a run stands still when its executor dies or freezes, with default settings.

use crate::{
    bench::Bench,
    process::Subject,
    stored,
    table::{Table, median, quantile},
};
use anyhow::{Result, ensure};
use bench_workload::protocol::{Command, Event, Work};
use futures_util::future::try_join_all;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Signal {
    Kill,
    Stop,
}

pub async fn run(bench: &Bench<'_>) -> Result<()> {
    let trials = if bench.options.quick { 1 } else { 5 };
    // Trials only wait, each on its own database, so they can overlap.
    let series = |signal| try_join_all((0..trials).map(move |index| trial(bench, signal, index)));
    let (killed, stopped) = tokio::try_join!(series(Signal::Kill), series(Signal::Stop))?;
    let mut table = Table::new(format!("Takeover: seconds to the next step elsewhere, of {trials} trials"), "After");
    for (row, seconds) in [("SIGKILL", killed), ("SIGSTOP", stopped)] {
        table.add(row, "Least", quantile(&seconds, 0.0));
        table.add(row, "Median", median(&seconds));
        table.add(row, "Most", quantile(&seconds, 1.0));
    }
    table.print();
    Ok(())
}

async fn trial(bench: &Bench<'_>, signal: Signal, index: u32) -> Result<f64> {
    let db = bench.server.fresh().await?;
    let mut victim = bench.durable(&db, |settings| settings.hold_at = Some(5)).await?;
    victim.tell(Command::Start { work: Work::TEN_STEPS, numbers: 0..1 }).await?;
    victim.reached(Event::Held, 1).await?;
    let mut heir = bench.durable(&db, |_| ()).await?;
    // Past the launches, and at another point of the engine's periodic checks in each trial.
    tokio::time::sleep(Duration::from_secs(2) + Duration::from_millis(1230) * index).await;
    ensure!(heir.counts().await?.begun == 0, "a run was taken from a live executor");

    let began = Instant::now();
    match signal {
        Signal::Kill => victim.kill().await?,
        Signal::Stop => victim.freeze().await?,
    }
    heir.reached(Event::Stepped, 1).await?;
    let elapsed = began.elapsed();
    db.await_count(&stored::count_in(Subject::Durable, "SUCCESS"), 1).await?;
    let stepped = heir.counts().await?.stepped;
    ensure!(stepped == 5, "the new owner executed {stepped} steps, where 5 were left to do");
    Ok(elapsed.as_secs_f64())
}
