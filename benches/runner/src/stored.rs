//! Everything that the runner knows about the subjects' tables.

use crate::{database::Database, process::Subject};
use anyhow::Result;
use bench_workload::QUEUE;

/// Patterns for the text of the statements that make up one of durable's claims: the news, the queues' limits, the
/// lock, the look at the heads of the lanes, and last the update that takes the runs.
pub const CLAIM: [&str; 5] = [
    "with changed as",
    r"queue_limits\(\) q left join",
    "pg_advisory_xact_lock",
    r"u \(lane, ",
    r"u \(key, epoch, slot",
];

/// The further statements of a claim from a queue with keys.
pub const TURNS: &str = "(take|pass)_turns";

/// The tables of runs and of recorded steps.
fn tables(subject: Subject) -> (&'static str, &'static str) {
    match subject {
        Subject::Durable => ("durable.runs", "durable.entries"),
        Subject::Dbos | Subject::Durare => ("dbos.workflow_status", "dbos.operation_outputs"),
        Subject::Bare => ("runs", "steps"),
    }
}

/// A query for the number of runs with a status.
pub fn count_in(subject: Subject, status: &str) -> String {
    format!("select count(*) from {} where status = '{status}'", tables(subject).0)
}

pub struct Totals {
    pub successes: u64,
    pub steps: u64,
}

pub async fn totals(db: &Database<'_>, subject: Subject) -> Result<Totals> {
    let successes: i64 = db.value(&count_in(subject, "SUCCESS"), &[]).await?;
    let steps: i64 = db.value(&format!("select count(*) from {}", tables(subject).1), &[]).await?;
    Ok(Totals { successes: successes as u64, steps: steps as u64 })
}

/// Copies durable's runs and their journals, under new keys and ids, until there are `factor` times as many.
/// Rows go in by ascending key and time, as the engine would have written them.
pub async fn multiply(db: &Database<'_>, factor: u64) -> Result<()> {
    let last: i64 = db.value("select max(key) from durable.runs", &[]).await?;
    for (table, key) in [("durable.runs", "key"), ("durable.entries", "run_key")] {
        let stored = "select array_agg(attname::text) from pg_attribute
                      where attrelid = $1::text::regclass and attnum > 0 and attgenerated = '' and not attisdropped";
        let columns: Vec<String> = db.value(stored, &[&table]).await?;
        let values = columns.iter().map(|column| match column.as_str() {
            name if name == key => format!("{key} + {last} * copy"),
            // Ascending, like the engine's own ids.
            "id" => format!("(lpad(to_hex(key + {last} * copy), 12, '0') || left(md5(id), 20))::uuid::text"),
            "created_at" => "clock_timestamp()".to_owned(),
            name => name.to_owned(),
        });
        let (values, columns) = (values.collect::<Vec<_>>().join(", "), columns.join(", "));
        db.execute(&format!(
            "create temporary table seed as select * from {table} order by {key};
             do $$ begin for copy in 1..{factor} - 1 loop
                 insert into {table} ({columns}) select {values} from seed;
             end loop; end $$;
             drop table seed"
        ))
        .await?;
    }
    db.execute(&format!("select setval(pg_get_serial_sequence('durable.runs', 'key'), {last} * {factor})")).await
}

/// Enqueues three-step runs with a key each, or one for all. The engine starts the first, and the rest are copies of it.
pub async fn enqueue_with_keys(db: &Database<'_>, prefix: &str, runs: u64, have_one_key: bool) -> Result<()> {
    if runs == 0 {
        return Ok(());
    }
    db.execute(&format!(
        r#"select durable.start_workflow('chain', '{{"from": 0, "steps": 3}}', '{prefix}', '{QUEUE}', key => '{prefix}');
           with copies as (
               insert into durable.runs (id, workflow, status, input_codec, input, queue, changed, format2_epoch, queue_key, wake_at)
               select id || lpad(n::text, 9, '0'), workflow, status, input_codec, input, queue, changed, format2_epoch,
                      case when {have_one_key} then queue_key else queue_key || n end, case when {have_one_key} then durable.never() end
               from durable.runs, generate_series(2, {runs}) n where id = '{prefix}' returning key, queue, queue_key)
           insert into durable.key_lines (run, queue, name, held) select *, {have_one_key} from copies"#
    ))
    .await
}

/// Keeps durable's tables as they are after a restore or a bulk load: without statistics.
pub async fn disable_autovacuum(db: &Database<'_>) -> Result<()> {
    db.execute(
        "do $$ declare name text; begin
             for name in select format('durable.%I', tablename) from pg_tables where schemaname = 'durable' loop
                 execute format('alter table %s set (autovacuum_enabled = false)', name);
             end loop;
         end $$",
    )
    .await
}
