//! What it costs to take runs from a queue that is deep, or littered with rows that vacuum may not remove.

use crate::{
    bench::Bench,
    database::{Database, connect},
    process::Process,
    stored,
    table::{Table, count},
};
use anyhow::{Result, ensure};
use bench_workload::protocol::{Command, Event, Settings, Work};
use std::time::Instant;

/// With a limit, each claim has to count the running as well as find the waiting.
const LIMIT: u32 = 256;

/// Even a smoke test needs enough runs for several claims.
fn size(bench: &Bench<'_>, full: u64) -> u64 {
    if bench.options.quick { full / 5 } else { full }
}

async fn queued<'a>(bench: &Bench<'a>, runs: u64) -> Result<Database<'a>> {
    let (db, seed) = (bench.server.fresh().await?, size(bench, 10_000));
    let mut client = bench.durable(&db, |settings| settings.client_only = true).await?;
    client.tell(Command::Enqueue { work: Work::THREE_STEPS, numbers: 0..seed }).await?;
    client.kill().await?;
    stored::multiply(&db, runs / seed).await?;
    db.settle().await?;
    Ok(db)
}

async fn executor(bench: &Bench<'_>, db: &Database<'_>) -> Result<Process> {
    bench.durable(db, |settings| (settings.serve_queue, settings.queue_limit) = (true, Some(LIMIT))).await
}

/// Watches the executor finish this many more runs.
async fn watch(db: &Database<'_>, executor: &mut Process, runs: u64) -> Result<[(&'static str, f64); 5]> {
    db.reset_statements().await?;
    let (before, began) = (executor.counts().await?, Instant::now());
    let after = executor.reached(Event::Ended, before.ended + runs).await?;
    let elapsed = began.elapsed();
    let all = db.statements(&format!("{}|{}", stored::CLAIM.join("|"), stored::TURNS)).await?;
    for pattern in stored::CLAIM {
        ensure!(db.statements(pattern).await?.calls > 0.0, "no statement matches {pattern:?}; update stored::CLAIM");
    }
    let claims = db.statements(stored::CLAIM[4]).await?;
    Ok([
        ("ms per claim", all.millis / claims.calls),
        ("Runs per claim", claims.rows / claims.calls),
        ("µs of claiming per run", all.millis * 1e3 / claims.rows),
        ("Pages read per run claimed", all.pages / claims.rows),
        ("Runs per second", (after.ended - before.ended) as f64 / elapsed.as_secs_f64()),
    ])
}

pub async fn by_depth(bench: &Bench<'_>) -> Result<()> {
    let mut table = Table::new(format!("Claims from a queue with a concurrency of {LIMIT}"), "Queued");
    let mut templates = Vec::new();
    for depth in [size(bench, 10_000), bench.options.size(1_000_000)] {
        templates.push((depth, queued(bench, depth).await?.freeze().await?));
    }
    for _ in 0..bench.options.rounds() {
        for (depth, template) in &templates {
            let db = bench.server.copy(template).await?;
            db.execute("checkpoint").await?;
            db.reset_statements().await?;
            let began = Instant::now();
            let mut executor = executor(bench, &db).await?;
            executor.reached(Event::Begun, 1).await?;
            let first = began.elapsed().as_secs_f64() * 1e3;
            for (row, value) in watch(&db, &mut executor, size(bench, 6_000)).await? {
                table.add(row, count(*depth), value);
            }
            table.add("ms from the launch to the first run", count(*depth), first);
            executor.kill().await?;
            db.remove().await?;
        }
    }
    table.print_growth();
    Ok(())
}

pub async fn under_churn(bench: &Bench<'_>) -> Result<()> {
    let slice = size(bench, 10_000);
    // The executor works on between the slices, so the queue needs runs to spare.
    let template = queued(bench, slice * 10).await?.freeze().await?;
    for (title, snapshot) in [("no old snapshot", false), ("another session holding an old snapshot", true)] {
        let db = bench.server.copy(&template).await?;
        let holder = connect(&db.url()).await?;
        if snapshot {
            holder.batch_execute("begin isolation level repeatable read; select count(*) from pg_class").await?;
        }
        let mut table = Table::new(format!("Claims as a queue drains, with {title}"), "Runs finished");
        let mut executor = executor(bench, &db).await?;
        for slices in 1..=5 {
            for (row, value) in watch(&db, &mut executor, slice).await? {
                table.add(row, count(slices * slice), value);
            }
        }
        executor.kill().await?;
        drop(holder);
        db.remove().await?;
        table.print_growth();
    }
    Ok(())
}

/// The other runs have a key each, and are enqueued after the crowd.
pub async fn behind_keys(bench: &Bench<'_>) -> Result<()> {
    let (others, crowd) = (size(bench, 10_000), bench.options.size(1_000_000));
    let mut table = Table::new("Claims from a queue with one run at a time for each key", "Also queued");
    let settings = |settings: &mut Settings| (settings.keyed, settings.queue_limit) = (true, Some(LIMIT));
    let mut templates = Vec::new();
    for (column, runs, has_one_key) in
        [("nothing", 0, false), ("a million keys", crowd, false), ("a million with one key", crowd, true)]
    {
        let db = bench.server.fresh().await?;
        bench.durable(&db, settings).await?.kill().await?;
        stored::enqueue_with_keys(&db, "crowd", runs, has_one_key).await?;
        stored::enqueue_with_keys(&db, "others", others, false).await?;
        templates.push((column, db.freeze().await?));
    }
    for _ in 0..bench.options.rounds() {
        for (column, template) in &templates {
            let db = bench.server.copy(template).await?;
            db.execute("checkpoint").await?;
            let mut executor = bench.durable(&db, settings).await?;
            executor.reached(Event::Begun, 1).await?;
            for (row, value) in watch(&db, &mut executor, size(bench, 6_000)).await? {
                table.add(row, column, value);
            }
            executor.kill().await?;
            db.remove().await?;
        }
    }
    table.print();
    Ok(())
}
