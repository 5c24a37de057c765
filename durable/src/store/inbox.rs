//! Messages, events and the ends of children.

use std::time::SystemTime;

use serde::Deserialize;
use tokio_postgres::Row;

use super::actions::By;
use super::codes::InboxKind;
use super::control::fence;
use super::driver::Borrowed;
use super::query::{Columns, keys, scalar};
use super::runs::Seen;
use super::{Db, Query, Seal, StoreResult};
use crate::codec::Payload;
use crate::model::{ActionKind, Fence, RunKey};

/// What a run can wait for in its inbox.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Topic {
    Message(String),
    Event(String),
    Child(String),
    /// By the request's tag.
    Reply(String),
    /// By the token's digest.
    Callback(String),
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
    /// The size of its contents, whether or not they have been read.
    pub size: usize,
    /// For a message or an event, unless it is to be fetched when it is wanted.
    pub payload: Option<Payload>,
    /// For a child: how it ended, likewise.
    pub child: Option<Box<Seen>>,
    /// Its sender waits for a reply.
    pub asked: bool,
}

#[derive(Debug)]
pub(crate) struct Page {
    pub letters: Vec<Letter>,
    /// The number up to which the inbox has now been read.
    pub upto: i64,
    pub more: bool,
}

/// The inbox rows after `after`, a page at a time, with about `allowance` bytes of their contents.
pub(crate) async fn read(db: &Db, run: RunKey, after: i64, allowance: usize) -> StoreResult<Page> {
    let query = Query::new("select * from {s}.letters($1, $2, $3)").bind(run.0).bind(after).bind(allowance as i64);
    let rows = db.call(query).await?;
    let latest = scalar(&rows)?.unwrap_or(after);
    let mut page = Page { letters: Vec::new(), upto: latest, more: false };
    for row in &rows {
        if let Some(seq) = row.try_get("seq")? {
            page.letters.extend(letter(row, &db.seal, seq)?);
            (page.upto, page.more) = (seq, seq < latest);
        }
    }
    Ok(page)
}

fn letter(row: &Row, seal: &Seal, seq: i64) -> StoreResult<Option<Letter>> {
    let topic = match InboxKind::from_code(row.try_get("kind")?) {
        Some(InboxKind::Message) => Topic::Message(row.try_get("topic")?),
        Some(InboxKind::Event) => Topic::Event(row.try_get("topic")?),
        Some(InboxKind::Child) => Topic::Child(row.try_get("topic")?),
        Some(InboxKind::Reply) => Topic::Reply(row.try_get("topic")?),
        Some(InboxKind::Callback) => Topic::Callback(row.try_get("topic")?),
        Some(InboxKind::Spent) | None => return Ok(None),
    };
    let child = row.try_get::<_, Option<i64>>("key")?.map(|_| Seen::from_row(row, seal)).transpose()?.map(Box::new);
    let (size, payload) = (row.try_get::<_, i32>("size")? as usize, row.payload(seal, "codec", "payload")?);
    Ok(Some(Letter {
        seq,
        topic,
        sent_at: row.try_get("sent_at")?,
        size,
        payload,
        child,
        asked: row.try_get("asked")?,
    }))
}

/// The contents of the letters `seqs`, in turn. `None` for one that is gone.
pub(crate) async fn fetch(db: &Db, run: RunKey, seqs: &[i64]) -> StoreResult<Vec<Option<Payload>>> {
    const SQL: &str = "
        select codec, payload from unnest($2) with ordinality u (wanted, place)
        left join lateral (select * from {s}.inbox where run_key = $1 and seq = wanted offset 0) i on true order by place";
    let rows = db.run(Query::new(SQL).bind(run.0).bind(seqs.to_vec())).await?;
    rows.into_iter().map(|row| row.payload(&db.seal, "codec", "payload")).collect()
}

#[derive(Debug)]
pub(crate) struct Message<'a> {
    pub to: &'a str,
    pub topic: &'a str,
    pub payload: &'a Payload,
    pub idempotency_key: Option<&'a str>,
}

impl<'a> Message<'a> {
    pub(super) fn bind(&self, sql: &'static str, seal: &Seal) -> Query<'a> {
        Query::new(sql).bind(self.to).bind(self.topic).payload(seal, self.payload).bind(self.idempotency_key)
    }

    /// Notes who is about to send it, if that is known and it is no repeat.
    pub(super) fn noting(&self, by: By<'a>, even_if_ended: bool) -> Option<Query<'a>> {
        const RECEIVER: &str = "
            select key from {s}.runs r where id = $5 and ($8 or finished_at is null)
            and not exists (select from {s}.inbox where run_key = r.key and idempotency_key = $7 offset 0)
            and not exists (select from {s}.requests q where run = r.key and topic = $6 and q.key = $7 offset 0)";
        let note = by.actor.name.as_ref().map(|_| by.noting_for(ActionKind::Message, RECEIVER))?;
        Some(note.bind(self.to).bind(self.topic).bind(self.idempotency_key).bind(even_if_ended))
    }
}

/// Returns the receiver's key, if it exists.
pub(crate) async fn send(db: &Db, by: By<'_>, message: &Message<'_>) -> StoreResult<Option<RunKey>> {
    const SQL: &str =
        "select case when {s}.deliver(key, {InboxKind::Message}::smallint, $2, $3, $4, $5) is not null then key end
                       from {s}.runs where id = $1";
    let before = [by.fence.map(|held| fence(Some(held))), message.noting(by, true)];
    let queries: Vec<_> = before.into_iter().flatten().chain([message.bind(SQL, &db.seal)]).collect();
    let rows = db.run_all(&queries).await?.pop().unwrap_or_default();
    Ok(scalar(&rows)?.map(RunKey))
}

/// Sends when the caller's transaction commits. Returns false if there is no such run.
pub(crate) async fn send_in(transaction: Borrowed<'_>, db: &Db, message: &Message<'_>) -> StoreResult<bool> {
    #[derive(Deserialize)]
    struct Answer {
        sent: Option<bool>,
    }
    let send = message.bind("select {s}.send_at_commit($1, $2, $3, $4, $5) as sent", &db.seal);
    Ok(transaction.ask::<Answer>(&db.schema, send).await?.sent == Some(true))
}

/// Returns the runs that got the event.
pub(crate) async fn emit(
    db: &Db,
    by: By<'_>,
    topic: &str,
    payload: &Payload,
    idempotency_key: Option<&str>,
) -> StoreResult<Vec<RunKey>> {
    let emit = match by.actor.name {
        None => Query::new("select {s}.emit($1, $2, $3, $4)"),
        Some(_) => {
            let mut noted = by.noting_for(ActionKind::Emit, "select {s}.emit($5, $6, $7, $8)");
            noted.sql += " returning run";
            noted
        }
    };
    let emit = emit.bind(topic).payload(&db.seal, payload).bind(idempotency_key);
    // The event's lock comes before any run's, as in `subscribe`; a refused fence still undoes it all.
    keys(&db.run_all(&[emit, fence(by.fence)]).await?[0])
}

pub(crate) async fn subscribe(db: &Db, run: Fence, topic: &str) -> StoreResult<()> {
    db.run(Query::new("select {s}.subscribe($1, $2, $3, $4)").fence(Some(run)).bind(topic)).await.map(drop)
}

/// Notes why a message could not be decoded. The message stays. Returns false if that was known.
pub(crate) async fn reject(db: &Db, run: Fence, seq: i64, why: &str) -> StoreResult<bool> {
    // Encrypted, the same text is never equal to itself.
    const SQL: &str = "update {s}.inbox set rejected = $3 where run_key = $1 and seq = $2
                       and (rejected is null or rejected <> $3 and not $4) and pg_postmaster_start_time() = $5 returning 1";
    let why = db.seal.text(&why.replace('\0', "\\0"));
    let note = Query::new(SQL).bind(run.key.0).bind(seq).bind(why).bind(db.seal.is_on()).server(run);
    Ok(!db.run_all(&[fence(Some(run)), note]).await?[1].is_empty())
}
