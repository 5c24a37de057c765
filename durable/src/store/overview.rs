//! Counts, workflows, queues and executors.

use tokio_postgres::Row;

use super::query::Columns;
use super::search::WALK_AN_INDEX;
use super::{Db, Query, StoreResult};
use crate::model::{ExecutorInfo, QueueInfo, Status, StatusCount, WorkflowInfo};

/// Where counting stops, so that its cost does not grow with the table.
const MOST_COUNTED: i64 = 100_000;

fn number(row: &Row, column: &str) -> StoreResult<u64> {
    Ok(row.count(column)?.unwrap_or(0))
}

pub(crate) async fn counts(db: &Db) -> StoreResult<Vec<StatusCount>> {
    const COUNTS: &str = "
        select wanted as status,
               (select count(*) from (select from {s}.runs where status = wanted limit $2) r) as runs
        from unnest($1) with ordinality statuses (wanted, place) order by place";
    let query = Query::new(COUNTS).column(Status::ALL, |status| status.as_str()).bind(MOST_COUNTED + 1);
    let rows = db.run_all(&[Query::new(WALK_AN_INDEX), query]).await?.pop().unwrap_or_default();
    let count = |row: &Row| {
        let (runs, most) = (number(row, "runs")?, MOST_COUNTED.unsigned_abs());
        let status = row.status("status")?.unwrap_or(Status::Pending);
        Ok(StatusCount { status, runs: runs.min(most), more: runs > most })
    };
    rows.iter().map(count).collect()
}

pub(crate) async fn workflows(db: &Db) -> StoreResult<Vec<WorkflowInfo>> {
    const WORKFLOWS: &str = "
        with live as (
            select name, count(*) as executors from {s}.executors, unnest(workflows) name
            where heartbeat_at + stale_timeout * interval '1 microsecond' > statement_timestamp() group by name)
        select name, executors, name in (select name from {s}.adjustments where kind = 'workflow' and paused) as paused,
               (select created_at from {s}.runs where workflow = name order by key + 0 desc limit 1) as last_run_at
        from live full join (select unnest($1) collate \"C\" as name) ran using (name) order by name";
    let query = Query::new(WORKFLOWS).bind(super::listing::workflow_names(db).await?);
    let rows = db.run_all(&[Query::new(WALK_AN_INDEX), query]).await?.pop().unwrap_or_default();
    let workflow = |row: &Row| {
        let (name, last_run_at) = (row.try_get("name")?, row.try_get("last_run_at")?);
        Ok(WorkflowInfo { name, executors: number(row, "executors")?, last_run_at, paused: row.try_get("paused")? })
    };
    rows.iter().map(workflow).collect()
}

pub(crate) async fn queues(db: &Db) -> StoreResult<Vec<QueueInfo>> {
    // The filter on the queue is kept from its index, which also holds every finished run.
    const QUEUES: &str = "
        with depth as (
            select queue as name,
                   count(*) filter (where lane is not null) as ready,
                   count(*) filter (where status = 'ENQUEUED' and wake_at < {s}.never()) as delayed,
                   count(*) filter (where status = 'ENQUEUED' and wake_at = {s}.never()) as behind_keys,
                   count(*) filter (where status = 'PENDING') as running,
                   count(*) filter (where status in ('SUSPENDED', 'PAUSED')) as waiting,
                   min(created_at) filter (where lane is not null) as oldest_ready_at,
                   (array_agg(id::text order by key) filter (where slot = {Slot::Strict} and not {s}.any_alive(array[owner])))[:10] as idle
            from {s}.runs where status in ('ENQUEUED', 'PENDING', 'SUSPENDED', 'PAUSED') and octet_length(queue) > 0
            group by queue)
        select * from depth full join {s}.queue_limits() using (name) order by name collate \"C\"";
    let queue = |row: &Row| {
        let idle: Option<Vec<String>> = row.try_get("idle")?;
        let is = |column| row.try_get::<_, Option<bool>>(column).map(|it| it == Some(true));
        Ok(QueueInfo {
            name: row.try_get("name")?,
            ready: number(row, "ready")?,
            delayed: number(row, "delayed")?,
            running: number(row, "running")?,
            waiting: number(row, "waiting")?,
            oldest_ready_at: row.try_get("oldest_ready_at")?,
            concurrency: row.count("concurrency")?,
            executor_concurrency: row.count("executor_concurrency")?,
            rate_starts: row.count("rate_starts")?,
            rate_period: row.span("rate_period")?,
            strict: is("strict")?,
            behind_keys: number(row, "behind_keys")?,
            per_key: row.count("per_key")?,
            fair: is("fair")?,
            paused: is("paused")?,
            adjusted: is("adjusted")?,
            held_by: if number(row, "ready")? > 0 { idle.unwrap_or_default() } else { Vec::new() },
        })
    };
    db.run(Query::new(QUEUES)).await?.iter().map(queue).collect()
}

pub(crate) async fn executors(db: &Db) -> StoreResult<Vec<ExecutorInfo>> {
    const EXECUTORS: &str = "
        select executor_id, nullif(app_version, '') as app_version, started_at, heartbeat_at, workflows,
               heartbeat_at + stale_timeout * interval '1 microsecond' > statement_timestamp() as alive,
               (select count(*) from {s}.runs where owner = incarnation) as running
        from {s}.executors order by executor_id, incarnation";
    let executor = |row: &Row| {
        Ok(ExecutorInfo {
            id: row.try_get("executor_id")?,
            app_version: row.try_get("app_version")?,
            started_at: row.try_get("started_at")?,
            heartbeat_at: row.try_get("heartbeat_at")?,
            alive: row.try_get("alive")?,
            running: number(row, "running")?,
            workflows: row.try_get("workflows")?,
        })
    };
    db.run(Query::new(EXECUTORS)).await?.iter().map(executor).collect()
}

/// With `writes`, it fails on a server that is read-only.
pub(crate) async fn ping(db: &Db, writes: bool) -> StoreResult<()> {
    let sql = if writes { "delete from {s}.executors where false" } else { "select from {s}.executors limit 1" };
    db.run(Query::new(sql)).await.map(drop)
}
