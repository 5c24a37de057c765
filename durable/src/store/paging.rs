//! Reading one page of a history: first which rows are on it and how large they are, and then those rows.

use std::collections::HashMap;
use std::time::SystemTime;

use tokio_postgres::Row;

use super::journals::{self, weight};
use super::listing::{self, CHILDREN, Dossier, INCIDENTS, MESSAGES};
use super::query::{scalar, values};
use super::{Db, Query, StoreResult, actions, activities, warnings};
use crate::model::{RunKey, StoredMessage};
use crate::replay::Entry;

/// Which part of a history to read.
#[derive(Clone, Copy)]
pub(crate) enum Window<'a> {
    /// The same stretch of each of its lists.
    Lists { offset: usize, limit: usize },
    /// Its operations, set aside or not, as they were recorded, and the first `others` of its other lists.
    /// Without a `page`, counted from 0, that of its last failure or else its last.
    Timeline { page: Option<usize>, size: usize, find: Option<&'a str>, only_notable: bool, others: usize },
}

/// An operation on the page.
pub(crate) struct Indexed {
    pub superseded: bool,
    /// Its place in its list.
    pub place: usize,
    /// Its number among the recorded calls of its name in its branch.
    pub occurrence: u32,
    pub seqs: Vec<i32>,
    pub bytes: usize,
}

/// How long each list is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub operations: usize,
    pub superseded: usize,
    /// The operations of both sorts that a timeline's filters let through.
    pub found: usize,
    pub children: usize,
    pub incidents: usize,
    pub unread: usize,
}

pub(crate) struct Index {
    /// With the page's children and incidents.
    pub dossier: Dossier,
    pub patches: Vec<String>,
    pub operations: Vec<Indexed>,
    /// The numbers and sizes of the page's unread messages.
    pub unread: Vec<(i64, usize)>,
    pub totals: Totals,
    /// How many of the operations found come before the page, and when the last of those began.
    pub skipped: (usize, Option<SystemTime>),
}

/// An operation can be set aside several times, and each *round* of it ends with its result.
const OPERATIONS: &str = concat!(
    "with rounds as (
         select superseded, token, seq, kind, state, branch, name, position, started_at, ",
    weight!(),
    " as bytes, case when superseded then count(*) filter (where state in ({State::Ok}, {State::Err})) over (
                    partition by superseded, token order by seq rows between unbounded preceding and 1 preceding) else 0 end as round
         from {s}.entries where run_key = $1 and kind <> {OperationKind::Patch}
     ), operations as (
         select superseded, round, min(seq) as first, array_agg(seq) as seqs, sum(bytes)::bigint as bytes,
                min(branch collate \"C\") as branch, min(name collate \"C\") as name, min(position) as position,
                min(started_at) as started_at, bool_or(state = {State::Err}) as failed,
                bool_or(state in ({State::Err}, {State::FailedAttempt})) or not bool_or(state = {State::Ok}) as notable
         from rounds group by superseded, round, token
     ), numbered as materialized (
         select *, row_number() over (partition by superseded order by round, first) - 1 as place,
                row_number() over (partition by superseded, round, branch, name order by position) as occurrence
         from operations
     ), found as materialized (
         select *, row_number() over by_time - 1 as rank, lag(started_at) over by_time as before from numbered
         where ($5 is null or strpos(name, $5) > 0 or strpos(branch, $5) > 0) and (notable or not $6)
         window by_time as (order by first)
     ), totals as (
         select (select count(*) from numbered where not superseded) as operations,
                (select count(*) from numbered where superseded) as set_aside, count(*) as found,
                least(greatest(count(*) - 1, 0), coalesce($2, case (select status from {s}.runs where key = $1)
                    when 'SUCCESS' then 0 when 'ERROR' then max(rank) filter (where failed and not superseded) end))
                / $3 * $3 as skipped
         from found)
     select totals.*, superseded, place, occurrence, seqs, bytes, before from totals left join found
       on case when $4 then rank - skipped else place - $2 end between 0 and $3 - 1
     order by case when $4 then rank else place end"
);

const UNREAD: &str = r#"
    with unread as materialized (
        select seq, coalesce(octet_length(payload), 0) as size from {s}.inbox
        where run_key = $1 and kind in ({InboxKind::Message}, {InboxKind::Event}) and seq not in (
            select seq from (select substring(detail from '"message":(\d+)')::bigint from {s}.entries
                             where run_key = $1 and kind in ({OperationKind::Receive}, {OperationKind::Event})
                               and not superseded) received (seq) where seq is not null))
    select (select count(*) from unread), page.* from (values (1)) one
    left join (select * from unread order by seq offset $2 limit $3) page on true order by seq"#;

fn count(row: &Row, column: &str) -> StoreResult<usize> {
    Ok(row.try_get::<_, i64>(column)? as usize)
}

pub(crate) async fn index(db: &Db, run: RunKey, window: Window<'_>) -> StoreResult<Option<Index>> {
    let number = |n: usize| i64::try_from(n).unwrap_or(i64::MAX / 2).min(i64::MAX / 2);
    let (operations, order, stretch, incidents) = match window {
        Window::Lists { offset, limit } => {
            ((Some(offset), limit, false, None, false), "r.key + 0", (offset, limit), (offset, limit))
        }
        Window::Timeline { page, size, find, only_notable, others } => (
            (page.map(|page| page.saturating_mul(size)), size, true, find, only_notable),
            "r.failure is null or r.finished_at is null, r.finished_at is not null, r.key",
            (0, others),
            (0, 1000),
        ),
    };
    let (from, size, merged, find, only_notable) = operations;
    let of_run = |sql: &'static str| Query::new(sql).bind(run.0);
    let page = |sql: String, (offset, limit): (usize, usize)| {
        Query::new(sql).bind(run.0).bind(number(offset)).bind(number(limit))
    };
    let children = format!(
        "{CHILDREN} and r.key = any (array(select key from {{s}}.runs r where parent_key = $1 order by {order} offset $2 limit $3))
         order by {order}"
    );
    let find = find.map(|text| text.replace('\0', "\u{fffd}"));
    let queries = [
        listing::with_payloads(run),
        page(children, stretch),
        page(format!("{INCIDENTS} offset $2 limit $3"), incidents),
        warnings::of_run(run),
        actions::of_run(run),
        activities::running_in(run),
        of_run(OPERATIONS).bind(from.map(number)).bind(number(size)).bind(merged).bind(find).bind(only_notable),
        page(UNREAD.to_owned(), stretch),
        of_run(
            "select name from {s}.entries where run_key = $1 and kind = {OperationKind::Patch}
                and not superseded order by seq",
        ),
        of_run("select count(*) from {s}.runs where parent_key = $1"),
        of_run("select count(*) from {s}.incidents where run_key = $1"),
    ];
    let Ok(
        [own, children, incidents, warned, acted, running, operations, unread, patches, all_children, all_incidents],
    ) = <[_; 11]>::try_from(db.snapshot(&queries).await?)
    else {
        return Ok(None);
    };
    let Some((dossier, first)) =
        Dossier::new(&db.seal.for_show(), &own, &children, &incidents, &warned, &acted, &running)?
            .zip(operations.first())
    else {
        return Ok(None);
    };
    let total = |rows: &[Row]| scalar::<i64>(rows).map(|count| count.unwrap_or(0) as usize);
    let mut index = Index {
        dossier,
        patches: values(&patches)?,
        operations: Vec::new(),
        unread: Vec::new(),
        totals: Totals {
            operations: count(first, "operations")?,
            superseded: count(first, "set_aside")?,
            found: count(first, "found")?,
            children: total(&all_children)?,
            incidents: total(&all_incidents)?,
            unread: total(&unread)?,
        },
        skipped: (count(first, "skipped")?, first.try_get("before")?),
    };
    for row in &operations {
        if let Some(seqs) = row.try_get("seqs")? {
            let (place, occurrence, bytes) =
                (count(row, "place")?, count(row, "occurrence")? as u32, count(row, "bytes")?);
            index.operations.push(Indexed { superseded: row.try_get("superseded")?, place, occurrence, seqs, bytes });
        }
    }
    for row in &unread {
        let size = row.try_get::<_, Option<i32>>("size")?.map(|size| size as usize);
        index.unread.extend(row.try_get::<_, Option<i64>>("seq")?.zip(size));
    }
    Ok(Some(index))
}

/// What was left out of an entry for its size.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cut {
    /// The size of its payload, if only the start of that was read.
    pub payload: Option<usize>,
    pub detail: bool,
}

/// The entries `seqs`, of whose payloads and details at most `most` bytes each are read.
pub(crate) async fn entries(
    db: &Db,
    run: RunKey,
    seqs: Vec<i32>,
    most: i32,
) -> StoreResult<HashMap<i32, (Entry, Cut)>> {
    const SQL: &str = "
        select e.seq, branch, position, kind, name, token, after, state, origin, codec,
               case when octet_length(payload) > $3 then substring(payload for $3) else payload end,
               case when octet_length(detail) <= $3 then detail end as detail, started_at, ended_at, arguments,
               case when octet_length(payload) > $3 then octet_length(payload) end as whole_size,
               coalesce(octet_length(detail) > $3, false) as is_detail_cut
        from unnest($2) u (seq), lateral (select * from {s}.entries where run_key = $1 and seq = u.seq offset 0) e";
    let read = |row: Row| {
        let (entry, size) = (journals::entry(&row, &db.seal.for_show())?, row.try_get::<_, Option<i32>>("whole_size")?);
        Ok((entry.seq, (entry, Cut { payload: size.map(|size| size as usize), detail: row.try_get("is_detail_cut")? })))
    };
    db.run(Query::new(SQL).bind(run.0).bind(seqs).bind(most)).await?.into_iter().map(read).collect()
}

/// The messages `seqs`, without the payloads that are over `most` bytes.
pub(crate) async fn messages(
    db: &Db,
    run: RunKey,
    seqs: Vec<i64>,
    most: i32,
) -> StoreResult<Vec<(i64, StoredMessage)>> {
    let small = MESSAGES.replace("payload,", "case when octet_length(payload) <= $3 then payload end as payload,");
    let query = Query::new(format!("{small} and seq = any ($2) order by seq")).bind(run.0).bind(seqs).bind(most);
    db.run(query).await?.into_iter().map(|row| listing::message(&row, &db.seal.for_show())).collect()
}
