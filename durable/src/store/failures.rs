//! Failures by their cause, and runs over time.

use std::time::{Duration, SystemTime};

use tokio_postgres::Row;

use super::query::{Columns, scalar};
use super::search::{ENDED, WALK_AN_INDEX};
use super::{Db, Query, StoreResult};
use crate::model::time::{from_micros, micros};
use crate::model::{FailureGroup, Period};

/// Where counting stops, so that its cost does not grow with the tables.
const MOST_COUNTED: i64 = 100_000;

/// Notes the failures that format 1 has left, if nobody has yet.
pub(crate) async fn catch_up(db: &Db) -> StoreResult<()> {
    while scalar(&db.run(Query::new("select {s}.note_old_failures()")).await?)? == Some(true) {}
    Ok(())
}

/// A `tsquery` for the errors that may contain `text`, cut into words as `note_failure` does. The last may go on.
pub(super) fn words(text: &str) -> Option<String> {
    let words: Vec<&str> = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    (!words.is_empty()).then(|| words.join(" & ").to_ascii_lowercase() + ":*")
}

/// A regular expression for `text`. What the server knows of case beyond ASCII depends on its locale.
pub(super) fn in_either_case(text: &str) -> String {
    let either = |c: char| match c {
        _ if c.is_lowercase() || c.is_uppercase() => format!("(?:{c}|{}|{})", c.to_lowercase(), c.to_uppercase()),
        _ if c.is_ascii_punctuation() => format!("\\{c}"),
        _ => c.to_string(),
    };
    text.chars().map(either).collect()
}

/// The 50 largest groups among the latest failures.
pub(crate) async fn groups(db: &Db, since: Option<SystemTime>) -> StoreResult<Vec<FailureGroup>> {
    const SQL: &str = "
        select g.*, f.workflow, f.step, f.kind, f.error
        from (select grp, count(*) as runs, min(at) as first_at, max(at) as last_at, max(run) as newest
              from (select grp, at, run from {s}.failures where at >= coalesce($1, '-infinity') order by at desc limit $2) f
              group by grp order by runs desc, last_at desc limit 50) g,
             lateral (select * from {s}.failures where run = g.newest offset 0) f
        order by runs desc, last_at desc";
    catch_up(db).await?;
    let read = |row: &Row| {
        Ok(FailureGroup {
            id: format!("{:016x}", row.try_get::<_, i64>("grp")?),
            workflow: row.try_get("workflow")?,
            step: row.try_get("step")?,
            kind: row.try_get("kind")?,
            example: row.try_get("error")?,
            runs: row.count("runs")?.unwrap_or(0),
            first_at: row.try_get("first_at")?,
            last_at: row.try_get("last_at")?,
        })
    };
    let queries = [Query::new(WALK_AN_INDEX), Query::new(SQL).bind(since).bind(MOST_COUNTED)];
    db.run_all(&queries).await?[1].iter().map(read).collect()
}

/// What happened in the `length` of time after each of `starts`.
pub(crate) async fn periods(db: &Db, starts: Vec<SystemTime>, length: Duration) -> StoreResult<Vec<Period>> {
    let sql = format!(
        "select since, until, ended.*,
                (select count(*) from (select from {{s}}.runs where created_at >= since and created_at < until limit $3) r) as started,
                (select count(*) from (select from {{s}}.failures where at >= since and at < until limit $3) f) as failed
         from unnest($1) since, lateral (select since + $2 * interval '1 microsecond') u (until),
              lateral (select count(*) as all_ended, count(*) filter (where status = 'SUCCESS') as succeeded,
                              percentile_disc(array[0.5, 0.95]) within group (order by took) as took
                       from (select status, (date_part('epoch', finished_at - started_at) * 1e6)::bigint as took
                             from {{s}}.runs r where {ENDED} >= since and {ENDED} < until limit $3) r) ended
         order by since"
    );
    catch_up(db).await?;
    let read = |row: &Row| {
        let count = |column| row.count(column).map(Option::unwrap_or_default);
        let took = row.try_get::<_, Option<Vec<i64>>>("took")?.unwrap_or_default();
        Ok(Period {
            from: row.try_get("since")?,
            until: row.try_get("until")?,
            started: count("started")?,
            succeeded: count("succeeded")?,
            failed: count("failed")?,
            more: count("started")?.max(count("all_ended")?) >= MOST_COUNTED.unsigned_abs(),
            median: took.first().copied().map(from_micros),
            p95: took.last().copied().map(from_micros),
        })
    };
    let queries = [Query::new(WALK_AN_INDEX), Query::new(sql).bind(starts).bind(micros(length)).bind(MOST_COUNTED)];
    db.run_all(&queries).await?[1].iter().map(read).collect()
}
