//! Storing schedules, and advancing them.

use std::time::SystemTime;

use tokio_postgres::Row;

use super::actions::By;
use super::query::{Columns, json, scalar};
use super::{Db, DedicatedConnection, Query, StoreError, StoreResult};
use crate::model::schedule::{Advance, Definition, Due, Timing, run_id};
use crate::model::time::{from_micros, micros};
use crate::model::{ActionKind, Incarnation, RunKey, ScheduleInfo, Trigger};

/// The most schedules that one statement advances.
const BATCH: i64 = 200;

/// Inserts a definition, or replaces one while keeping its place in time. The caller adds when that is allowed.
macro_rules! upsert {
    () => {
        "insert into {s}.schedules as old (name, cron, timezone, missed, overlap, workflow, queue, tenant, priority,
                                           timeout, input_codec, input, next_at, declarers, revision)
         values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, {s}.xid())
         on conflict (name) do update
         set (cron, timezone, missed, overlap, workflow, queue, tenant, priority, timeout, input_codec, input) =
                 ($2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12),
             next_at = case when old.paused or (old.cron, old.timezone) = ($2, $3) then old.next_at else $13 end,
             waiting = old.waiting and (old.cron, old.timezone, old.overlap) = ($2, $3, $5),
             revision = excluded.revision, orphaned_at = null, retired = false,
             declarers = $14 || case when (old.cron, old.timezone, old.missed, old.overlap) = ($2, $3, $4, $5) then (
                 select array_agg(incarnation) from {s}.executors
                 where incarnation = any (old.declarers) and incarnation <> all ($14)) end "
    };
}

fn upsert<'a>(
    db: &Db,
    sql: &'static str,
    schedule: &'a Definition,
    first: SystemTime,
    by: Option<Incarnation>,
) -> Query<'a> {
    let Timing { cron, timezone, missed, overlap } = &schedule.timing;
    Query::new(sql)
        .bind(schedule.name.as_str())
        .bind(cron.as_str())
        .bind(timezone.as_str())
        .bind(json(missed))
        .bind(overlap.as_str())
        .bind(schedule.workflow.as_str())
        .bind(schedule.queue.as_deref().unwrap_or(""))
        .bind(schedule.tenant.as_deref().unwrap_or(""))
        .bind(schedule.priority)
        .bind(schedule.timeout.map(micros))
        .payload(&db.seal, &schedule.input)
        .bind(first)
        .bind(by.map(|by| vec![by.0]))
}

/// Returns false if a live executor's attribute has the name.
pub(crate) async fn create(db: &Db, schedule: &Definition, first: SystemTime) -> StoreResult<bool> {
    const FORGET: &str = "delete from {s}.schedules where name = $1 and retired";
    const SQL: &str = concat!(upsert!(), "where not {s}.any_alive(old.declarers) returning 1");
    let queries = [Query::new(FORGET).bind(schedule.name.as_str()), upsert(db, SQL, schedule, first, None)];
    Ok(!db.run_all(&queries).await?[1].is_empty())
}

/// Stores the schedules of `me`'s attributes, which are in order of name, and clears away those whose attribute is
/// gone. Returns the names that a run-time schedule of another workflow has taken.
///
/// A different definition gives way to one that is `launching`, or when no live executor has it; so the versions of
/// a rolling deploy do not take turns.
pub(crate) async fn declare(
    db: &Db,
    me: Incarnation,
    schedules: &[(&Definition, SystemTime)],
    launching: bool,
) -> StoreResult<Vec<String>> {
    const DECLARE: &str = concat!(
        upsert!(),
        "where old.workflow = $6
           and ($15 or not {s}.any_alive(old.declarers)
                or (old.cron, old.timezone, old.missed, old.overlap) = ($2, $3, $4, $5)
                   and (not old.declarers @> $14 or old.orphaned_at is not null))"
    );
    const ORPHAN: &str = "
        update {s}.schedules s set orphaned_at = coalesce(s.orphaned_at, {s}.now()), retired = gone.retired
        from (select name, retired from (
                  select name, orphaned_at, exists (select from {s}.executors where workflow = any (workflows))
                  from {s}.schedules where declarers is not null and not retired and not {s}.any_alive(declarers)
                  for update skip locked) o (name, orphaned_at, retired)
              where orphaned_at is null or retired) gone
        where s.name = gone.name";
    const FORGET: &str = "
        delete from {s}.schedules where name in (
            select name from {s}.schedules where orphaned_at < {s}.now() - interval '30 days' for update skip locked)";
    const TAKEN: &str = "select name from {s}.schedules where name = any ($1) and workflow <> name";

    let declare = |&(schedule, first)| upsert(db, DECLARE, schedule, first, Some(me)).bind(launching);
    let mut queries: Vec<_> = schedules.iter().map(declare).collect();
    let taken = Query::new(TAKEN).column(schedules, |(schedule, _)| schedule.name.as_str());
    queries.extend([Query::new(ORPHAN), Query::new(FORGET), taken]);
    super::query::values(&db.run_all(&queries).await?.pop().unwrap_or_default())
}

fn timing(row: &Row) -> StoreResult<Timing> {
    let overlap = row.try_get::<_, &str>("overlap")?.parse();
    Ok(Timing {
        cron: row.try_get("cron")?,
        timezone: row.try_get("timezone")?,
        missed: row.json("missed")?.unwrap_or_default(),
        overlap: overlap.map_err(|error: crate::EngineError| StoreError::Unreadable(error.to_string()))?,
    })
}

/// Every schedule, or the one called `name`.
pub(crate) async fn list(db: &Db, name: Option<&str>) -> StoreResult<Vec<ScheduleInfo>> {
    const SQL: &str = "
        select name, cron, timezone, missed, overlap, workflow, nullif(queue, '') as queue,
               nullif(tenant, '') as tenant, priority, timeout, input_codec, input, paused, next_at, last_at, last_run,
               declarers is not null as from_attribute, declarers is not null and not {s}.any_alive(declarers) as dormant,
               (select id from {s}.runs r where id = last_run and finished_at is null and overlap <> 'allow' and exists (
                    select from {s}.warnings where run = r.key and kind = 'holds_work_back' and subject = 'schedule ' || name))
               as held_by
        from {s}.schedules where not retired and ($1 is null or name = $1) order by name";
    let read = |row: &Row| {
        let Timing { cron, timezone, missed, overlap } = timing(row)?;
        Ok(ScheduleInfo {
            name: row.try_get("name")?,
            cron,
            timezone,
            workflow: row.try_get("workflow")?,
            input: row.input(&db.seal.for_show())?,
            queue: row.try_get("queue")?,
            tenant: row.try_get("tenant")?,
            priority: row.try_get("priority")?,
            timeout: row.try_get::<_, Option<i64>>("timeout")?.map(from_micros),
            missed,
            overlap,
            paused: row.try_get("paused")?,
            from_attribute: row.try_get("from_attribute")?,
            dormant: row.try_get("dormant")?,
            next_at: row.try_get("next_at")?,
            last_at: row.try_get("last_at")?,
            last_run: row.try_get("last_run")?,
            held_by: row.try_get("held_by")?,
        })
    };
    db.run(Query::new(SQL).bind(name)).await?.iter().map(read).collect()
}

/// Returns false if there is no such schedule.
pub(crate) async fn pause(db: &Db, name: &str) -> StoreResult<bool> {
    const SQL: &str = "update {s}.schedules set paused = true, next_at = null, waiting = false, revision = {s}.xid()
                       where name = $1 and not retired returning 1";
    Ok(!db.run(Query::new(SQL).bind(name)).await?.is_empty())
}

/// Returns false if the schedule is no longer as it was `seen`.
pub(crate) async fn resume(db: &Db, seen: &ScheduleInfo, next_at: Option<SystemTime>) -> StoreResult<bool> {
    const SQL: &str = "update {s}.schedules set paused = false, next_at = $4, revision = {s}.xid()
                       where name = $1 and paused and cron = $2 and timezone = $3 returning 1";
    let query = Query::new(SQL).bind(&*seen.name).bind(&*seen.cron).bind(&*seen.timezone).bind(next_at);
    Ok(!db.run(query).await?.is_empty())
}

/// Returns false if there is no such schedule, or a live executor's attribute declares it.
pub(crate) async fn delete(db: &Db, name: &str) -> StoreResult<bool> {
    const SQL: &str =
        "delete from {s}.schedules where name = $1 and not retired and not {s}.any_alive(declarers) returning 1";
    Ok(!db.run(Query::new(SQL).bind(name)).await?.is_empty())
}

/// A schedule as it was read.
#[derive(Debug)]
pub(crate) struct Revision {
    pub name: String,
    number: i64,
    /// Its last run, if that has not ended.
    pub busy_with: Option<RunKey>,
}

pub(crate) struct Survey {
    pub now: SystemTime,
    /// The earliest tick that has yet to come.
    pub upcoming: Option<SystemTime>,
    /// Some tick waits for a run to end.
    pub waiting: bool,
    pub due: Vec<(Revision, StoreResult<Due>)>,
}

/// Looks at the run-time schedules and those that are `declared` here, apart from those `set_aside`.
pub(crate) async fn survey(
    connection: &mut DedicatedConnection,
    declared: &[&str],
    set_aside: &[String],
) -> StoreResult<Survey> {
    const SQL: &str = "
        with mine as not materialized (
            select * from {s}.schedules where (declarers is null or name = any ($1)) and name <> all ($2))
        select {s}.now(), (select next_at from mine where next_at > {s}.now() order by next_at limit 1) as upcoming,
               exists (select from mine where next_at <= {s}.now() and waiting) as any_waiting, due.*
        from (values (1)) one left join (
            select name, revision, cron, timezone, missed, overlap, next_at, waiting, last.key as busy_with
            from mine, lateral (
                select (select key from {s}.runs where id = last_run and finished_at is null) offset 0) last (key)
            where next_at <= {s}.now() and not (waiting and last.key is not null) order by next_at limit $3) due on true";
    let rows = connection.run(Query::new(SQL).bind(declared.to_vec()).bind(set_aside.to_vec()).bind(BATCH)).await?;
    let first = rows.first().ok_or_else(|| StoreError::Unreadable("the survey of schedules is empty".into()))?;
    let read = |row: &Row| {
        let busy = row.try_get::<_, Option<i64>>("busy_with")?.is_some();
        Ok(Due { timing: timing(row)?, next_at: row.try_get("next_at")?, busy, waiting: row.try_get("waiting")? })
    };
    let mut due = Vec::new();
    for row in &rows {
        if let Some(name) = row.try_get("name")? {
            let busy_with = row.try_get::<_, Option<i64>>("busy_with")?.map(RunKey);
            due.push((Revision { name, number: row.try_get("revision")?, busy_with }, read(row)));
        }
    }
    let (upcoming, waiting) = (first.try_get("upcoming")?, first.try_get("any_waiting")?);
    Ok(Survey { now: first.try_get("now")?, upcoming, waiting, due })
}

/// The readable schedules whose next ticks are yet to come, each with that tick and the time.
pub(crate) async fn ahead(db: &Db) -> StoreResult<Vec<(Revision, Timing, SystemTime, SystemTime)>> {
    const SQL: &str = "select name, revision, cron, timezone, missed, overlap, next_at, {s}.now() as now
                       from {s}.schedules where next_at > {s}.now()";
    let read = |row: &Row| {
        let read = Revision { name: row.try_get("name")?, number: row.try_get("revision")?, busy_with: None };
        Ok::<_, StoreError>((read, timing(row)?, row.try_get("next_at")?, row.try_get("now")?))
    };
    Ok(db.run(Query::new(SQL)).await?.iter().filter_map(|row| read(row).ok()).collect())
}

/// Moves schedules on and enqueues their runs, in one statement. One that has changed since it was read is left out,
/// which is what makes a tick start one run across the fleet. Returns the number of runs.
pub(crate) async fn advance(
    connection: &mut DedicatedConnection,
    advances: &[(Revision, Advance)],
) -> StoreResult<u64> {
    const SQL: &str = "
        with advanced as (
            update {s}.schedules s
            set next_at = u.next_at, waiting = u.waiting, last_at = coalesce(u.last_at, s.last_at),
                last_run = coalesce(u.last_run, s.last_run), revision = {s}.xid()
            from unnest($1, $2, $3, $4, $5, $6) u (name, revision, next_at, waiting, last_at, last_run),
                 lateral (select name from {s}.schedules where name = u.name and revision = u.revision
                          for update skip locked) held
            where s.name = held.name
            returning s.name, s.workflow, s.input_codec, s.input, s.queue, s.tenant, s.priority, s.timeout
        ), started as (
            insert into {s}.runs (id, trigger, workflow, input_codec, input, queue, tenant, priority, timeout, status,
                                  changed)
            select id, trigger, workflow, input_codec, input, queue, tenant, priority, timeout, 'ENQUEUED', {s}.xid()
            from unnest($7, $8, $9) with ordinality t (name, id, trigger, place) join advanced a on a.name = t.name
            order by place on conflict (id) do nothing returning 1)
        select count(*) from started";
    let ticks = || advances.iter().flat_map(|(read, advance)| advance.ticks.iter().map(|&tick| (&*read.name, tick)));
    let query = Query::new(SQL)
        .column(advances, |(read, _)| read.name.as_str())
        .column(advances, |(read, _)| read.number)
        .column(advances, |(_, advance)| advance.next_at)
        .column(advances, |(_, advance)| advance.waiting)
        .column(advances, |(_, advance)| advance.ticks.last().copied())
        .column(advances, |(read, advance)| advance.ticks.last().map(|&tick| run_id(&read.name, tick)))
        .column(ticks(), |(name, _)| name)
        .column(ticks(), |(name, tick)| run_id(name, tick))
        .column(ticks(), |(name, at)| json(&Trigger::Schedule { name: name.to_owned(), at }));
    Ok(scalar::<i64>(&connection.run(query).await?)?.unwrap_or(0).unsigned_abs())
}

/// Enqueues a run of the schedule `name` for each id and tick, unless the id is taken. Returns the ids that were not.
pub(crate) async fn start_by_hand(
    db: &Db,
    name: &str,
    runs: &[(String, SystemTime)],
    by: By<'_>,
) -> StoreResult<Vec<String>> {
    const START: &str = "
        insert into {s}.runs (id, trigger, workflow, input_codec, input, queue, tenant, priority, timeout, status, changed)
        select id, trigger, workflow, input_codec, input, queue, tenant, priority, timeout, 'ENQUEUED', {s}.xid()
        from {s}.schedules, unnest($6, $7) with ordinality t (id, trigger, place) where name = $5 and not retired
        order by place on conflict (id) do nothing returning key, id";
    let mut query = by
        .noting_for(ActionKind::Start, "select key from started")
        .bind(name)
        .column(runs, |(id, _)| id.as_str())
        .column(runs, |&(_, at)| json(&Trigger::Schedule { name: name.to_owned(), at }));
    query.sql =
        format!("with started as ({START}), noted as ({}) select id from started order by key", query.sql).into();
    super::query::values(&db.run_all(&[super::control::fence(by.fence), query]).await?[1])
}
