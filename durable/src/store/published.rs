//! Values and streams that runs publish for outsiders.

use std::time::SystemTime;

use tokio_postgres::Row;

use super::control::fence;
use super::query::Columns;
use super::{Db, Query, StoreResult};
use crate::codec::Payload;
use crate::model::{Fence, Publication, RunKey};

/// `token` is that of the operation which sets it.
pub(crate) async fn set(db: &Db, run: Fence, name: &str, value: &Payload, token: i64) -> StoreResult<()> {
    const SQL: &str = "
        insert into {s}.published (run_key, name, position, codec, payload, token) values ($1, $2, 0, $3, $4, $5)
        on conflict (run_key, name, position) do update set codec = $3, payload = $4, token = $5, at = {s}.now()";
    let set = Query::new(SQL).bind(run.key.0).bind(name).payload(&db.seal, value).bind(token);
    db.run_all(&[fence(Some(run)), set]).await.map(drop)
}

/// Gives a re-run what the operations that it has reused have published and appended.
pub(super) fn adopting(run: RunKey, source: RunKey) -> [Query<'static>; 2] {
    const COPY: &str = "
        insert into {s}.published (run_key, name, position, codec, payload, token)
        select $1, name, case when position = 0 then 0
                              else row_number() over (partition by name, position = 0 order by position) end, codec, payload, token
        from {s}.published where run_key = $2 and is_void is null
        and token in (select token from {s}.entries where run_key = $1 and state in ({State::Ok}, {State::Err}))";
    [
        Query::new("delete from {s}.published where run_key = $1").bind(run.0),
        Query::new(COPY).bind(run.0).bind(source.0),
    ]
}

/// One execution of a step that appends.
#[derive(Clone, Copy)]
pub(crate) struct Author {
    pub token: i64,
    /// Higher for each later one.
    pub execution: i64,
}

pub(crate) struct Item<'a> {
    pub stream: &'a str,
    pub payload: &'a Payload,
    pub idempotency_key: &'a str,
    /// That of the operation which appends it.
    pub token: i64,
    /// For a step that may start over: the number of its execution, and the item's among the step's, from 1.
    pub numbers: Option<(i64, i64)>,
}

/// The fence's lock makes positions follow commit order, so a reader that has one has all before it.
pub(crate) async fn append(db: &Db, run: Fence, item: &Item<'_>) -> StoreResult<()> {
    const SQL: &str = "
        with noted as (
            insert into {s}.activities as old (run, token, execution) select $1, $6, $7 where $7 is not null
            on conflict (run, token) do update set execution = $7 where coalesce(old.execution, 0) < $7)
        insert into {s}.published (run_key, name, position, codec, payload, idempotency_key, token, execution, nth)
        select $1, $2, coalesce(max(position), 0) + 1, $3, $4, $5, $6, $7, $8
        from {s}.published where run_key = $1 and name = $2
        on conflict do nothing";
    let append = Query::new(SQL)
        .bind(run.key.0)
        .bind(item.stream)
        .payload(&db.seal, item.payload)
        .bind(item.idempotency_key)
        .bind(item.token)
        .bind(item.numbers.map(|(execution, _)| execution))
        .bind(item.numbers.map(|(_, nth)| nth));
    db.run_all(&[fence(Some(run)), append]).await.map(drop)
}

/// Takes back what earlier executions of the step `name` have appended after their first `kept` items.
pub(crate) async fn start_over(db: &Db, run: Fence, name: &str, author: Author, kept: i64) -> StoreResult<()> {
    const SQL: &str = "
        with voided as (
            update {s}.published set is_void = true
            where run_key = $1 and token = $2 and execution < $3 and nth > $4 and is_void is null returning name, position)
        insert into {s}.restarts (run, name, before, step, voided)
        select $1, v.name, (select max(position) + 1 from {s}.published where run_key = $1 and name = v.name), $5,
               array_agg(v.position order by v.position)
        from voided v group by v.name";
    let void = Query::new(SQL).bind(run.key.0).bind(author.token).bind(author.execution).bind(kept).bind(name);
    db.run_all(&[fence(Some(run)), void]).await.map(drop)
}

#[cfg_attr(not(feature = "admin"), allow(dead_code, reason = "only the server-sent events follow a value"))]
pub(crate) struct Value {
    pub key: RunKey,
    pub has_ended: bool,
    /// With the time at which it was set.
    pub latest: Option<(Payload, SystemTime)>,
}

/// `None` if there is no such run.
pub(crate) async fn value(db: &Db, id: &str, name: &str) -> StoreResult<Option<Value>> {
    const SQL: &str = "
        select r.key, r.finished_at is not null as has_ended, p.at, p.codec, p.payload
        from {s}.runs r left join {s}.published p on p.run_key = r.key and p.name = $2 and p.position = 0 where r.id = $1";
    let read = |row: &Row| {
        let latest = row.payload(&db.seal.for_show(), "codec", "payload")?.zip(row.try_get("at")?);
        Ok(Value { key: RunKey(row.try_get("key")?), has_ended: row.try_get("has_ended")?, latest })
    };
    db.run(Query::new(SQL).bind(id).bind(name)).await?.first().map(read).transpose()
}

/// How far a stream has been read.
#[derive(Clone, Copy)]
pub(crate) struct Cursor {
    /// The position of the next item, from 1.
    pub next: i64,
    /// The id of the last restart.
    pub restart: i64,
}

pub(crate) enum Happening {
    Item { position: i64, payload: Payload },
    Restart { step: String, voided: Vec<i64> },
}

pub(crate) struct Stretch {
    pub key: RunKey,
    /// The run had ended when these were read, and they are the last.
    pub is_last: bool,
    pub happenings: Vec<Happening>,
    pub cursor: Cursor,
}

/// What follows `cursor`, up to 256 items and about a megabyte. `None` if there is no such run.
pub(crate) async fn read(db: &Db, id: &str, name: &str, mut cursor: Cursor) -> StoreResult<Option<Stretch>> {
    const SQL: &str = "
        with run as (select key, finished_at from {s}.runs where id = $1),
        items as (
            select * from (
                select *, sum(octet_length(payload)) over (order by position) - octet_length(payload) as bytes_before
                from (select position, codec, payload from {s}.published
                      where run_key = (select key from run) and name = $2 and position >= $3
                      order by position limit 256) page) sized
            where bytes_before < 1048576),
        upto as (select coalesce(max(position) + 1, $3) as next from items)
        select key, h.*, finished_at is not null and not exists (
                   select from {s}.published where run_key = run.key and name = $2 and position >= upto.next) as is_last
        from run cross join upto left join lateral (
            select position, null::bigint as id, codec, payload, null as step, null::bigint[] as voided from items
            union all
            select before, id, null, null, step, voided from {s}.restarts r
            where r.run = run.key and name = $2 and before between $3 and upto.next and id > $4) h on true
        order by h.position, h.id nulls last";
    let rows = db.run(Query::new(SQL).bind(id).bind(name).bind(cursor.next).bind(cursor.restart)).await?;
    let Some(first) = rows.first() else { return Ok(None) };
    let (seal, mut happenings) = (db.seal.for_show(), Vec::new());
    for row in &rows {
        if let Some(payload) = row.payload(&seal, "codec", "payload")? {
            let position = row.try_get("position")?;
            cursor.next = position + 1;
            happenings.push(Happening::Item { position, payload });
        } else if let Some(id) = row.try_get("id")? {
            cursor.restart = id;
            happenings.push(Happening::Restart { step: row.try_get("step")?, voided: row.try_get("voided")? });
        }
    }
    Ok(Some(Stretch { key: RunKey(first.try_get("key")?), is_last: first.try_get("is_last")?, happenings, cursor }))
}

/// The first `most` names that the run has used, in their order.
pub(crate) async fn list(db: &Db, run: RunKey, most: i32) -> StoreResult<Vec<Publication>> {
    const SQL: &str = "
        with recursive names (name) as (
            select min(name) from {s}.published where run_key = $1
            union all
            select (select min(name) from {s}.published where run_key = $1 and name > names.name)
            from names where name is not null)
        select n.name, last.position as items, greatest(last.at, v.at) as changed_at, v.codec,
               octet_length(v.payload) as size, case when octet_length(v.payload) <= 16384 then v.payload end as payload
        from (select name from names limit $2) n
        cross join lateral (select position, at from {s}.published where run_key = $1 and name = n.name
                            order by position desc limit 1) last
        left join lateral (select * from {s}.published where run_key = $1 and name = n.name and position = 0 offset 0) v on true
        order by n.name";
    let read = |row: &Row| {
        Ok(Publication {
            name: row.try_get("name")?,
            value: row.payload(&db.seal.for_show(), "codec", "payload")?,
            value_size: row.try_get::<_, Option<i32>>("size")?.map(|size| size.unsigned_abs().into()),
            items: row.try_get::<_, i64>("items")?.unsigned_abs(),
            changed_at: row.try_get("changed_at")?,
        })
    };
    db.run(Query::new(SQL).bind(run.0).bind(most)).await?.iter().map(read).collect()
}

/// Those of the stream's last `most` items that are not void, oldest first. `None` for one over 4 KiB.
#[cfg(feature = "admin")]
pub(crate) async fn tail(db: &Db, id: &str, name: &str, most: i32) -> StoreResult<Vec<Option<Payload>>> {
    const SQL: &str = "
        select codec, case when octet_length(payload) <= 4096 then payload end as payload
        from (select * from {s}.published where run_key = (select key from {s}.runs where id = $1) and name = $2
              and position > 0 order by position desc limit $3) last
        where is_void is null order by position";
    let rows = db.run(Query::new(SQL).bind(id).bind(name).bind(most)).await?;
    rows.iter().map(|row| row.payload(&db.seal.for_show(), "codec", "payload")).collect()
}
