//! Messages on typed topics, and the replies to them.

use std::time::SystemTime;

use tokio_postgres::Row;

use super::actions::By;
use super::codes::Refusal;
use super::control::fence;
use super::inbox::Message;
use super::query::{Columns, scalar, values};
use super::runs::Seen;
use super::starts::{self, NewRun};
use super::{Db, Query, Seal, StoreResult};
use crate::codec::Payload;
use crate::model::{Fence, RunKey};

/// Which request is meant.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct RequestId {
    pub run: String,
    pub topic: String,
    pub key: String,
}

/// What hints call a request by.
pub(crate) fn tag(parts: [&str; 3]) -> i64 {
    xxhash_rust::xxh3::xxh3_64(parts.join("\0").as_bytes()) as i64
}

impl RequestId {
    pub fn tag(&self) -> i64 {
        tag([&self.run, &self.topic, &self.key])
    }
}

pub(crate) struct Posting<'a> {
    pub message: Message<'a>,
    pub by: By<'a>,
    /// The receiver, if it is to be started unless it exists.
    pub or_start: Option<&'a NewRun>,
}

/// How a request is to be kept, and who is told of its reply.
pub(crate) struct Asking {
    pub tag: i64,
    pub is_repeatable: bool,
    pub wakes: Option<RunKey>,
}

/// The run that a message was posted to.
pub(crate) struct Receiver {
    pub key: RunKey,
    pub workflow: String,
    pub has_owner: bool,
    /// Whether the message is new to it. `None` if it was not sent: the run has ended, or is of another workflow.
    pub is_new: Option<bool>,
}

/// Sends a message, or with `asking` a request. `None` if there is no such run.
pub(crate) async fn post(db: &Db, posting: &Posting<'_>, asking: Option<&Asking>) -> StoreResult<Option<Receiver>> {
    const TELL: &str = "
        select key, workflow, owner is not null as has_owner,
               case when workflow <> $6 then null
                    when exists (select from {s}.inbox where run_key = key and idempotency_key = $5 offset 0) then false
                    when finished_at is null
                    then nullif({s}.deliver(key, {InboxKind::Message}::smallint, $2, $3, $4, $5) is not null, false)
               end as is_new
        from {s}.runs where id = $1";
    const ASK: &str = "select * from {s}.ask_run($1, $2, $3, $4, $5, $6, $7, $8, $9)";

    let Posting { message, by, or_start } = posting;
    let start = or_start.map(|run| starts::enqueuing_if_absent(&db.seal, run));
    let before = [by.fence.map(|held| fence(Some(held))), start, message.noting(*by, false)];
    let before: Vec<_> = before.into_iter().flatten().collect();
    let is_a_lone_ask = before.is_empty() && asking.is_some();
    let mut post = message.bind(asking.map_or(TELL, |_| ASK), &db.seal);
    post = post.bind(or_start.map(|run| run.workflow.as_str()));
    if let Some(Asking { tag, is_repeatable, wakes }) = asking {
        post = post.bind(*tag).bind(*is_repeatable).bind(wakes.map(|run| run.0));
    }
    let rows = match is_a_lone_ask {
        true => db.call(post).await?,
        false => db.run_all(&Vec::from_iter(before.into_iter().chain([post]))).await?.pop().unwrap_or_default(),
    };
    let read = |row: &Row| {
        StoreResult::Ok(Receiver {
            key: RunKey(row.try_get("key")?),
            workflow: row.try_get("workflow")?,
            has_owner: row.try_get("has_owner")?,
            is_new: row.try_get("is_new")?,
        })
    };
    rows.first().map(read).transpose()
}

/// What has become of a request.
pub(crate) enum Fate {
    Replied(Payload),
    Refused(Refusal, String),
    /// The run has ended without replying.
    Ended(Box<Seen>),
    /// There is no such request any more.
    Gone,
}

/// The request's fate and when it came to that, unless it is still open.
pub(crate) async fn look(db: &Db, seal: &Seal, request: &RequestId) -> StoreResult<Option<(Fate, Option<SystemTime>)>> {
    let RequestId { run, topic, key } = request;
    let query = Query::new("select * from {s}.request($1, $2, $3)").bind(&**run).bind(&**topic).bind(&**key);
    let rows = db.call(query).await?;
    let Some(row) = rows.first() else { return Ok(Some((Fate::Gone, None))) };
    let Some(at) = row.try_get("settled_at")? else { return Ok(None) };
    let refusal = row.try_get::<_, Option<i16>>("refusal")?.and_then(Refusal::from_code);
    let fate = match (row.payload(seal, "codec", "reply")?, refusal) {
        (Some(reply), _) => Fate::Replied(reply),
        (None, Some(refusal)) => Fate::Refused(refusal, row.text(&seal.for_show(), "why")?.unwrap_or_default()),
        (None, None) => Fate::Ended(Box::new(Seen::from_row(row, &seal.for_show())?)),
    };
    Ok(Some((fate, Some(at))))
}

/// The places in `requests` of those that are no longer open.
pub(crate) async fn settled(db: &Db, requests: &[&RequestId]) -> StoreResult<Vec<usize>> {
    const SQL: &str = "
        select place - 1 from unnest($1, $2, $3) with ordinality u (id, topic, key, place)
        where not exists (select from {s}.runs r,
                                      lateral (select from {s}.requests where run = r.key and topic = u.topic
                                               and key = u.key and answered_at is null offset 0) q
                          where r.id = u.id and r.finished_at is null offset 0)";
    let query = Query::new(SQL)
        .column(requests, |request| &*request.run)
        .column(requests, |request| &*request.topic)
        .column(requests, |request| &*request.key);
    Ok(values::<i64>(&db.run(query).await?)?.into_iter().map(|place| place as usize).collect())
}

/// For a reply that no entry carries.
pub(crate) async fn reply(db: &Db, run: Fence, letter: i64, payload: &Payload) -> StoreResult<()> {
    let reply = Query::new("select {s}.reply($1, $2, $3, $4)").bind(run.key.0).bind(letter).payload(&db.seal, payload);
    db.run_all(&[fence(Some(run)), reply]).await.map(drop)
}

/// Tells the senders of these letters that they get no reply.
pub(super) fn refusing(run: RunKey, letters: &[i64], refusal: Refusal) -> Query<'static> {
    let refuse = Query::new("select {s}.refuse($1, $2, $3, null, false)");
    refuse.bind(run.0).bind(letters.to_vec()).bind(refusal as i32)
}

/// Sends a request back because it does not decode. Returns false, having done nothing, if it has been accepted before,
/// and `None` on another server than the one that was read.
pub(crate) async fn send_back(db: &Db, run: Fence, letter: i64, why: &str) -> StoreResult<Option<bool>> {
    const SQL: &str =
        "select not exists (select from {s}.requests where run = $1 and letter = $2 and reply is not null),
                              {s}.refuse($1, array[$2], {Refusal::Undecodable}, $3, true)
         where pg_postmaster_start_time() = $4";
    let why = db.seal.text(&why.replace('\0', "\\0"));
    let rows =
        db.run_all(&[fence(Some(run)), Query::new(SQL).bind(run.key.0).bind(letter).bind(why).server(run)]).await?;
    scalar(&rows[1])
}

/// Tells of the requests and the callbacks that a run has dropped.
pub(crate) async fn give_up(db: &Db, run: Fence, letters: &[i64], callbacks: &[String]) -> StoreResult<()> {
    let close = super::callbacks::changing(run.key, callbacks, crate::replay::CallbackChange::Close);
    db.run_all(&[fence(Some(run)), refusing(run.key, letters, Refusal::Dropped), close]).await.map(drop)
}
