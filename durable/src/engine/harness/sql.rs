//! What only the test kit does to a schema.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::model::time::micros;
use crate::model::{Fence, RunKey};
use crate::store::{Backoff, Db, DedicatedConnection, Query, StoreError, StoreResult};

/// The state of all runs at one moment.
#[derive(Debug, PartialEq)]
pub(crate) struct Overview {
    /// Changes whenever a run is created, changes hands, gets mail or records something.
    progress: (i64, i64),
    pub owned: usize,
    pub claimable: bool,
    /// Some step is in line for a limit.
    pub limited: bool,
    /// A timer has run out, and the sweep has not come yet.
    pub overdue: bool,
    pub next_due: Option<SystemTime>,
}

pub(crate) async fn overview(db: &Db, now: SystemTime) -> StoreResult<Overview> {
    const SQL: &str = "
        select coalesce(sum(1 + epoch % 1000000007 + signals), 0)::bigint as moves,
               (select count(*) from {s}.entries) + (select coalesce(sum(latest), 0)::bigint from {s}.mailboxes)
               as records, count(owner) as owned,
               count(lane) > 0 or exists (select from {s}.wakes) or exists (select from {s}.key_changes) as claimable,
               exists (select from {s}.limit_waiters) as limited, least(min(nullif(wake_at, {s}.never())), min(expires_at), (
                   select min(next_at) from {s}.schedules s where not s.waiting
                   or not exists (select from {s}.runs r where r.id = s.last_run and r.finished_at is null))) as next_due
        from {s}.runs";
    let rows = db.run(Query::new(SQL)).await?;
    let row = rows.first().ok_or_else(|| StoreError::Unreadable("an aggregate gave no row".into()))?;
    let next_due: Option<SystemTime> = row.try_get("next_due")?;
    Ok(Overview {
        progress: (row.try_get("moves")?, row.try_get("records")?),
        owned: row.try_get::<_, i64>("owned")? as usize,
        claimable: row.try_get("claimable")?,
        limited: row.try_get("limited")?,
        overdue: next_due.is_some_and(|due| due <= now),
        next_due,
    })
}

/// Whether all of `keys` exist, and none has ended or is paused.
pub(crate) async fn all_going(db: &Db, keys: &[RunKey]) -> StoreResult<bool> {
    const SQL: &str =
        "select where $1 <@ array(select key from {s}.runs where finished_at is null and status <> 'PAUSED')";
    Ok(!db.run(Query::new(SQL).column(keys, |key| key.0)).await?.is_empty())
}

pub(crate) async fn set_clock(db: &Db, ahead: Duration) -> StoreResult<()> {
    // In hours and less, since a day of an interval depends on the session's time zone.
    let (seconds, micros) = (micros(ahead) / 1_000_000, micros(ahead) % 1_000_000);
    let sql = format!(
        "create or replace function {{s}}.now() returns timestamptz language sql stable parallel safe
         return pg_catalog.statement_timestamp() + interval '{} hours {}.{micros:06} seconds'",
        seconds / 3600,
        seconds % 3600
    );
    db.run(Query::new(sql)).await.map(drop)
}

/// Leaves the run as a crash would: owned by an incarnation that is not alive.
pub(crate) async fn orphan(db: &Db, fence: Fence) -> StoreResult<()> {
    const SQL: &str = "update {s}.runs set owner = 2147483646 where key = $1 and owner = $2 and epoch = $3";
    db.run(Query::new(SQL).fence(Some(fence))).await.map(drop)
}

/// Deletes every run and event, and returns whether there was a run.
pub(crate) async fn clear(db: &Db) -> StoreResult<bool> {
    const REST: &str = "
        with entries as (delete from {s}.entries), inbox as (delete from {s}.inbox), events as (delete from {s}.events),
             subscriptions as (delete from {s}.subscriptions), published as (delete from {s}.published),
             incidents as (delete from {s}.incidents), warnings as (delete from {s}.warnings),
             mailboxes as (delete from {s}.mailboxes), cascades as (delete from {s}.cascades),
             wakes as (delete from {s}.wakes), requests as (delete from {s}.requests),
             callbacks as (delete from {s}.callbacks), activities as (delete from {s}.activities),
             restarts as (delete from {s}.restarts), labels as (delete from {s}.labels), failures as (delete from {s}.failures),
             actions as (delete from {s}.actions), lines as (delete from {s}.key_lines),
             bulks as (delete from {s}.bulk_actions), bulk_runs as (delete from {s}.bulk_runs),
             waiters as (delete from {s}.limit_waiters), starts as (delete from {s}.limit_starts)
        delete from {s}.queue_starts";
    let deleted = db.run_all(&[Query::new("delete from {s}.runs returning key"), Query::new(REST)]).await?;
    Ok(deleted.first().is_some_and(|runs| !runs.is_empty()))
}

/// Drops the schema over a new connection, so that it needs nothing of the engine's runtime.
pub(crate) async fn drop_schema(db: &Arc<Db>) -> StoreResult<()> {
    // That runtime may be blocked until this returns, and would then never end its transactions.
    const END_SESSIONS: &str = "
        select pg_terminate_backend(pid) from pg_stat_activity
        where usename = session_user and pid <> pg_backend_pid() and pid in (
            select l.pid from pg_locks l join pg_class c on c.oid = l.relation
            join pg_namespace n on n.oid = c.relnamespace
            where n.nspname = $1 and l.database = (select oid from pg_database where datname = current_database()))";
    const DROP: &str = "drop schema if exists {s} cascade";
    let (mut connection, mut backoff, mut tries) =
        (DedicatedConnection::new(db).with_patience(Duration::from_secs(10)), Backoff::default(), 0);
    loop {
        match connection.run_all(&[Query::new(END_SESSIONS).bind(db.schema.name()), Query::new(DROP)]).await {
            Err(error) if tries < 10 && (error.is_conflict() || error.is_lock_timeout()) => tries += 1,
            dropped => return dropped.map(drop),
        }
        backoff.pause().await;
    }
}
