//! Declared limits, and what operators have set in their place.

use tokio_postgres::Row;

use super::query::Columns;
use super::{Db, Query, StoreError, StoreResult, claims};
use crate::model::adjustment::Change;
use crate::model::time::micros;
use crate::model::{Adjustment, Limit, Queue, Target};

pub(crate) async fn declare_queue(db: &Db, queue: &Queue) -> StoreResult<()> {
    const KEYS: &str = "
        select {s}.reconsider_keys($1)
        where not exists (select from {s}.queues where name = $1 and per_key is not distinct from $2)";
    const SQL: &str = "
        insert into {s}.queues values ($1, $2, $3, $4, $5, $6, $7, $8) on conflict (name) do update
        set concurrency = $2, executor_concurrency = $3, rate_starts = $4, rate_period = $5, strict = $6, per_key = $7,
            fair = $8";
    let (name, per_key) = (queue.name.as_str(), queue.per_key.map(i64::from));
    let query = Query::new(SQL)
        .bind(name)
        .bind(queue.concurrency.map(i64::from))
        .bind(queue.executor_concurrency.map(i64::from))
        .bind(queue.rate_limit.map(|(starts, _)| i64::from(starts)))
        .bind(queue.rate_limit.map(|(_, period)| micros(period)))
        .bind(queue.strict)
        .bind(per_key)
        .bind(queue.fair);
    db.run_all(&[Query::new(KEYS).bind(name).bind(per_key), query]).await.map(drop)
}

pub(crate) async fn declare_limit(db: &Db, limit: &Limit) -> StoreResult<()> {
    const SQL: &str = "insert into {s}.limits values ($1, $2, $3, $4) on conflict (name) do update
                       set concurrency = $2, rate_starts = $3, rate_period = $4";
    let query = Query::new(SQL)
        .bind(limit.name.as_str())
        .bind(limit.concurrency.map(i64::from))
        .bind(limit.rate.map(|(starts, _)| i64::from(starts)))
        .bind(limit.rate.map(|(_, period)| micros(period)));
    db.run(query).await.map(drop)
}

/// Whether it has been declared, or has runs. Any tenant may be yet to come.
pub(crate) async fn is_known(db: &Db, target: &Target) -> StoreResult<bool> {
    let sql = match target {
        Target::Queue(_) => {
            "select where exists (select from {s}.queues where name = $1)
                       or exists (select from {s}.runs where queue = $1 and queue <> '')"
        }
        Target::Workflow(_) => {
            "select where exists (select from {s}.executors where $1 = any (workflows))
                       or exists (select from {s}.runs where workflow = $1)"
        }
        Target::Limit(_) => "select from {s}.limits where name = $1",
        Target::Tenant(_) => return Ok(true),
    };
    let has_one = Query::new("select from {s}.adjustments where name = $1 and kind = $2").bind(target.name());
    let found = db.run_all(&[Query::new(sql).bind(target.name()), has_one.bind(target.kind())]).await?;
    Ok(found.iter().any(|rows| !rows.is_empty()))
}

/// It takes the lock of claims or of shares, so that none is made under the old values once it has returned.
pub(crate) async fn change(db: &Db, target: &Target, change: &Change, by: Option<&str>) -> StoreResult<()> {
    const SET: &str = "
        insert into {s}.adjustments as old
        values ($1, $2, coalesce($3, false), $4, $5, $6, $7, $8, {s}.now(), $9) on conflict (kind, name) do update
        set paused = coalesce($3, old.paused), concurrency = coalesce($4, old.concurrency),
            executor_concurrency = coalesce($5, old.executor_concurrency), per_key = coalesce($6, old.per_key),
            rate_starts = coalesce($7, old.rate_starts), rate_period = coalesce($8, old.rate_period), at = excluded.at, actor = $9";
    const CLEAR: &str = "
        delete from {s}.adjustments where kind = $1 and name = $2
        and ($3 or not paused and num_nonnulls(concurrency, executor_concurrency, per_key, rate_starts) = 0)";
    const QUEUE: &str = "insert into {s}.queues (name, strict) values ($1, false) on conflict do nothing";
    let about = |sql| Query::new(sql).bind(target.kind()).bind(target.name());
    let set = about(SET)
        .bind(change.paused)
        .bind(change.concurrency.map(i64::from))
        .bind(change.executor_concurrency.map(i64::from))
        .bind(change.per_key.map(i64::from))
        .bind(change.rate.map(|(starts, _)| i64::from(starts)))
        .bind(change.rate.map(|(_, period)| micros(period)))
        .bind(by);
    let lock = if matches!(target, Target::Limit(_)) { super::shares::LOCK } else { claims::LOCK };
    let mut queries = vec![Query::new(lock), about(CLEAR).bind(change.clears), set, about(CLEAR).bind(false)];
    if let Target::Queue(name) = target {
        queries.extend(change.restricts().then(|| Query::new(QUEUE).bind(name.as_str())));
        let keys = Query::new("select {s}.reconsider_keys($1)").bind(name.as_str());
        // First, since it may take a while.
        queries.splice(..0, (change.clears || change.per_key.is_some()).then_some(keys));
    }
    db.run_all(&queries).await.map(drop)
}

pub(crate) async fn list(db: &Db) -> StoreResult<Vec<Adjustment>> {
    let read = |row: &Row| {
        let target = Target::new(row.try_get("kind")?, row.try_get::<_, &str>("name")?);
        Ok(Adjustment {
            target: target.map_err(|error| StoreError::Unreadable(error.to_string()))?,
            paused: row.try_get("paused")?,
            concurrency: row.count("concurrency")?,
            executor_concurrency: row.count("executor_concurrency")?,
            per_key: row.count("per_key")?,
            rate_starts: row.count("rate_starts")?,
            rate_period: row.span("rate_period")?,
            at: row.try_get("at")?,
            by: row.try_get("actor")?,
        })
    };
    db.run(Query::new("select * from {s}.adjustments order by kind, name")).await?.iter().map(read).collect()
}
