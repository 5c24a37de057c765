//! Messages, events and the ends of children.

use std::time::SystemTime;

use tokio_postgres::{GenericClient, Row};

use super::control::fence;
use super::query::{Columns, keys, scalar};
use super::runs::Seen;
use super::{Db, Query, Schema, StoreResult};
use crate::codec::Payload;
use crate::model::{Fence, RunKey};

/// What a run can wait for in its inbox.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Topic {
    Message(String),
    Event(String),
    Child(String),
}

/// Names hold no control character, so the separator cannot be part of either.
pub(crate) fn event_topic(name: &str, key: &str) -> String {
    format!("{name}\u{1f}{key}")
}

#[derive(Debug)]
pub(crate) struct Letter {
    pub seq: i64,
    pub topic: Topic,
    pub sent_at: SystemTime,
    pub payload: Option<Payload>,
    /// For a child: how it ended, unless its output is large enough to be fetched only when wanted.
    pub child: Option<Box<Seen>>,
}

#[derive(Debug)]
pub(crate) struct Page {
    pub letters: Vec<Letter>,
    /// The number up to which the inbox has now been read.
    pub upto: i64,
    pub more: bool,
}

/// The inbox rows after `after`, a page at a time.
pub(crate) async fn read(db: &Db, run: RunKey, after: i64) -> StoreResult<Page> {
    const SQL: &str = "
        select r.signals, i.seq, i.kind, i.topic, i.sent_at, i.codec, i.payload,
               c.key, c.id, c.workflow, c.status, c.output_codec, c.output, c.failure
        from {s}.runs r
        left join lateral (
            select *, sum(octet_length(payload)) over (order by seq rows between unbounded preceding and 1 preceding)
                      as bytes_before
            from {s}.inbox where run_key = r.key and seq > $2 order by seq limit 1024) i
          on coalesce(i.bytes_before, 0) < 4194304
        left join lateral (
            select * from {s}.runs where i.kind = 2 and id = i.topic and coalesce(octet_length(output), 0) <= 4096
            offset 0) c on true
        where r.key = $1 order by i.seq";
    let rows = db.run(Query::new(SQL).bind(run.0).bind(after)).await?;
    let signals = scalar(&rows)?.unwrap_or(after);
    let mut page = Page { letters: Vec::new(), upto: signals, more: false };
    for row in &rows {
        if let Some(seq) = row.try_get("seq")? {
            page.letters.extend(letter(row, seq)?);
            (page.upto, page.more) = (seq, seq < signals);
        }
    }
    Ok(page)
}

fn letter(row: &Row, seq: i64) -> StoreResult<Option<Letter>> {
    let topic = match row.try_get::<_, i16>("kind")? {
        0 => Topic::Message(row.try_get("topic")?),
        1 => Topic::Event(row.try_get("topic")?),
        2 => Topic::Child(row.try_get("topic")?),
        _ => return Ok(None),
    };
    let child = row.try_get::<_, Option<i64>>("key")?.map(|_| Seen::from_row(row)).transpose()?.map(Box::new);
    Ok(Some(Letter { seq, topic, sent_at: row.try_get("sent_at")?, payload: row.payload("codec", "payload")?, child }))
}

#[derive(Debug)]
pub(crate) struct Message<'a> {
    pub to: &'a str,
    pub topic: &'a str,
    pub payload: &'a Payload,
    pub idempotency_key: Option<&'a str>,
}

impl<'a> Message<'a> {
    fn query(&self) -> Query<'a> {
        // This may run under a caller's search_path.
        const SQL: &str = "select key, {s}.deliver(key, 0::smallint, $2, $3, $4, $5) from {s}.runs
                           where id operator(pg_catalog.=) $1";
        Query::new(SQL).bind(self.to).bind(self.topic).payload(self.payload).bind(self.idempotency_key)
    }
}

/// Sends on behalf of the run `by`, if given. Returns the receiver's key, if it exists.
pub(crate) async fn send(db: &Db, by: Option<Fence>, message: &Message<'_>) -> StoreResult<Option<RunKey>> {
    // Lock in key order, so that two runs that write to each other cannot deadlock.
    const LOCK_BOTH: &str = "select from {s}.runs where key = any (array[$1, (select key from {s}.runs where id = $2)])
                             order by key for no key update";
    let rows = match by {
        None => db.run(message.query()).await?,
        Some(sender) => {
            let lock = Query::new(LOCK_BOTH).bind(sender.key.0).bind(message.to);
            db.run_all(&[lock, fence(by), message.query()]).await?.pop().unwrap_or_default()
        }
    };
    Ok(scalar(&rows)?.map(RunKey))
}

/// Sends in the caller's transaction. Returns false if there is no such run.
pub(crate) async fn send_in(client: &impl GenericClient, schema: &Schema, message: &Message<'_>) -> StoreResult<bool> {
    let Some(key) = scalar::<i64>(&message.query().run_on(client, schema).await?)? else { return Ok(false) };
    super::hints::notify(format!("w,{key}")).run_on(client, schema).await?;
    Ok(true)
}

/// Returns the runs that got the event.
pub(crate) async fn emit(
    db: &Db,
    by: Option<Fence>,
    topic: &str,
    payload: &Payload,
    idempotency_key: Option<&str>,
) -> StoreResult<Vec<RunKey>> {
    let emit = Query::new("select {s}.emit($1, $2, $3, $4)").bind(topic).payload(payload).bind(idempotency_key);
    // The event's lock comes before any run's, as in `subscribe`; a refused fence still undoes it all.
    keys(&db.run_all(&[emit, fence(by)]).await?[0])
}

pub(crate) async fn subscribe(db: &Db, run: Fence, topic: &str) -> StoreResult<()> {
    db.run(Query::new("select {s}.subscribe($1, $2, $3, $4)").fence(Some(run)).bind(topic)).await.map(drop)
}

/// Notes why a message could not be decoded. The message stays. Returns false if that was known.
pub(crate) async fn reject(db: &Db, run: Fence, seq: i64, why: &str) -> StoreResult<bool> {
    const SQL: &str = "update {s}.inbox set rejected = $3 where run_key = $1 and seq = $2
                       and rejected is distinct from $3 returning 1";
    let note = Query::new(SQL).bind(run.key.0).bind(seq).bind(why.replace('\0', "\\0"));
    Ok(!db.run_all(&[fence(Some(run)), note]).await?[1].is_empty())
}
