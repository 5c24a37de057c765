//! Executors: their heartbeats, their session locks and their deaths.

use std::time::{Duration, SystemTime};

use super::query::scalar;
use super::starts::Identity;
use super::{Db, DedicatedConnection, Query, StoreError, StoreResult};
use crate::model::time::{from_micros, micros};
use crate::model::{Incarnation, Server};

/// Shared, so that a backend left over from a lost connection cannot keep its successor from taking it.
const LOCK: &str = "select case when $2 then pg_advisory_lock_shared('{s}.executors'::regclass::oid::integer, $1) end";

/// An incarnation's row. A failover can give its number to another, but not its time.
#[derive(Clone, Copy)]
pub(crate) struct Registration {
    pub me: Incarnation,
    started_at: SystemTime,
    /// Where it was last found.
    pub server: Server,
}

/// Adds an incarnation. If the connection is `direct`, it holds its lock before anyone can see the row.
pub(crate) async fn register(
    connection: &mut DedicatedConnection,
    direct: bool,
    identity: &Identity,
    stale_timeout: Duration,
    workflows: &[String],
) -> StoreResult<Registration> {
    const SQL: &str = "insert into {s}.executors (locked, executor_id, app_version, stale_timeout, workflows, format)
                       values ($1, $2, $3, $4, $5, 2)
                       returning incarnation, started_at, pg_postmaster_start_time() as server";
    let insert = Query::new(SQL)
        .bind(direct)
        .bind(identity.executor_id.as_str())
        .bind(identity.app_version.as_str())
        .bind(micros(stale_timeout))
        .bind(workflows.to_vec());
    let unlock = Query::new("select case when $1 then pg_advisory_unlock_all() end").bind(direct);
    let row = connection.hold(&[unlock, insert]).await?[1].pop();
    let row = row.ok_or_else(|| StoreError::Unreadable("no incarnation was returned".into()))?;
    let me = Incarnation(row.try_get("incarnation")?);
    relock(connection, direct, me).await?;
    Ok(Registration { me, started_at: row.try_get("started_at")?, server: Server(row.try_get("server")?) })
}

/// Takes the lock again, on a new connection.
pub(crate) async fn relock(connection: &mut DedicatedConnection, direct: bool, me: Incarnation) -> StoreResult<()> {
    connection.run(Query::new(LOCK).bind(me.0).bind(direct)).await.map(drop)
}

/// Returns `None` if the incarnation has been declared dead. `workflows` is given when it has changed.
pub(crate) async fn renew(
    connection: &mut DedicatedConnection,
    direct: bool,
    Registration { me, started_at, .. }: Registration,
    workflows: Option<&[String]>,
) -> StoreResult<Option<Registration>> {
    const SQL: &str = "update {s}.executors set heartbeat_at = statement_timestamp(), locked = $2,
                       workflows = coalesce($3, workflows) where incarnation = $1 and started_at = $4
                       returning pg_postmaster_start_time()";
    let renew = Query::new(SQL).bind(me.0).bind(direct).bind(workflows.map(<[_]>::to_vec)).bind(started_at);
    Ok(scalar(&connection.run(renew).await?)?.map(|server| Registration { me, started_at, server: Server(server) }))
}

/// An incarnation that has let go of its lock, or whose heartbeat is stale or in the future.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Absentee {
    pub incarnation: Incarnation,
    pub heartbeat: SystemTime,
    pub has_lost_its_lock: bool,
    /// The clock has been set back since its heartbeat, which so says nothing of how long it has been silent.
    pub is_ahead: bool,
    pub stale_timeout: Duration,
}

pub(crate) struct Survey {
    pub now: SystemTime,
    /// The server has only just started, so live executors may still be on their way back.
    pub just_started: bool,
    /// The asker has not been declared dead, the server is the same, and this very session holds its lock if it has one.
    pub whole: bool,
    /// A dead incarnation has left a transaction open.
    pub abandoned: bool,
    pub absentees: Vec<Absentee>,
}

/// The key of an advisory lock that all marked transactions share: "durable!" in ASCII.
macro_rules! step_seal {
    () => {
        "x'64757261626c6521'::bigint"
    };
}
pub(super) use step_seal;

/// Marks a transaction as one of the incarnation `$1`, for whoever declares that dead to end. The second lock tells the
/// first from an application's with the same numbers. It may run under the application's search_path.
macro_rules! mark {
    () => {
        concat!(
            "pg_catalog.pg_advisory_xact_lock_shared('{s}.entries'::pg_catalog.regclass::pg_catalog.oid::integer, $1) as mark,
             pg_catalog.pg_advisory_xact_lock_shared(",
            $crate::store::leases::step_seal!(),
            ") as seal"
        )
    };
}
pub(super) use mark;

/// Makes its transaction fail unless it runs on the server that each of these is.
pub(super) fn same_server(servers: Vec<SystemTime>) -> Query<'static> {
    Query::new("select {s}.same_server($1)").bind(servers)
}

/// For a transaction that a frozen executor could keep open, by not sending all of it or not reading its answer.
pub(super) fn marking(me: Incarnation) -> Query<'static> {
    Query::new(concat!("select ", mark!())).bind(me.0)
}

/// The advisory locks of this database, as `locks`, and as `abandoned` the backends that a dead incarnation's
/// transactions have marked. A step outside a workflow marks its backend with 0.
macro_rules! with_locks {
    () => {
        concat!(
            "with advisory as materialized (
                 select classid, objid, objsubid, pid from pg_locks
                 where locktype = 'advisory' and database = (select oid from pg_database where datname = current_database())
             ), locks as (
                 select classid, objid, pid from advisory where objsubid = 2
             ), abandoned as (
                 select pid from locks where classid = '{s}.entries'::regclass and objid <> 0
                   and objid not in (select incarnation::oid from {s}.executors)
                   and pid in (select pid from advisory where objsubid = 1 and classid::bigint << 32 | objid::bigint = ",
            step_seal!(),
            ")) "
        )
    };
}

pub(crate) async fn survey(
    connection: &mut DedicatedConnection,
    Registration { me, started_at, server }: Registration,
) -> StoreResult<Survey> {
    const SQL: &str = concat!(
        with_locks!(),
        ", sessions as (select objid, pid from locks where classid = '{s}.executors'::regclass)
        select {s}.now(), pg_postmaster_start_time() > statement_timestamp() - interval '3 seconds' as just_started,
               e.incarnation, e.heartbeat_at,
               exists (select from {s}.executors where incarnation = $1 and started_at = $2 and pg_postmaster_start_time() = $3
                       and (not locked or (incarnation::oid, pg_backend_pid()) in (select * from sessions))) as whole,
               exists (select from abandoned) as abandoned,
               e.locked and e.incarnation::oid not in (select objid from sessions) as has_lost_its_lock,
               e.heartbeat_at > statement_timestamp() + interval '1 second' as is_ahead, e.stale_timeout
        from (values (1)) one left join {s}.executors e
          on e.incarnation <> $1
         and (e.heartbeat_at + e.stale_timeout * interval '1 microsecond' < statement_timestamp()
              or e.heartbeat_at > statement_timestamp() + interval '1 second'
              or e.locked and e.incarnation::oid not in (select objid from sessions))"
    );
    let rows = connection.run(Query::new(SQL).bind(me.0).bind(started_at).bind(server.0)).await?;
    let first = rows.first().ok_or_else(|| StoreError::Unreadable("the survey is empty".into()))?;
    let mut survey = Survey {
        now: first.try_get("now")?,
        just_started: first.try_get("just_started")?,
        whole: first.try_get("whole")?,
        abandoned: first.try_get("abandoned")?,
        absentees: Vec::new(),
    };
    for row in &rows {
        if let Some(incarnation) = row.try_get::<_, Option<i32>>("incarnation")? {
            survey.absentees.push(Absentee {
                incarnation: Incarnation(incarnation),
                heartbeat: row.try_get("heartbeat_at")?,
                has_lost_its_lock: row.try_get("has_lost_its_lock")?,
                is_ahead: row.try_get("is_ahead")?,
                stale_timeout: from_micros(row.try_get("stale_timeout")?),
            });
        }
    }
    Ok(survey)
}

/// Frees the absentee's runs for others, unless it has renewed its heartbeat since. Returns its executor id if so.
pub(crate) async fn declare_dead(
    connection: &mut DedicatedConnection,
    absentee: Absentee,
) -> StoreResult<Option<String>> {
    const SQL: &str = "
        delete from {s}.executors where incarnation = (
            select incarnation from {s}.executors where incarnation = $1 and heartbeat_at = $2 for update skip locked)
        returning executor_id";
    scalar(&connection.run(Query::new(SQL).bind(absentee.incarnation.0).bind(absentee.heartbeat)).await?)
}

/// Ends the transactions that dead incarnations left open, whose locks would hold up claims and their runs.
pub(crate) async fn end_abandoned_transactions(db: &Db) -> StoreResult<()> {
    db.run(Query::new(concat!(with_locks!(), "select pg_terminate_backend(pid) from abandoned"))).await.map(drop)
}

pub(crate) async fn retire(db: &Db, me: Incarnation) -> StoreResult<()> {
    db.run(Query::new("delete from {s}.executors where incarnation = $1").bind(me.0)).await.map(drop)
}

pub(crate) async fn any_of_format_1(db: &Db) -> StoreResult<bool> {
    const SQL: &str = "select from {s}.executors
                       where format = 1 and heartbeat_at + stale_timeout * interval '1 microsecond' > statement_timestamp()";
    Ok(!db.run(Query::new(SQL)).await?.is_empty())
}
