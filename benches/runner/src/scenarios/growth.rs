//! One run, at one size and at ten times that size.

use crate::{
    bench::Bench,
    process::Subject,
    stored,
    table::{Table, count},
};
use anyhow::{Result, ensure};
use bench_workload::protocol::{Command, Event, Work};
use std::time::{Duration, Instant};

pub async fn long_run(bench: &Bench<'_>) -> Result<()> {
    let mut table = Table::new("One long run", "Steps");
    for _ in 0..bench.options.long_rounds {
        for size in [10_000, 100_000].map(|size| bench.options.size(size)) {
            let (db, steps, column) = (bench.server.fresh().await?, size as u32, count(size));
            let mut live = bench.durable(&db, |settings| settings.hold_at = Some(steps - 1)).await?;
            let (idle, began) = (live.resident()?, Instant::now());
            live.tell(Command::Start { work: Work::Chain { steps }, numbers: 0..1 }).await?;
            live.reached(Event::Held, 1).await?;
            table.add("Live, seconds", &column, began.elapsed().as_secs_f64());
            table.add("Live, MiB added at the peak", &column, live.peak()? - idle);
            live.kill().await?;

            let template = db.freeze().await?;
            for _ in 0..bench.options.rounds() {
                let (db, began) = (bench.server.copy(&template).await?, Instant::now());
                let mut replay = bench.durable(&db, |_| ()).await?;
                replay.reached(Event::Begun, 1).await?;
                let loaded = began.elapsed();
                let stepped = replay.reached(Event::Ended, 1).await?.stepped;
                let ended = began.elapsed();
                ensure!(stepped == 1, "the replay executed {stepped} steps, where 1 was left to do");
                table.add("Replayed, ms from the launch", &column, ended.as_secs_f64() * 1e3);
                table.add("Replayed, ms in the workflow", &column, (ended - loaded).as_secs_f64() * 1e3);
                table.add("Replayed, MiB added at the peak", &column, replay.peak()? - idle);
                db.await_count(&stored::count_in(Subject::Durable, "SUCCESS"), 1).await?;
                replay.kill().await?;
                db.remove().await?;
            }
        }
    }
    table.print_growth();
    Ok(())
}

pub async fn fan_out(bench: &Bench<'_>) -> Result<()> {
    let mut table = Table::new("One fan-out", "Width");
    for _ in 0..bench.options.rounds() {
        for size in [1_000, 10_000].map(|size| bench.options.size(size)) {
            let width = size as u32;
            for (name, work) in [("Steps", Work::FanSteps { width }), ("Children", Work::FanChildren { width })] {
                let db = bench.server.fresh().await?;
                let mut process = bench.durable(&db, |_| ()).await?;
                process.warm_up(1).await?;
                let idle = process.resident()?;
                let elapsed = process.run(work, 1, Duration::ZERO).await?.elapsed;
                table.add(format!("{name}, ms"), count(size), elapsed.as_secs_f64() * 1e3);
                table.add(format!("{name}, MiB added at the peak"), count(size), process.peak()? - idle);
                process.kill().await?;
                db.remove().await?;
            }
        }
    }
    table.print_growth();
    Ok(())
}
