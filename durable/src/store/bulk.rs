//! Bulk actions, and how far each has got.

use std::time::Duration;

use tokio_postgres::Row;

use super::query::{Columns, json, keys, scalar};
use super::{Db, Query, StoreError, StoreResult};
use crate::model::time::micros;
use crate::model::{BulkAction, BulkProgress, Criteria, RunKey};

/// A bulk action in the hands of whoever carries it out.
#[derive(Clone, Debug)]
pub(crate) struct Job {
    pub progress: BulkProgress,
    pub criteria: Criteria,
    pub pause: Duration,
    /// The cursor of the last run that it has dealt with.
    pub place: String,
    /// Tells this holder from any that has taken over.
    pub driver: i64,
}

/// Others take over from a holder that has not saved its progress for so long.
macro_rules! held {
    () => {
        "held_until = clock_timestamp() + interval '5 seconds'"
    };
}

fn progress(row: &Row) -> StoreResult<BulkProgress> {
    let count = |column| row.count(column).map(Option::unwrap_or_default);
    let action = row.try_get::<_, &str>("action")?.parse::<BulkAction>();
    Ok(BulkProgress {
        id: row.try_get("id")?,
        action: action.map_err(|error| StoreError::Unreadable(error.to_string()))?,
        by: row.try_get("actor")?,
        created_at: row.try_get("created_at")?,
        finished_at: row.try_get("finished_at")?,
        stopped: row.try_get("stopped")?,
        matched: count("matched")?,
        done: count("done")?,
        passed_over: count("passed_over")?,
        refused: count("refused")?,
        refusals: row.json("refusals")?.unwrap_or_default(),
    })
}

#[derive(Debug)]
pub(crate) struct NewJob<'a> {
    pub id: &'a str,
    pub action: BulkAction,
    pub criteria: &'a Criteria,
    pub pause: Duration,
    pub by: Option<&'a str>,
    pub matched: u64,
}

/// Stores it, unless its id is taken. Its place is ahead of all the runs that there are, and behind all that are to come.
/// Returns false if the one with that id has another action.
pub(crate) async fn create(db: &Db, job: &NewJob<'_>) -> StoreResult<bool> {
    const SQL: &str = "
        insert into {s}.bulk_actions (id, action, filter, pause, actor, matched, place)
        select $1, $2, $3, $4, $5, $6, (select coalesce(max(key), 0) + 1 from {s}.runs)
               || case when $7 then '.' || (extract(epoch from {s}.now()) * 1000000)::bigint else '' end
        on conflict do nothing";
    let create = Query::new(SQL)
        .bind(job.id)
        .bind(job.action.as_str())
        .bind(json(job.criteria))
        .bind(micros(job.pause))
        .bind(job.by)
        .bind(job.matched as i64)
        .bind(job.criteria.goes_by_ending());
    let same = Query::new("select from {s}.bulk_actions where id = $1 and action = $2").bind(job.id);
    Ok(!db.run_all(&[create, same.bind(job.action.as_str())]).await?[1].is_empty())
}

/// Takes on one that nobody is carrying out: the one called `id`, or else the oldest.
pub(crate) async fn take(db: &Db, id: Option<&str>) -> StoreResult<Option<Job>> {
    const SQL: &str = concat!(
        "update {s}.bulk_actions set driver = $2, done = (select count(*) from {s}.actions where bulk = bulk_actions.id), ",
        held!(),
        " where id = (select id from {s}.bulk_actions where finished_at is null and coalesce(id = $1, true)
                      and coalesce(held_until not between clock_timestamp() and clock_timestamp() + interval '1 minute', true)
                      order by created_at limit 1 for update skip locked)
          returning *"
    );
    let driver = uuid::Uuid::new_v4().as_u64_pair().1.cast_signed();
    let read = |row: &Row| {
        let (criteria, pause) = (serde_json::from_str(row.try_get("filter")?)?, row.span("pause")?.unwrap_or_default());
        Ok(Job { progress: progress(row)?, criteria, pause, place: row.try_get("place")?, driver })
    };
    db.run(Query::new(SQL).bind(id).bind(driver)).await?.first().map(read).transpose()
}

/// Returns false if it has been stopped or taken over. The count of those done is exact only if it `is_over`.
pub(crate) async fn save(db: &Db, job: &Job, is_over: bool) -> StoreResult<bool> {
    const SQL: &str = concat!(
        "update {s}.bulk_actions
         set place = $3, done = case when $8 or stopped then (select count(*) from {s}.actions where bulk = $1) else $4 end,
             passed_over = $5, refused = $6, refusals = $7, finished_at = coalesce(finished_at, case when $8 then {s}.now() end), ",
        held!(),
        " where id = $1 and driver = $2 returning not stopped"
    );
    let BulkProgress { id, done, passed_over, refused, refusals, .. } = &job.progress;
    let query = Query::new(SQL)
        .bind(id.as_str())
        .bind(job.driver)
        .bind(job.place.as_str())
        .bind(*done as i64)
        .bind(*passed_over as i64)
        .bind(*refused as i64)
        .bind(json(refusals))
        .bind(is_over);
    Ok(scalar(&db.run(query).await?)? == Some(true))
}

/// Those of `runs` that it has changed already.
pub(crate) async fn done_among(db: &Db, id: &str, runs: Vec<i64>) -> StoreResult<Vec<RunKey>> {
    let query = Query::new("select run from {s}.actions where bulk = $1 and run + 0 = any ($2)");
    keys(&db.run(query.bind(id).bind(runs)).await?)
}

pub(crate) async fn stop(db: &Db, id: &str) -> StoreResult<()> {
    const SQL: &str = "
        update {s}.bulk_actions
        set stopped = true, finished_at = {s}.now(), done = (select count(*) from {s}.actions where bulk = $1)
        where id = $1 and finished_at is null";
    db.run(Query::new(SQL).bind(id)).await.map(drop)
}

/// The one called `id`; or else 100, those that are going first and then the latest.
pub(crate) async fn list(db: &Db, id: Option<&str>) -> StoreResult<Vec<BulkProgress>> {
    let sql = match id {
        Some(_) => "select * from {s}.bulk_actions where id = $1",
        None => "select * from {s}.bulk_actions order by finished_at is not null, created_at desc limit 100",
    };
    db.run(Query::new(sql).bind(id)).await?.iter().map(progress).collect()
}
