//! One-time tokens, known here by their digests.

use super::control::fence;
use super::requests::RequestId;
use super::{Db, Query, StoreResult};
use crate::codec::Payload;
use crate::model::{Fence, RunKey};
use crate::replay::CallbackChange;

/// How many answers to one callback may wait for their run to look at them.
const MOST_UNJUDGED: i32 = 8;

pub(crate) struct Answer<'a> {
    pub digest: &'a str,
    pub payload: &'a Payload,
    /// The same for an equal answer.
    pub key: &'a str,
    pub tag: i64,
}

pub(crate) enum Offered {
    /// The run's verdict is the reply to `request`. It is soon to come if the run `is_attended`.
    Stored {
        run: RunKey,
        request: RequestId,
        is_attended: bool,
    },
    /// The callback has its answer.
    Repeat,
    Crowded,
    Unknown,
}

pub(crate) async fn offer(db: &Db, by: Option<Fence>, answer: &Answer<'_>) -> StoreResult<Offered> {
    let offer = Query::new("select * from {s}.answer_callback($1, $2, $3, $4, $5, $6)")
        .bind(answer.digest)
        .payload(&db.seal, answer.payload)
        .bind(answer.key)
        .bind(answer.tag)
        .bind(MOST_UNJUDGED);
    let rows = db.run_all(&[fence(by), offer]).await?;
    let Some(row) = rows[1].first() else { return Ok(Offered::Unknown) };
    if row.try_get("is_repeat")? {
        return Ok(Offered::Repeat);
    } else if row.try_get("is_crowded")? {
        return Ok(Offered::Crowded);
    }
    let request = RequestId { run: row.try_get("run_id")?, topic: answer.digest.into(), key: answer.key.into() };
    Ok(Offered::Stored { run: RunKey(row.try_get("run_key")?), request, is_attended: row.try_get("is_attended")? })
}

pub(super) fn changing(run: RunKey, digests: &[String], change: CallbackChange) -> Query<'_> {
    let query = Query::new("select {s}.change_callback($1, digest, $3, null) from unnest($2) digest");
    query.bind(run.0).column(digests, String::as_str).bind(change as i32)
}

/// The callback has an answer of the right shape in its run's inbox. `None` on another server than the one that was read.
pub(crate) async fn accept(db: &Db, run: Fence, digest: &str) -> StoreResult<Option<()>> {
    const SQL: &str =
        "select {s}.change_callback($1, $2, {CallbackChange::Accept}, null) where pg_postmaster_start_time() = $3";
    let accept = Query::new(SQL).bind(run.key.0).bind(digest).server(run);
    Ok(db.run_all(&[fence(Some(run)), accept]).await?[1].first().map(drop))
}
