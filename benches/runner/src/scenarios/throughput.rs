//! A fixed number of callers, each running workflows back to back.

use crate::{
    bench::{Bench, Link, Route},
    process::{Process, Subject},
    stored,
    table::{Table, count, number},
};
use anyhow::{Result, ensure};
use bench_workload::protocol::{Codec, Measured, Settings, Work};
use std::time::Duration;

pub struct Sample {
    pub steps_per_second: f64,
    wal_per_step: f64,
    measured: Measured,
}

/// One measurement, in a new process on a new database.
pub async fn sample(
    bench: &Bench<'_>,
    route: &Route,
    subject: Subject,
    work: Work,
    callers: u32,
    time: Duration,
) -> Result<Sample> {
    let db = bench.server.fresh().await?;
    let settings = Settings { transactions: matches!(work, Work::Transactions { .. }), ..route.settings(subject, &db) };
    let mut process = Process::launch(subject, &settings).await?;
    process.warm_up(callers).await?;
    let (before, wal_before) = (stored::totals(&db, subject).await?, db.wal().await?);
    let measured = process.run(work, callers, time).await?;
    let wal = db.wal().await? - wal_before;
    // Counting after the kill shows that nothing was acknowledged ahead of its commit.
    process.kill().await?;
    let after = stored::totals(&db, subject).await?;
    db.remove().await?;

    let steps = measured.runs * work.steps();
    let found = (after.successes - before.successes, after.steps - before.steps);
    ensure!(found == (measured.runs, steps), "{subject} reported {} runs, but stored {found:?}", measured.runs);
    let steps_per_second = steps as f64 / measured.elapsed.as_secs_f64();
    eprintln!("{subject}, {work:?}, {callers} at a time: {} steps/s", number(steps_per_second));
    Ok(Sample { steps_per_second, wal_per_step: wal / steps as f64, measured })
}

pub async fn no_op(bench: &Bench<'_>, link: Link) -> Result<()> {
    let loads = [1, 64, 1024].map(|callers| (format!("{} at a time", count(callers.into())), Work::TEN_STEPS, callers));
    compare(bench, link, "Ten no-op steps", &loads, bench.options.time()).await
}

pub async fn payloads(bench: &Bench<'_>) -> Result<()> {
    let mut loads = Vec::new();
    for (kib, callers) in [(1, 64), (100, 16)] {
        for (name, codec) in [("JSON", Codec::Json), ("bincode", Codec::Bincode)] {
            let work = Work::Payload { bytes: kib * 1024, codec };
            loads.push((format!("{kib} KiB, {name}, {callers} at a time"), work, callers));
        }
    }
    compare(bench, Link::Direct, "Ten steps with payloads", &loads, bench.options.time() * 2 / 3).await
}

pub async fn transactions(bench: &Bench<'_>) -> Result<()> {
    let route = bench.untuned(Link::Direct).await?;
    let mut rates = Table::new("Ten transactional steps: steps per second", "Load");
    for round in 0..bench.options.rounds() {
        for callers in [1, 64] {
            for on_sqlx in [round % 2 == 0, round % 2 == 1] {
                let work = Work::Transactions { steps: 10, on_sqlx };
                let sample = sample(bench, &route, Subject::Durable, work, callers, bench.options.time()).await?;
                let driver = if on_sqlx { "sqlx" } else { "tokio-postgres" };
                rates.add(format!("{callers} at a time"), driver, sample.steps_per_second);
            }
        }
    }
    rates.print();
    Ok(())
}

async fn compare(
    bench: &Bench<'_>,
    link: Link,
    title: &str,
    loads: &[(String, Work, u32)],
    time: Duration,
) -> Result<()> {
    let route = bench.route(link).await?;
    let [mut rates, mut p50, mut p99, mut wal] =
        ["steps per second", "p50 step latency in ms", "p99 step latency in ms", "WAL bytes per step"]
            .map(|unit| Table::new(format!("{title}{}: {unit}", route.suffix), "Load"));
    for round in 0..bench.options.rounds() {
        for (row, work, callers) in loads {
            for subject in bench.subjects(round) {
                if subject != Subject::Durable && matches!(work, Work::Payload { codec: Codec::Bincode, .. }) {
                    continue;
                }
                let sample = sample(bench, &route, subject, *work, *callers, time).await?;
                rates.add(row, subject, sample.steps_per_second);
                p50.add(row, subject, sample.measured.p50.as_secs_f64() * 1e3);
                p99.add(row, subject, sample.measured.p99.as_secs_f64() * 1e3);
                wal.add(row, subject, sample.wal_per_step);
            }
        }
    }
    rates.print_comparison();
    if !route.pools.is_empty() {
        let pools: Vec<_> = route.pools.iter().map(|(subject, size)| format!("{subject} {size}")).collect();
        println!("\nPool sizes: {}.", pools.join(", "));
    }
    p50.print();
    p99.print();
    wal.print();
    Ok(())
}
