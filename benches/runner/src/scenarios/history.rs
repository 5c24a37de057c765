//! Whether finished runs in the tables slow down new runs or listings.

use crate::{
    bench::Bench,
    database::Database,
    process::Subject,
    stored,
    table::{Table, count, median},
};
use anyhow::{Result, ensure};
use bench_workload::protocol::{Command, Event, Work};
use std::time::Instant;

const CALLERS: u32 = 64;
const LISTINGS: usize = 21;

pub async fn run(bench: &Bench<'_>) -> Result<()> {
    let mut filled = Vec::new();
    for runs in [100_000, 1_000_000].map(|runs| bench.options.size(runs)) {
        filled.push((count(runs), finished(bench, runs).await?));
    }
    for statistics in [false, true] {
        let state = if statistics { "after VACUUM ANALYZE" } else { "never analyzed or vacuumed" };
        let mut table = Table::new(format!("With finished runs in the tables, {state}"), "Finished runs");
        for (_, db) in &filled {
            if statistics { db.settle().await? } else { db.execute("checkpoint").await? }
        }
        for _ in 0..bench.options.rounds() {
            for (column, db) in &filled {
                measure(bench, db, &mut table, column).await?;
            }
        }
        table.print_growth();
    }
    Ok(())
}

async fn finished<'a>(bench: &Bench<'a>, runs: u64) -> Result<Database<'a>> {
    let (db, seed) = (bench.server.fresh().await?, bench.options.size(5_000));
    let mut process = bench.durable(&db, |_| ()).await?;
    stored::disable_autovacuum(&db).await?;
    process.tell(Command::Start { work: Work::THREE_STEPS, numbers: 0..seed }).await?;
    process.reached(Event::Ended, seed).await?;
    db.await_count(&stored::count_in(Subject::Durable, "SUCCESS"), seed).await?;
    process.kill().await?;
    stored::multiply(&db, runs / seed).await?;
    Ok(db)
}

/// In a new process, so that no plan made for smaller tables is still cached.
async fn measure(bench: &Bench<'_>, db: &Database<'_>, table: &mut Table, column: &str) -> Result<()> {
    let mut process = bench.durable(db, |_| ()).await?;
    process.warm_up(CALLERS).await?;
    let measured = process.run(Work::TEN_STEPS, CALLERS, bench.options.time() * 2 / 3).await?;
    let rate = (measured.runs * Work::TEN_STEPS.steps()) as f64 / measured.elapsed.as_secs_f64();
    table.add(format!("Steps per second, {CALLERS} at a time"), column, rate);

    for (row, successful) in [("Listing the newest runs, ms", false), ("Listing the newest successes, ms", true)] {
        let mut millis = Vec::new();
        for _ in 0..LISTINGS {
            let began = Instant::now();
            let listed: usize = process.ask(Command::List { successful }).await?;
            millis.push(began.elapsed().as_secs_f64() * 1e3);
            ensure!(listed > 0, "a listing came back empty");
        }
        table.add(row, column, median(&millis));
    }
    process.kill().await
}
