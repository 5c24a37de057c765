//! How long a page of runs takes under each filter, for rare and for common values.

use crate::{
    bench::Bench,
    stored,
    table::{Table, count, median},
};
use anyhow::{Result, ensure};
use bench_workload::protocol::{Command, Criterion::*};
use std::time::{Duration, Instant};

/// One run a second, a tenth of them failed. What is rare is among the oldest, where a scan from the newest comes last.
const FILL: &str = "
    insert into durable.runs (id, workflow, status, input_codec, input, app_version, created_at, finished_at, failure)
    select 'order-' || n, 'chain', case when n % 10 = 0 then 'ERROR' else 'SUCCESS' end, 0, '{}',
           case when n < 5 then 'first' when n < RUNS / 2 then 'old' else 'new' end, at, at,
           case when n % 10 = 0 then json_build_object('step', case when n = 10 then 'refund' else 'charge' end, 'error',
               json_build_object('message', case when n = 10 then 'card declined' else 'gateway timed out' end || ' for ord' || n))
           end
    from generate_series(1, RUNS) n, lateral (select now() - (RUNS - n) * interval '1 second') t (at);
    insert into durable.labels
    select key, name, value from durable.runs,
        lateral (values ('customer', 'c' || key), ('region', 'r' || key % 2), ('tier', 't' || (key + 1) % 2)) l (name, value);
    select count(durable.note_failure(key, workflow, failure, finished_at)) from durable.runs where status = 'ERROR'";

pub async fn run(bench: &Bench<'_>) -> Result<()> {
    let (db, runs) = (bench.server.fresh().await?, bench.options.size(1_000_000));
    bench.durable(&db, |_| ()).await?.kill().await?;
    stored::disable_autovacuum(&db).await?;
    db.execute(&FILL.replace("RUNS", &runs.to_string())).await?;
    let label = |name: &str, value: &str| Label(name.into(), value.into());
    let filters = [
        ("A rare label", vec![label("customer", "c7")], true),
        ("A common label", vec![label("region", "r0")], true),
        ("A common label and a rare one", vec![label("region", "r1"), label("customer", "c7")], true),
        ("Two common labels that no run has together", vec![label("region", "r0"), label("tier", "t0")], false),
        ("A rare failed step", vec![FailedStep("refund".into())], true),
        ("A common failed step", vec![FailedStep("charge".into())], true),
        ("A rare error text", vec![Error("declined".into())], true),
        ("A common error text", vec![Error("gateway timed".into())], true),
        ("Ended in the last hour", vec![EndedWithin(Duration::from_secs(3600))], true),
        ("Ended long ago", vec![EndedEarlierThan(Duration::from_secs(runs / 2))], true),
        (
            "A common error in the last hour",
            vec![Error("gateway".into()), EndedWithin(Duration::from_secs(3600))],
            true,
        ),
        ("A rare version", vec![AppVersion("first".into())], true),
        ("A common, old version", vec![AppVersion("old".into())], true),
    ];
    let mut table = Table::new(format!("ms for a page of up to 100 among {} runs", count(runs)), "Filter");
    for column in ["never analyzed", "after VACUUM ANALYZE"] {
        let mut process = bench.durable(&db, |settings| settings.client_only = true).await?;
        for (row, criteria, matches) in &filters {
            let mut millis = Vec::new();
            for _ in 0..11 {
                let began = Instant::now();
                let listed: usize = process.ask(Command::Find(criteria.clone())).await?;
                millis.push(began.elapsed().as_secs_f64() * 1e3);
                ensure!((listed > 0) == *matches, "{row}: {listed} runs came back");
            }
            table.add(row, column, median(&millis));
        }
        process.kill().await?;
        db.settle().await?;
    }
    table.print();
    Ok(())
}
