//! Executors: their heartbeats, their session locks and their deaths.

use std::time::{Duration, SystemTime};

use super::query::scalar;
use super::runs::{Claimed, ClaimedRow, claimed_columns};
use super::starts::Labels;
use super::{Db, Line, Query, StoreError, StoreResult};
use crate::model::Incarnation;
use crate::model::time::micros;

/// Shared, so that a backend left over from a lost connection cannot keep its successor from taking it.
const LOCK: &str = "select case when $2 then pg_advisory_lock_shared('{s}.executors'::regclass::oid::integer, $1) end";

/// Adds an incarnation. If the line is `direct`, it holds its lock before anyone can see the row.
pub(crate) async fn register(
    line: &mut Line,
    direct: bool,
    labels: &Labels,
    stale_timeout: Duration,
    workflows: &[String],
) -> StoreResult<Incarnation> {
    const SQL: &str = "insert into {s}.executors (locked, executor_id, app_version, stale_timeout, workflows, format)
                       values ($1, $2, $3, $4, $5, 2) returning incarnation";
    let insert = Query::new(SQL)
        .bind(direct)
        .bind(labels.executor_id.as_str())
        .bind(labels.app_version.as_str())
        .bind(micros(stale_timeout))
        .bind(workflows.to_vec());
    let incarnation = scalar(&line.hold(&[insert]).await?[0])?;
    let incarnation = incarnation.ok_or_else(|| StoreError::Unreadable("no incarnation was returned".into()))?;
    line.run(Query::new(LOCK).bind(incarnation).bind(direct)).await?;
    Ok(Incarnation(incarnation))
}

/// Takes the lock again, on a new connection.
pub(crate) async fn relock(line: &mut Line, direct: bool, me: Incarnation) -> StoreResult<()> {
    line.run(Query::new(LOCK).bind(me.0).bind(direct)).await.map(drop)
}

/// Returns false if the incarnation has been declared dead. `workflows` is given when it has changed.
pub(crate) async fn renew(
    line: &mut Line,
    direct: bool,
    me: Incarnation,
    workflows: Option<&[String]>,
) -> StoreResult<bool> {
    const SQL: &str = "update {s}.executors set heartbeat_at = statement_timestamp(), locked = $2,
                       workflows = coalesce($3, workflows) where incarnation = $1 returning 1";
    Ok(!line.run(Query::new(SQL).bind(me.0).bind(direct).bind(workflows.map(<[_]>::to_vec))).await?.is_empty())
}

/// An incarnation that has let go of its lock or has a stale heartbeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Suspect {
    pub incarnation: Incarnation,
    pub heartbeat: SystemTime,
}

pub(crate) struct Survey {
    pub now: SystemTime,
    /// The server has only just started, so live executors may still be on their way back.
    pub just_started: bool,
    /// The asker has not been declared dead, and this very session holds its lock if it has one.
    pub whole: bool,
    /// A dead incarnation has left a transactional step open.
    pub abandoned: bool,
    pub suspects: Vec<Suspect>,
}

/// The key of an advisory lock that all transactional steps share: "durable!" in ASCII.
macro_rules! step_seal {
    () => {
        "x'64757261626c6521'::bigint"
    };
}
pub(super) use step_seal;

/// The advisory locks of this database, as `locks`, and as `abandoned` the backends that a dead incarnation's
/// transactional steps have marked. A step outside a workflow marks its backend with 0.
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

pub(crate) async fn survey(line: &mut Line, me: Incarnation) -> StoreResult<Survey> {
    const SQL: &str = concat!(
        with_locks!(),
        ", sessions as (select objid, pid from locks where classid = '{s}.executors'::regclass)
        select {s}.now(), pg_postmaster_start_time() > statement_timestamp() - interval '3 seconds',
               e.incarnation, e.heartbeat_at,
               exists (select from {s}.executors where incarnation = $1
                       and (not locked or (incarnation::oid, pg_backend_pid()) in (select * from sessions))),
               exists (select from abandoned)
        from (values (1)) one left join {s}.executors e
          on e.incarnation <> $1
         and (e.heartbeat_at + e.stale_timeout * interval '1 microsecond' < statement_timestamp()
              or e.locked and e.incarnation::oid not in (select objid from sessions))"
    );
    let rows = line.run(Query::new(SQL).bind(me.0)).await?;
    let first = rows.first().ok_or_else(|| StoreError::Unreadable("the survey is empty".into()))?;
    let mut survey = Survey {
        now: first.try_get(0)?,
        just_started: first.try_get(1)?,
        whole: first.try_get(4)?,
        abandoned: first.try_get(5)?,
        suspects: Vec::new(),
    };
    for row in &rows {
        if let Some(incarnation) = row.try_get::<_, Option<i32>>(2)? {
            survey.suspects.push(Suspect { incarnation: Incarnation(incarnation), heartbeat: row.try_get(3)? });
        }
    }
    Ok(survey)
}

/// Frees the suspect's runs for others, unless it has renewed its heartbeat since. Returns its executor id if so.
pub(crate) async fn declare_dead(line: &mut Line, suspect: Suspect) -> StoreResult<Option<String>> {
    const SQL: &str = "
        delete from {s}.executors where incarnation = (
            select incarnation from {s}.executors where incarnation = $1 and heartbeat_at = $2 for update skip locked)
        returning executor_id";
    scalar(&line.run(Query::new(SQL).bind(suspect.incarnation.0).bind(suspect.heartbeat)).await?)
}

/// Ends the transactional steps that dead incarnations left open, whose locks would block their next attempts.
pub(crate) async fn end_abandoned_transactions(db: &Db) -> StoreResult<()> {
    db.run(Query::new(concat!(with_locks!(), "select pg_terminate_backend(pid) from abandoned"))).await.map(drop)
}

/// Those of the runs `keys` that `me` came to own by recovering them.
pub(crate) async fn recovered_by(db: &Db, me: Incarnation, keys: Vec<i64>) -> StoreResult<Vec<ClaimedRow>> {
    const SQL: &str = concat!(
        "select ",
        claimed_columns!(),
        ", false as first from {s}.runs r where r.key = any ($2) and coalesce(r.owner, 0) = $1 and exists (
            select from {s}.incidents where run_key = r.key and epoch = r.epoch - 1 and status = 'PENDING')"
    );
    Claimed::from_rows(&db.run(Query::new(SQL).bind(me.0).bind(keys)).await?)
}

pub(crate) async fn retire(db: &Db, me: Incarnation) -> StoreResult<()> {
    db.run(Query::new("delete from {s}.executors where incarnation = $1").bind(me.0)).await.map(drop)
}
