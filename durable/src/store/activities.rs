//! What steps have shown of themselves before their results.

use std::sync::Arc;
use std::time::SystemTime;

use tokio_postgres::Row;

use super::query::{Columns, keys};
use super::{Db, Query, Seal, StoreResult};
use crate::codec::Payload;
use crate::model::{Fence, RunKey, RunningStep};

/// A step's word of its progress.
#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub value: Payload,
    pub at: SystemTime,
    /// How many items the step had appended by then.
    pub items: i64,
}

pub(crate) struct Running {
    pub branch: Arc<str>,
    pub name: &'static str,
    pub attempt: u32,
    pub started_at: SystemTime,
}

pub(crate) struct Update {
    pub fence: Fence,
    pub token: i64,
    pub version: i64,
    pub running: Option<Running>,
    pub report: Option<Report>,
}

/// Returns the runs whose fences held.
pub(crate) async fn write(db: &Db, updates: &[Update]) -> StoreResult<Vec<RunKey>> {
    const SQL: &str = "
        with held as materialized (
            select u.* from unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)
                u (run, owner, epoch, reached, token, version, branch, name, attempt, started_at, reported_at, items, codec,
                   progress),
                lateral (select from {s}.runs r where r.key = u.run and r.epoch = u.epoch and coalesce(r.owner, 0) = u.owner
                         for share skip locked) locked
        ), written as (
            insert into {s}.activities as old (run, token, epoch, version, reached, branch, name, attempt, started_at,
                                               reported_at, items, codec, progress)
            select run, token, epoch, version, reached, branch, name, attempt, started_at, reported_at, items, codec, progress
            from held
            on conflict (run, token) do update
            set epoch = excluded.epoch, version = excluded.version, reached = excluded.reached, branch = excluded.branch,
                name = excluded.name, attempt = excluded.attempt, started_at = excluded.started_at,
                reported_at = excluded.reported_at, items = excluded.items, codec = excluded.codec,
                progress = excluded.progress
            where old.epoch <> excluded.epoch or old.version < excluded.version)
        select distinct run from held";
    let running = || updates.iter().map(|update| update.running.as_ref());
    let reports = || updates.iter().map(|update| update.report.as_ref());
    let query = Query::new(SQL)
        .column(updates, |update| update.fence.key.0)
        .column(updates, |update| update.fence.owner.0)
        .column(updates, |update| update.fence.epoch.0)
        .column(updates, |update| update.fence.basis.reached)
        .column(updates, |update| update.token)
        .column(updates, |update| update.version)
        .column(running(), |running| running.map(|running| &*running.branch))
        .column(running(), |running| running.map(|running| running.name))
        .column(running(), |running| running.map(|running| running.attempt as i32))
        .column(running(), |running| running.map(|running| running.started_at))
        .column(reports(), |report| report.map(|report| report.at))
        .column(reports(), |report| report.map(|report| report.items))
        .payloads(&db.seal, reports().map(|report| Some(&report?.value)));
    keys(&db.run(query).await?)
}

/// A step that has succeeded, and the entry that says so.
pub(crate) struct Spent {
    pub run: RunKey,
    pub identity: i64,
    pub seq: i32,
    pub token: i64,
}

/// Leaves the row of a step whose entry a failover has lost: its next execution must take this one's items back.
pub(crate) async fn delete(db: &Db, steps: &[Spent]) -> StoreResult<()> {
    const SQL: &str = "
        delete from {s}.activities where ctid = any (array(
            select a.ctid from unnest($1, $2, $3, $4) u (run, identity, seq, token),
                   lateral (select from {s}.entries where run_key = u.run and seq = u.seq and token = u.token
                            and state = {State::Ok} offset 0) recorded,
                   lateral (select ctid from {s}.activities where run = u.run and token = u.identity offset 0) a))";
    let query = Query::new(SQL)
        .column(steps, |step| step.run.0)
        .column(steps, |step| step.identity)
        .column(steps, |step| step.seq)
        .column(steps, |step| step.token);
    db.run(query).await.map(drop)
}

pub(crate) struct Left {
    pub token: i64,
    pub report: Option<Report>,
    /// The last of its executions that has appended something.
    pub execution: Option<i64>,
}

/// What the run's unfinished steps have left. It deletes what a crash has left of those that succeeded.
pub(crate) async fn load(db: &Db, run: RunKey) -> StoreResult<Vec<Left>> {
    const TIDY: &str = "
        delete from {s}.activities where run = $1 and token = any (array(
            select token from {s}.entries where run_key = $1 and kind = {OperationKind::Step} and state = {State::Ok}))";
    const LOAD: &str =
        "select token, execution, reported_at, items, codec, progress from {s}.activities where run = $1";
    let read = |row: &Row| {
        let report = match row.payload(&db.seal, "codec", "progress")? {
            Some(value) => Some(Report { value, at: row.try_get("reported_at")?, items: row.try_get("items")? }),
            None => None,
        };
        Ok(Left { token: row.try_get("token")?, report, execution: row.try_get("execution")? })
    };
    db.run_all(&[TIDY, LOAD].map(|sql| Query::new(sql).bind(run.0))).await?[1].iter().map(read).collect()
}

/// The steps that are running under the run's present owner, the longest-running first. A row lags behind the journal.
pub(super) fn running_in(run: RunKey) -> Query<'static> {
    const SQL: &str = "
        select branch, name, attempt, started_at, reported_at, codec, progress from {s}.activities a
        where run = $1 and started_at is not null
          and epoch = (select epoch from {s}.runs where key = $1 and owner is not null)
          and not exists (select from {s}.entries where run_key = $1 and seq > a.reached and token = a.token
                          and state in ({State::Ok}, {State::Err}, {State::FailedAttempt}) offset 0)
        order by started_at, token limit 100";
    Query::new(SQL).bind(run.0)
}

pub(super) fn running(row: &Row, seal: &Seal) -> StoreResult<RunningStep> {
    Ok(RunningStep {
        branch: row.try_get("branch")?,
        name: row.try_get("name")?,
        attempt: row.try_get::<_, i32>("attempt")?.unsigned_abs(),
        started_at: row.try_get("started_at")?,
        progress: row.payload(seal, "codec", "progress")?,
        reported_at: row.try_get("reported_at")?,
    })
}
