//! Bulk actions, and how far each has got.

use std::time::Duration;

use tokio_postgres::Row;

use super::query::{Columns, json, scalar};
use super::search::{Search, WALK_AN_INDEX};
use super::{Db, Query, StoreError, StoreResult};
use crate::model::time::micros;
use crate::model::{BulkAction, BulkProgress, Criteria, RunKey};

/// A bulk action in the hands of whoever carries it out.
#[derive(Clone, Debug)]
pub(crate) struct Job {
    pub progress: BulkProgress,
    pub criteria: Criteria,
    pub pause: Duration,
    /// What is left of that after its last change.
    pub pause_left: Duration,
    pub version: Option<String>,
    /// That of the last run that it has dealt with.
    pub place: i64,
    /// Tells this holder from any that has taken over.
    pub driver: i64,
}

/// At least so many runs have been changed. The count of their actions lacks those that have been pruned.
macro_rules! done {
    ($known:literal) => {
        concat!("greatest(", $known, ", (select count(*) from {s}.actions where bulk = bulk_actions.id))")
    };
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
    pub version: Option<&'a str>,
    pub by: Option<&'a str>,
}

/// Stores it with the runs that match now, unless its id is taken. Returns false if the one with that id is another: its
/// action or version differs, or its filter in more than times, which a repeat may have counted from a later moment.
///
/// The oldest run comes first, so that a key keeps its order and a parent brings back its children. A cancel begins with the
/// newest, lest it make room for those to start; but with parents before children, whose ends they would act on.
pub(crate) async fn create(db: &Db, job: &NewJob<'_>) -> StoreResult<bool> {
    let mut search = Search::new(db, job.criteria).await?;
    let found = search.all(db, "r.key, r.depth").await?;
    let (id, action) = (search.argument(job.id), search.argument(job.action.as_str()));
    let (filter, pause) = (search.argument(json(job.criteria)), search.argument(micros(job.pause)));
    let (version, by) = (search.argument(job.version), search.argument(job.by));
    let sql = format!(
        "with found as ({found}),
         made as (insert into {{s}}.bulk_actions (id, action, filter, pause, version, actor, matched)
                  select {id}, {action}, {filter}, {pause}, {version}, {by}, (select count(*) from found)
                  on conflict do nothing returning id),
         of_a_pruned_one as (update {{s}}.actions set bulk = null where bulk = (select id from made))
         insert into {{s}}.bulk_runs
         select id, case when {action} = 'cancel' then (least(depth, 30000)::bigint << 48) - key else key end, key
         from made, found"
    );
    search.run(db, sql).await?;
    let same = Query::new(
        "select filter from {s}.bulk_actions where id = $1 and action = $2 and version is not distinct from $3",
    );
    let rows = db.run(same.bind(job.id).bind(job.action.as_str()).bind(job.version)).await?;
    let stored: Option<Criteria> = scalar(&rows)?.map(serde_json::from_str).transpose()?;
    let timeless = |criteria: Criteria| {
        json(&Criteria { created_after: None, created_before: None, ended_after: None, ended_before: None, ..criteria })
    };
    Ok(stored.map(timeless) == Some(timeless(job.criteria.clone())))
}

/// The next runs of `job`, with their places.
pub(crate) async fn page(db: &Db, job: &Job, most: i64) -> StoreResult<Vec<(i64, RunKey)>> {
    const SQL: &str = "select place, run from {s}.bulk_runs where bulk = $1 and place > $2 order by place limit $3";
    let queries =
        [Query::new(WALK_AN_INDEX), Query::new(SQL).bind(job.progress.id.as_str()).bind(job.place).bind(most)];
    db.run_all(&queries).await?[1].iter().map(|row| Ok((row.try_get("place")?, RunKey(row.try_get("run")?)))).collect()
}

/// What a bulk action has to do about one of its runs.
#[derive(Debug, PartialEq)]
pub(crate) enum Standing {
    Done,
    /// It has been pruned or superseded, or somebody else has dealt with it since the action began.
    Overtaken,
    Due {
        id: String,
        /// Why it must be refused, as the rest of a sentence about it.
        objection: Option<String>,
    },
}

pub(crate) async fn standing(db: &Db, job: &BulkProgress, run: RunKey) -> StoreResult<Standing> {
    const SQL: &str = "
        select r.id, r.status, exists (select from {s}.actions where bulk = $1 and run + 0 = $2) as is_done,
               coalesce(r.finished_at > b.created_at, false)
               or exists (select from {s}.actions where run = $2 and at > b.created_at
                          and (kind = 'retry' or kind = 'resume' and b.action <> 'cancel'))
               or case b.action when 'cancel' then r.stopping is not null
                                else {s}.superseded_by($2, true) is not null end as is_overtaken,
               case when r.finished_at is not null then {s}.objection_to_reviving($2) end as objection
        from {s}.runs r, {s}.bulk_actions b where r.key = $2 and b.id = $1";
    let rows = db.run(Query::new(SQL).bind(job.id.as_str()).bind(run.0)).await?;
    let Some(row) = rows.first() else { return Ok(Standing::Overtaken) };
    let applies = row.status("status")?.is_some_and(|status| job.action.applies_to(status));
    Ok(if row.try_get("is_done")? {
        Standing::Done
    } else if row.try_get("is_overtaken")? || !applies {
        Standing::Overtaken
    } else {
        Standing::Due { id: row.try_get("id")?, objection: row.try_get("objection")? }
    })
}

/// Takes on one that nobody is carrying out: the one called `id`, or else the oldest.
pub(crate) async fn take(db: &Db, id: Option<&str>) -> StoreResult<Option<Job>> {
    const SQL: &str = concat!(
        "update {s}.bulk_actions set driver = $2, done = ",
        done!("done"),
        ", ",
        held!(),
        " where id = (select id from {s}.bulk_actions where finished_at is null and coalesce(id = $1, true)
                      and coalesce(held_until not between clock_timestamp() and clock_timestamp() + interval '1 minute', true)
                      order by created_at limit 1 for update skip locked)
          returning *, (select date_part('epoch', {s}.now() - max(at)) * 1e6 from {s}.actions
                        where bulk = bulk_actions.id)::bigint as since_last"
    );
    let driver = uuid::Uuid::new_v4().as_u64_pair().1.cast_signed();
    let read = |row: &Row| {
        let (criteria, pause) = (serde_json::from_str(row.try_get("filter")?)?, row.span("pause")?.unwrap_or_default());
        let place = row.try_get::<_, Option<i64>>("place")?.unwrap_or(i64::MIN);
        let pause_left = row.span("since_last")?.map_or(Duration::ZERO, |since| pause.saturating_sub(since));
        let version = row.try_get("version")?;
        Ok(Job { progress: progress(row)?, criteria, pause, pause_left, version, place, driver })
    };
    db.run(Query::new(SQL).bind(id).bind(driver)).await?.first().map(read).transpose()
}

/// Returns false if it has been stopped or taken over. The count of those done is exact only if it `is_over`.
pub(crate) async fn save(db: &Db, job: &Job, is_over: bool) -> StoreResult<bool> {
    const SQL: &str = concat!(
        "update {s}.bulk_actions
         set place = $3, done = case when $8 or stopped then ",
        done!("$4"),
        " else $4 end,
             passed_over = $5, refused = $6, refusals = $7, finished_at = coalesce(finished_at, case when $8 then {s}.now() end), ",
        held!(),
        " where id = $1 and driver = $2 returning not stopped"
    );
    let BulkProgress { id, done, passed_over, refused, refusals, .. } = &job.progress;
    let query = Query::new(SQL)
        .bind(id.as_str())
        .bind(job.driver)
        .bind(job.place)
        .bind(*done as i64)
        .bind(*passed_over as i64)
        .bind(*refused as i64)
        .bind(json(refusals))
        .bind(is_over);
    let queries: Vec<_> = [query].into_iter().chain(is_over.then(|| forgetting_runs(id))).collect();
    Ok(scalar(&db.run_all(&queries).await?[0])? == Some(true))
}

fn forgetting_runs(id: &str) -> Query<'_> {
    const SQL: &str = "
        delete from {s}.bulk_runs
        where bulk = $1 and exists (select from {s}.bulk_actions where id = $1 and finished_at is not null)";
    Query::new(SQL).bind(id)
}

pub(crate) async fn stop(db: &Db, id: &str) -> StoreResult<()> {
    const SQL: &str = concat!(
        "update {s}.bulk_actions set stopped = true, finished_at = {s}.now(), done = ",
        done!("done"),
        " where id = $1 and finished_at is null"
    );
    db.run_all(&[Query::new(SQL).bind(id), forgetting_runs(id)]).await.map(drop)
}

/// The one called `id`; or else 100, those that are going first and then the latest.
pub(crate) async fn list(db: &Db, id: Option<&str>) -> StoreResult<Vec<BulkProgress>> {
    let sql = match id {
        Some(_) => "select * from {s}.bulk_actions where id = $1",
        None => "select * from {s}.bulk_actions order by finished_at is not null, created_at desc limit 100",
    };
    db.run(Query::new(sql).bind(id)).await?.iter().map(progress).collect()
}
