//! Deleting what has been kept long enough.
//!
//! A run's own row goes first, under its lock, so that to everyone else the run is either whole or gone. Its key waits
//! in `pruned` until its other rows have followed, however many transactions and crashes that takes.

use std::time::Duration;

use tokio_postgres::Row;

use super::query::{keys, scalar};
use super::{Db, Query, StoreResult};
use crate::model::time::micros;
use crate::model::{Incarnation, RunKey, Status};

/// The most rows that one statement deletes, apart from runs.
const ROWS: i64 = 2000;

/// The statuses that are deleted, and at what age.
pub(crate) type Ages = [(Status, Duration)];

fn with_ages(sql: &'static str, ages: &Ages) -> Query<'static> {
    Query::new(sql).column(ages, |(status, _)| status.as_str()).column(ages, |&(_, age)| micros(age))
}

fn count(rows: &[Row]) -> StoreResult<u64> {
    Ok(scalar::<i64>(rows)?.unwrap_or(0).unsigned_abs())
}

#[derive(Default)]
pub(crate) struct Page {
    pub prunable: Vec<RunKey>,
    /// The number that are old enough but needed.
    pub kept: u64,
    /// Where to go on, unless the runs from here on are too young.
    pub next: Option<RunKey>,
}

/// Looks at the `size` runs with `status` that follow `after`. With `foresee`, as if all deletions had been made.
pub(crate) async fn page(
    db: &Db,
    ages: &Ages,
    status: Status,
    after: RunKey,
    size: u32,
    foresee: bool,
) -> StoreResult<Page> {
    const SQL: &str = "
        select key, created_at <= cutoff as is_old,
               case when finished_at <= cutoff then {s}.prunable(key, $1, $2, $6) end as is_prunable
        from (select key, created_at, finished_at from {s}.runs where status = $3 and key + 0 > $4
              order by key + 0 limit $5) r,
             (select {s}.now() - $2[array_position($1, $3)] * interval '1 microsecond') c (cutoff)
        order by key";
    let query = with_ages(SQL, ages).bind(status.as_str()).bind(after.0).bind(i64::from(size)).bind(foresee);
    let rows = db.run(query).await?;
    let (mut page, mut any_old) = (Page::default(), false);
    for row in &rows {
        let key = RunKey(row.try_get("key")?);
        any_old |= row.try_get::<_, bool>("is_old")?;
        match row.try_get("is_prunable")? {
            Some(true) => page.prunable.push(key),
            Some(false) => page.kept += 1,
            None => {}
        }
        page.next = Some(key).filter(|_| any_old && rows.len() == size as usize);
    }
    Ok(page)
}

/// Deletes those of `runs` that are still prunable and that nobody has locked, and returns their keys.
pub(crate) async fn delete_runs(db: &Db, ages: &Ages, runs: &[RunKey]) -> StoreResult<Vec<RunKey>> {
    const LOCK: &str = "select key from {s}.runs where key = any ($1) for update skip locked";
    // A statement of its own, so that it sees every retry and re-run that committed before the locks were taken.
    const DELETE: &str = "
        with gone as (delete from {s}.runs where key = any ($3) and {s}.prunable(key, $1, $2, false)
                        and not exists (select from {s}.cascades where run = key) returning key, era),
             raised as (update {s}.pruner set era = era + 1
                        where era <= (select max(greatest(gone.era, 1)) from gone))
        insert into {s}.pruned select key from gone returning run_key";
    let transaction = db.begin().await?;
    let locked = keys(&transaction.run(Query::new(LOCK).column(runs, |key| key.0)).await?)?;
    let gone = keys(&transaction.run(with_ages(DELETE, ages).column(locked, |key| key.0)).await?)?;
    transaction.commit().await?;
    Ok(gone)
}

/// Every table that has rows of a run, apart from `runs`, and its column for the run's key.
const PARTS: [(&str, &str); 15] = [
    ("failures", "run"),
    ("labels", "run"),
    ("actions", "run"),
    ("limit_waiters", "run"),
    ("entries", "run_key"),
    ("inbox", "run_key"),
    ("subscriptions", "run_key"),
    ("published", "run_key"),
    ("incidents", "run_key"),
    ("warnings", "run"),
    ("mailboxes", "run"),
    ("requests", "run"),
    ("callbacks", "run"),
    ("activities", "run"),
    ("restarts", "run"),
];

/// Deletes the rows of `table` that `filter` picks, up to [`ROWS`] of them.
fn delete_some(table: &str, filter: &str) -> Query<'static> {
    Query::new(format!(
        "with gone as (
             delete from {{s}}.{table}
             where ctid = any (array(select ctid from {{s}}.{table} where {filter} limit {ROWS})) returning 1)
         select count(*) from gone"
    ))
}

/// Deletes some of the rows that deleted runs have left, and returns how many; `None` when there are no such runs.
pub(crate) async fn delete_remains(db: &Db) -> StoreResult<Option<u64>> {
    let runs = keys(&db.run(Query::new("select run_key from {s}.pruned order by run_key limit 200")).await?)?;
    if runs.is_empty() {
        return Ok(None);
    }
    let empty = PARTS
        .map(|(table, run)| format!("and not exists (select from {{s}}.{table} where {run} = p.run_key offset 0) "));
    let done = Query::new(format!("delete from {{s}}.pruned p where run_key = any ($1) {}", empty.concat()));
    let parts = PARTS.iter().map(|(table, run)| delete_some(table, &format!("{run} = any ($1) order by {run}")));
    let mut queries = vec![Query::new(IN_INDEX_ORDER)];
    queries.extend(parts.chain([done]).map(|query| query.column(&runs, |key| key.0)));
    db.run_all(&queries).await?[1..].iter().map(|rows| count(rows)).sum::<StoreResult<_>>().map(Some)
}

/// A bitmap scan would read all of a long run's rows for each batch of them.
const IN_INDEX_ORDER: &str = "select set_config('enable_bitmapscan', 'off', true)";

/// Deletes some events, message keys, replies, bulk actions and subscriptions that are older than `age`, and returns how many.
pub(crate) async fn delete_leftovers(db: &Db, age: Duration) -> StoreResult<u64> {
    const CUTOFF: &str = "{s}.now() - $1 * interval '1 microsecond'";
    // A run gets the events emitted since it was created, and one that has not succeeded may yet ask for them.
    // Keys are only roughly in order of creation, hence the margin.
    const OLDEST_LISTENER: &str = "(
        select min(created_at) - interval '1 minute' from unnest($2) u (status),
               lateral (select created_at from {s}.runs where status = u.status order by key + 0 limit 1) r)";
    // A run that can be retried keeps its subscriptions: subscribing again would deliver its events twice.
    const UNHEARD: &str = "(select finished_at from {s}.runs where key = run_key and status = 'SUCCESS')";

    let listeners = Status::ALL.iter().filter(|&&status| status != Status::Success);
    let events = format!("emitted_at < (select least({CUTOFF}, {OLDEST_LISTENER})) order by emitted_at");
    let replies = format!("asked_at < {CUTOFF} and answered_at < {CUTOFF} and not {{s}}.any_may_ask(askers)");
    let queries = [
        Query::new(IN_INDEX_ORDER),
        delete_some("requests", &replies).bind(micros(age)),
        delete_some("events", &events).bind(micros(age)).column(listeners, |status| status.as_str()),
        delete_some("inbox", &format!("kind = {{InboxKind::Spent}} and sent_at < {CUTOFF}")).bind(micros(age)),
        delete_some("bulk_actions", &format!("finished_at < {CUTOFF}")).bind(micros(age)),
        delete_some("subscriptions", &format!("{UNHEARD} < {CUTOFF}")).bind(micros(age)),
    ];
    db.run_all(&queries).await?[1..].iter().map(|rows| count(rows)).sum()
}

/// Makes `me` the one executor that prunes, unless a live one is at it or the last pass ended within `interval`.
pub(crate) async fn take_turn(db: &Db, me: Incarnation, interval: Duration) -> StoreResult<bool> {
    const SQL: &str = "
        update {s}.pruner set holder = $1
        where (holder = $1 or not {s}.any_alive(array[holder]))
          and (ended_at is null or ended_at not between {s}.now() - $2 * interval '1 microsecond' and {s}.now())
        returning 1";
    Ok(!db.run(Query::new(SQL).bind(me.0).bind(micros(interval))).await?.is_empty())
}

pub(crate) async fn end_turn(db: &Db, me: Incarnation) -> StoreResult<()> {
    const SQL: &str = "update {s}.pruner set holder = null, ended_at = {s}.now() where holder = $1";
    db.run(Query::new(SQL).bind(me.0)).await.map(drop)
}
