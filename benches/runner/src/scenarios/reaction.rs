//! How soon an idle executor acts on what another process did.

use crate::{
    bench::Bench,
    database::Database,
    process::{Process, Subject},
    stored,
    table::{Table, quantile},
};
use anyhow::Result;
use bench_workload::protocol::{Command, Event, Measured, Work};
use std::time::{Duration, Instant};

const TRIALS: u64 = 100;

pub async fn wake(bench: &Bench<'_>) -> Result<()> {
    let (db, trials) = (bench.server.fresh().await?, bench.options.size(TRIALS));
    let mut executor = bench.durable(&db, |_| ()).await?;
    executor.tell(Command::Start { work: Work::Waiter, numbers: 0..trials }).await?;
    db.await_count(&stored::count_in(Subject::Durable, "SUSPENDED"), trials).await?;
    measure(bench, &db, executor, "Message to a suspended run", |number| Command::Wake { number }).await
}

pub async fn pickup(bench: &Bench<'_>) -> Result<()> {
    let db = bench.server.fresh().await?;
    let executor = bench.durable(&db, |settings| settings.serve_queue = true).await?;
    let enqueue = |number| Command::Enqueue { work: Work::Chain { steps: 1 }, numbers: number..number + 1 };
    measure(bench, &db, executor, "Enqueue", enqueue).await
}

pub async fn ask(bench: &Bench<'_>) -> Result<()> {
    let mut table = Table::new("An ask of a run in another process, and a lone run's step: ms", "");
    for _ in 0..bench.options.rounds() {
        let (db, time) = (bench.server.fresh().await?, bench.options.time());
        let mut executor = bench.durable(&db, |_| ()).await?;
        let mut client = bench.durable(&db, |settings| settings.client_only = true).await?;
        executor.warm_up(1).await?;
        let step = executor.run(Work::TEN_STEPS, 1, time).await?;
        executor.tell(Command::Start { work: Work::Echo, numbers: 0..1 }).await?;
        client.ask::<Measured>(Command::Ask { number: 0, time: time / 10 }).await?;
        let ask: Measured = client.ask(Command::Ask { number: 0, time }).await?;
        let columns = [("Step, p50", step.p50), ("Ask, p50", ask.p50), ("Ask, p99", ask.p99)];
        columns.into_iter().for_each(|(column, took)| table.add("One at a time", column, took.as_secs_f64() * 1e3));
        table.add("One at a time", "Ask in steps", ask.p50.div_duration_f64(step.p50));
        tokio::try_join!(executor.kill(), client.kill())?;
        db.remove().await?;
    }
    table.print();
    Ok(())
}

async fn measure(
    bench: &Bench<'_>,
    db: &Database<'_>,
    mut executor: Process,
    cause: &str,
    command: impl Fn(u64) -> Command,
) -> Result<()> {
    let mut client = bench.durable(db, |settings| settings.client_only = true).await?;
    let trials = bench.options.size(TRIALS);
    let (mut millis, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
    for number in 0..trials {
        // Uneven pauses, so that the trials cannot fall into step with a poller.
        tokio::time::sleep(Duration::from_millis(random.u64(10..50))).await;
        let began = Instant::now();
        let effect = async { executor.reached(Event::Stepped, number + 1).await.map(|_| began.elapsed()) };
        let (elapsed, ()) = tokio::try_join!(effect, client.tell(command(number)))?;
        millis.push(elapsed.as_secs_f64() * 1e3);
    }
    db.await_count(&stored::count_in(Subject::Durable, "SUCCESS"), trials).await?;

    let mut table = Table::new(format!("{cause}: ms to its next step in another process"), "Trials");
    for (column, share) in [("p50", 0.5), ("p90", 0.9), ("Most", 1.0)] {
        table.add(trials, column, quantile(&millis, share));
    }
    table.print();
    Ok(())
}
