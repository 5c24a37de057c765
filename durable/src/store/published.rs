//! Values and streams that runs publish for outsiders.

use super::control::fence;
use super::query::Columns;
use super::{Db, Query, StoreResult};
use crate::codec::Payload;
use crate::model::{Fence, RunKey};

pub(crate) async fn set(db: &Db, run: Fence, name: &str, value: &Payload) -> StoreResult<()> {
    const SQL: &str = "
        insert into {s}.published (run_key, name, position, codec, payload) values ($1, $2, 0, $3, $4)
        on conflict (run_key, name, position) do update set codec = $3, payload = $4, at = {s}.now()";
    db.run_all(&[fence(Some(run)), Query::new(SQL).bind(run.key.0).bind(name).payload(&db.seal, value)]).await.map(drop)
}

/// The fence's lock makes positions follow commit order, so a reader that has one has all before it.
pub(crate) async fn append(db: &Db, run: Fence, name: &str, item: &Payload, idempotency_key: &str) -> StoreResult<()> {
    const SQL: &str = "
        insert into {s}.published (run_key, name, position, codec, payload, idempotency_key)
        select $1, $2, coalesce(max(position), 0) + 1, $3, $4, $5 from {s}.published where run_key = $1 and name = $2
        on conflict do nothing";
    let append = Query::new(SQL).bind(run.key.0).bind(name).payload(&db.seal, item).bind(idempotency_key);
    db.run_all(&[fence(Some(run)), append]).await.map(drop)
}

pub(crate) struct Items {
    pub key: RunKey,
    /// The run had ended when these were read.
    pub finished: bool,
    pub items: Vec<(i64, Payload)>,
}

/// Up to `most` items from position `from` on, where position 0 is the value. `None` if there is no such run.
pub(crate) async fn read(db: &Db, id: &str, name: &str, from: i64, most: i64) -> StoreResult<Option<Items>> {
    const SQL: &str = "
        select r.key, r.finished_at is not null as finished, p.position, p.codec, p.payload
        from {s}.runs r left join lateral (
            select * from {s}.published where run_key = r.key and name = $2 and position >= $3
            order by position limit $4) p on true
        where r.id = $1 order by p.position";
    let rows = db.run(Query::new(SQL).bind(id).bind(name).bind(from).bind(most)).await?;
    let Some(first) = rows.first() else { return Ok(None) };
    let mut read =
        Items { key: RunKey(first.try_get("key")?), finished: first.try_get("finished")?, items: Vec::new() };
    let seal = db.seal.for_show();
    for row in &rows {
        read.items.extend(row.try_get::<_, Option<i64>>("position")?.zip(row.payload(&seal, "codec", "payload")?));
    }
    Ok(Some(read))
}
