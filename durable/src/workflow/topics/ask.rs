//! Sending a request and waiting for its reply: in memory from outside, and as a durable wait from a workflow's body.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Topic;
use super::post::{Post, how_it_ended};
use crate::codec::{CodecError, Payload};
use crate::engine::Durable;
use crate::engine::run::Run;
use crate::error::{EngineError, ErrorKind};
use crate::model::time::{after, between};
use crate::model::{RunKey, Waiting};
use crate::replay::{Halt, OperationKind, Outcome, State};
use crate::store::codes::Refusal;
use crate::store::requests::{self, Asking, Fate, RequestId};
use crate::store::{StoreError, inbox, persist};
use crate::workflow::Call;
use crate::workflow::operation::Operation;
use crate::workflow::request::{Asker, patiently};

/// How long sending may take, however short the timeout is.
const TIME_TO_SEND: Duration = Duration::from_secs(2);

/// A request that has not been sent yet. Give it options, then await it for the reply.
///
/// It waits out a database outage, and a run that is queued, paused or being recovered. From a workflow's body it is sent
/// exactly once, and the wait is durable.
///
/// # Errors
///
/// | Kind | When | Has had an effect |
/// |---|---|---|
/// | [`NotFound`](ErrorKind::NotFound) | there is no such run | no |
/// | [`Conflict`](ErrorKind::Conflict) | the run had ended, or `or_start` names another workflow | no |
/// | [`InvalidInput`](ErrorKind::InvalidInput) | a bad id, key or call, or a message that cannot be stored | no |
/// | [`Decode`](ErrorKind::Decode) | the run cannot decode the message | no |
/// | [`Decode`](ErrorKind::Decode) | the reply is not a `Reply` | yes |
/// | [`NoReply`](ErrorKind::NoReply) | the run ends, continues as new or drops the request without replying | perhaps |
/// | [`TimedOut`](ErrorKind::TimedOut), [`ShutDown`](ErrorKind::ShutDown) | the wait is given up; a request that was sent by then stays | perhaps |
///
/// # Cancel safety
///
/// Dropping it does not take the request back. With a [`key`](Self::key), a repeat gets its reply.
#[must_use = "a request is not sent until it is awaited"]
pub struct Ask<Reply> {
    unsent: Option<Box<Unsent>>,
    waiting: Option<BoxFuture<'static, Result<Replied, EngineError>>>,
    decode: fn(&Payload) -> Result<Reply, CodecError>,
}

struct Unsent {
    post: Post,
    timeout: Option<Duration>,
    operation: Option<Operation>,
}

/// A reply, and the run that has recorded it.
type Replied = (Payload, Option<Arc<Run>>);

/// [`Durable::ask`], from a workflow or a step.
///
/// # Panics
///
/// Outside a run.
#[track_caller]
pub fn ask<Message: Serialize, Reply: DeserializeOwned>(
    id: impl AsRef<str>,
    topic: Topic<Message, Reply>,
    message: &Message,
) -> Ask<Reply> {
    Ask::new(Post::by_run("ask", id.as_ref(), topic.name, message), topic.name)
}

impl Durable {
    /// Sends a message to the run `id` on `topic`, and waits for its reply. See [`Ask`], and [`Topic`] for an example.
    #[track_caller]
    pub fn ask<Message: Serialize, Reply: DeserializeOwned>(
        &self,
        id: impl AsRef<str>,
        topic: Topic<Message, Reply>,
        message: &Message,
    ) -> Ask<Reply> {
        Ask::new(Post::by_engine(self, id.as_ref(), topic.name, message), topic.name)
    }
}

impl<Reply: DeserializeOwned> Ask<Reply> {
    #[track_caller]
    fn new(post: Post, topic: &'static str) -> Self {
        let operation = Operation::call_with(OperationKind::Ask, topic, || post.fingerprint());
        Self {
            unsent: Some(Box::new(Unsent { post, timeout: None, operation })),
            waiting: None,
            decode: Payload::decode,
        }
    }
}

impl<Reply> Ask<Reply> {
    fn with(mut self, set: impl FnOnce(&mut Unsent)) -> Self {
        self.unsent.as_deref_mut().map(set);
        self
    }

    /// If the run has had a request with this key on this topic, sends nothing and gets the reply to that one.
    pub fn key(self, key: impl Into<String>) -> Self {
        self.with(|unsent| unsent.post.set_key(key.into()))
    }

    /// Gives up after this long. Sending the request gets two seconds in any case. Default: never.
    pub fn timeout(self, timeout: impl Into<Option<Duration>>) -> Self {
        self.with(|unsent| unsent.timeout = timeout.into())
    }

    /// Starts `call` under the receiver's id, in the same transaction, unless that run exists. It is nobody's child.
    pub fn or_start<T, E>(self, call: Call<T, E>) -> Self {
        self.with(|unsent| unsent.post.set_start(call))
    }
}

impl<Reply> Future for Ask<Reply> {
    type Output = Result<Reply, EngineError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        if let Some(unsent) = this.unsent.take() {
            this.waiting = Some(unsent.send());
        }
        let waiting = this.waiting.as_mut().expect("it is either unsent or waiting");
        let (reply, recorded_by) = std::task::ready!(waiting.as_mut().poll(cx))?;
        match ((this.decode)(&reply), recorded_by) {
            (Ok(reply), _) => Poll::Ready(Ok(reply)),
            (Err(misfit), Some(run)) => {
                let halt = Halt::Diverged(format!("recorded a reply that does not decode ({misfit})"));
                this.waiting = Some(Box::pin(async move { run.replay.halt(halt).await }));
                Pin::new(this).poll(cx)
            }
            (Err(misfit), None) => {
                let error = EngineError::new(ErrorKind::Decode, format!("the reply does not decode: {misfit}"));
                Poll::Ready(Err(error.uncertain_if(true)))
            }
        }
    }
}

impl<Reply> std::fmt::Debug for Ask<Reply> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Ask").finish_non_exhaustive()
    }
}

impl Unsent {
    fn send(mut self: Box<Self>) -> BoxFuture<'static, Result<Replied, EngineError>> {
        match self.operation.take() {
            Some(operation) => Box::pin(async move { Ok((self.recorded(&operation).await?, Some(operation.run))) }),
            None => Box::pin(async move { Ok((self.unrecorded().await?, None)) }),
        }
    }

    /// The request as it is known under the key `fallback`, unless it has one of its own.
    fn identify(&self, fallback: &str) -> Result<RequestId, EngineError> {
        let message = self.post.outgoing()?.message(Some(fallback));
        let key = message.idempotency_key.unwrap_or(fallback).to_owned();
        Ok(RequestId { run: message.to.to_owned(), topic: message.topic.to_owned(), key })
    }

    /// Returns the receiver, and whether the request is new. A run that `waits` durably is woken by its reply.
    async fn post(&self, request: &RequestId, waits: bool) -> Result<(RunKey, bool), EngineError> {
        let (core, fence) = (self.post.core()?, self.post.from.as_ref().map(|scope| scope.run.fence()));
        let is_repeatable = waits || self.post.outgoing()?.idempotency_key.is_some();
        let asking = Asking { tag: request.tag(), is_repeatable, wakes: fence.filter(|_| waits).map(|it| it.key) };
        let asker = Asker { fence, once: Some(request.key.clone()) };
        let (receiver, is_new) = patiently(|| self.post.send(&asker, Some(&asking))).await?;
        core.announce_request(receiver.key, receiver.has_owner);
        Ok((receiver.key, is_new))
    }

    async fn unrecorded(&self) -> Result<Payload, EngineError> {
        let (core, request) = (self.post.core()?, self.identify(&uuid::Uuid::new_v4().to_string())?);
        if core.has_stopped() {
            return Err(EngineError::shut_down());
        }
        let clock = &core.settings.clock;
        let until = self.timeout.map(|timeout| after(clock.now(), timeout));
        let expectation = core.expect_reply(request.tag(), until);
        let mut time_is_up = pin!(async {
            match until {
                Some(until) => clock.sleep(between(clock.now(), until)).await,
                None => std::future::pending().await,
            }
        });
        let too_late = || timed_out(&request, self.timeout.unwrap_or_default());
        let grace = tokio::time::sleep(TIME_TO_SEND);
        let (to, is_new) = tokio::select! {
            biased;
            posted = core.unless_stopped(self.post(&request, false)) => posted.map_err(|it| it.uncertain_if(true))??,
            () = async { grace.await; (&mut time_is_up).await } => return Err(too_late()),
        };
        tokio::select! {
            biased;
            fate = expectation.fate(request.clone(), to, is_new) => reply_of(fate?, &request),
            () = time_is_up => Err(too_late()),
        }
    }

    async fn recorded(&self, operation: &Operation) -> Result<Payload, EngineError> {
        let read =
            |outcome: &mut Outcome| match (outcome.payload.take(), outcome.detail.take().and_then(|it| it.refusal)) {
                (_, Some(refusal)) => Ok(Err(refusal)),
                (reply, None) => reply.map(Ok).ok_or_else(|| "it has no reply".to_owned()),
            };
        let op = &operation.op;
        if op.is_recorded() {
            return op.result(read).await;
        }
        op.permit().await;
        op.through_failovers(|| async move {
            op.submit(match self.exchange(operation).await {
                Ok(reply) => operation.outcome(State::Ok).with_payload(Some(reply)),
                Err(error) => operation.refusal(error),
            });
            op.result(read).await
        })
        .await
    }

    /// The key derives from the operation's token, so a repeat after a crash or a retry finds the same request.
    async fn exchange(&self, operation: &Operation) -> Result<Payload, EngineError> {
        let Operation { run, op, .. } = operation;
        if self.post.from.is_none() {
            return Err(EngineError::invalid("a workflow's body asks runs of its own engine; ask others from a step"));
        }
        let request = self.identify(&run.idempotency_key(op.identity()))?;
        if op.notes(<[_]>::is_empty) {
            run.look_up(op, self.post(&request, true)).await?;
        }
        let until = operation.begin_wait(operation.in_time(self.timeout));
        let waiting = Waiting::Reply { id: request.run.clone(), topic: request.topic.clone(), until };
        let (topic, mut seen) = (inbox::Topic::Reply(request.tag().to_string()), 0);
        loop {
            if let Some((fate, at)) = look(operation, &request).await?
                && at.zip(until).is_none_or(|(at, until)| at <= until)
            {
                run.after_earlier_timers(op, waiting, at.unwrap_or_else(|| run.now())).await;
                return reply_of(fate, &request);
            }
            let word = run.word_after(op, waiting.clone(), &topic, seen).await;
            seen = word.ok_or_else(|| timed_out(&request, self.timeout.unwrap_or_default()))?;
        }
    }
}

async fn look(operation: &Operation, request: &RequestId) -> Result<Option<(Fate, Option<SystemTime>)>, EngineError> {
    let (Operation { run, op, .. }, db) = (operation, &operation.run.core().db);
    match run.look_up(op, persist("look for a reply", || requests::look(db, &db.seal, request))).await {
        Err(error @ StoreError::Sealed(_)) => {
            run.replay.halt(Halt::Stuck(format!("cannot read the reply of {:?}: {error}", request.run))).await
        }
        looked => Ok(looked?),
    }
}

fn timed_out(RequestId { run, topic, .. }: &RequestId, timeout: Duration) -> EngineError {
    let why = format!("workflow {run:?} gave no reply on {topic:?} within {}", humantime::format_duration(timeout));
    EngineError::new(ErrorKind::TimedOut, why).uncertain_if(true)
}

fn reply_of(fate: Fate, RequestId { run, topic, .. }: &RequestId) -> Result<Payload, EngineError> {
    let what = match fate {
        Fate::Replied(reply) => return Ok(reply),
        Fate::Refused(Refusal::Undecodable, why) => {
            let why = format!("workflow {run:?} cannot decode the request on {topic:?}: {why}");
            return Err(EngineError::new(ErrorKind::Decode, why));
        }
        Fate::Refused(Refusal::Dropped, _) => "it has dropped the request".to_owned(),
        Fate::Refused(Refusal::ContinuedAsNew, _) => "it has received the request and continued as new".to_owned(),
        Fate::Ended(seen) => format!("it has ended as {}", how_it_ended(&seen)),
        Fate::Gone => "it has been deleted, or a failover has lost the request".to_owned(),
    };
    let why = format!("workflow {run:?} gives no reply on {topic:?}: {what}");
    Err(EngineError::new(ErrorKind::NoReply, why).uncertain_if(true))
}
