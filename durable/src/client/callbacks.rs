//! Answering a callback.

use std::time::Duration;

use serde::Serialize;

use crate::codec::{self, Fingerprint, Payload};
use crate::engine::{Core, Durable};
use crate::error::{EngineError, ErrorKind};
use crate::model::Fence;
use crate::store::callbacks::{self, Answer, Offered};
use crate::store::codes::Refusal;
use crate::store::requests::{self, Fate};
use crate::workflow::callback::digest;
use crate::workflow::request::{Asker, Request, request};

/// How long an answer waits for its run to look at it.
const PATIENCE: Duration = Duration::from_secs(5);

/// What has become of an answer that is no error.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Completion {
    /// The callback has its answer: this one, or an earlier one.
    Accepted,
    /// It is stored, and counts if it turns out to be the first of the right shape.
    Unchecked,
}

impl Durable {
    /// Ends the [`callback`](crate::callback) that has `token` with `answer`. A repeat succeeds, and changes nothing.
    ///
    /// The run checks the answer's shape, also if it awaits something else. If it does not within five seconds, as when
    /// no executor is up, this returns all the same, and the first stored answer of the right shape counts.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable, token: String) -> durable::Result<()> {
    /// engine.complete(&token, &true).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](ErrorKind::NotFound), in the same words, for a token that is unknown, malformed or expired.
    /// [`Decode`](ErrorKind::Decode) for an answer of the wrong shape, which does not use the token up.
    /// [`Conflict`](ErrorKind::Conflict) while eight other answers are unchecked.
    /// [`InvalidInput`](ErrorKind::InvalidInput) for an answer that cannot be stored.
    /// [`Database`](ErrorKind::Database) if the database cannot be reached.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, the answer may have been given. It can be repeated.
    pub fn complete<'a, A: Serialize + ?Sized>(
        &'a self,
        token: &'a str,
        answer: &A,
    ) -> impl Future<Output = Result<(), EngineError>> + Send + use<'a, A> {
        let payload = codec::encode_ref(answer).map_err(EngineError::invalid);
        let what = Request::change("complete", Fingerprint::of(&(token, answer)));
        request(Some(&self.core), what, move |asker: Asker| {
            let payload = payload.clone();
            async move { complete(&self.core, asker.fence, token, &payload?).await.map(drop) }
        })
    }
}

pub(crate) async fn complete(
    core: &Core,
    by: Option<Fence>,
    token: &str,
    payload: &Payload,
) -> Result<Completion, EngineError> {
    let unknown = || EngineError::new(ErrorKind::NotFound, "no callback is waiting for this token");
    if token.len() != 64 || !token.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(unknown());
    }
    core.settings.limits.check_payload(payload, || "the answer".into())?;
    let digest = &digest(token);
    let key =
        &uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_OID, &[token.as_bytes(), payload.bytes()].concat()).to_string();
    let tag = requests::tag(["", digest, key]);
    let expectation = core.expect_reply(tag, None);
    let (request, run) = match callbacks::offer(&core.db, by, &Answer { digest, payload, key, tag }).await? {
        Offered::Unknown => return Err(unknown()),
        Offered::Repeat => return Ok(Completion::Accepted),
        Offered::Crowded => {
            return Err(EngineError::conflict("other answers are waiting to be checked; try again later"));
        }
        Offered::Stored { is_attended: false, .. } => return Ok(Completion::Unchecked),
        Offered::Stored { run, request, .. } => {
            core.announce_request(run, false);
            (request, run)
        }
    };
    match tokio::time::timeout(PATIENCE, expectation.fate(request, run, false)).await {
        Ok(Ok(Fate::Replied(_))) => Ok(Completion::Accepted),
        Ok(Ok(Fate::Refused(Refusal::Undecodable, why))) => {
            Err(EngineError::new(ErrorKind::Decode, format!("the answer has the wrong shape: {why}")))
        }
        Ok(Ok(Fate::Refused(..))) => Err(unknown()),
        Ok(Ok(Fate::Gone)) => Err(EngineError::new(ErrorKind::Database, "the answer was lost; give it again")),
        Ok(Ok(Fate::Ended(_)) | Err(_)) | Err(_) => Ok(Completion::Unchecked),
    }
}
