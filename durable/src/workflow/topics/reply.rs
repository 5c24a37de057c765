//! A message as its receiver has it, and the reply to it.

use std::marker::PhantomData;
use std::panic::Location;
use std::sync::Arc;

use serde::Serialize;

use crate::codec::{self, Payload};
use crate::engine::run::Run;
use crate::error::EngineError;
use crate::replay::{Rider, State};
use crate::store::{persist, requests};
use crate::workflow::operation::{Operation, storable};
use crate::workflow::request;

/// A message from [`Topic::next`](crate::Topic::next).
///
/// If it is dropped without a [`reply`](Self::reply), a sender who waits for one gets
/// [`NoReply`](crate::ErrorKind::NoReply).
#[derive(Debug)]
pub struct Request<Message, Reply = ()> {
    /// What was sent.
    pub message: Message,
    responder: Responder<Reply>,
}

/// The right to reply to one [`Request`]. A workflow may keep it, and reply after other requests.
pub struct Responder<Reply = ()> {
    debt: Debt,
    reply: PhantomData<fn(Reply)>,
}

/// The letter whose sender has yet to be answered, if it waits.
struct Debt {
    run: Arc<Run>,
    letter: Option<i64>,
}

impl<Message, Reply> Request<Message, Reply> {
    pub(super) fn new(message: Message, run: Arc<Run>, letter: Option<i64>) -> Self {
        Self { message, responder: Responder { debt: Debt { run, letter }, reply: PhantomData } }
    }

    /// The message, and what replies to it.
    pub fn into_parts(self) -> (Message, Responder<Reply>) {
        (self.message, self.responder)
    }

    /// Gives `reply` to the sender, and to any repeat of the request under its key. It does nothing for a message that
    /// came by `tell` or `send`.
    ///
    /// The first reply to a request stands, also through a retry. One that is too large or cannot be serialized ends the
    /// run as `ERROR`.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped once it has been polled, the reply may have been given.
    #[track_caller]
    pub fn reply(self, reply: Reply) -> impl Future<Output = ()> + Send + use<Message, Reply>
    where
        Reply: Serialize,
    {
        self.responder.reply(reply)
    }
}

impl<Reply: Serialize> Responder<Reply> {
    /// See [`Request::reply`].
    #[track_caller]
    pub fn reply(self, reply: Reply) -> impl Future<Output = ()> + Send + use<Reply> {
        let payload = storable(&self.debt.run, "a reply", codec::encode_ref(&reply));
        Box::pin(self.debt.pay(request::Request::overwrite("reply").call(Some(Location::caller())), payload))
    }
}

impl Debt {
    async fn pay(mut self, operation: Option<Operation>, payload: Result<Payload, String>) {
        let run = self.run.clone();
        let payload = match payload {
            Ok(payload) => payload,
            Err(why) => return request::refuse(&run, EngineError::invalid(why)).await,
        };
        let Some(operation) = &operation else { return self.pay_from_a_step(&payload).await };
        let op = &operation.op;
        if op.is_recorded() {
            self.letter = None;
            return op.result(|_| Ok(())).await;
        }
        op.permit().await;
        let rider = &self.letter.take().map(|letter| Rider::Reply { letter, payload: payload.clone() });
        op.through_failovers(|| {
            let outcome = operation.outcome(State::Ok).with_payload(Some(payload.clone()));
            op.submit(if rider.is_some() { outcome.with_detail(|it| it.rider = rider.clone()) } else { outcome });
            op.result(|_| Ok(()))
        })
        .await;
    }

    async fn pay_from_a_step(&mut self, payload: &Payload) {
        let Some((letter, core)) = self.letter.take().zip(self.run.engine()) else { return };
        match persist("reply to a request", || requests::reply(&core.db, self.run.fence(), letter, payload)).await {
            Ok(()) => core.announce_replies(),
            Err(error) => request::give_up(&self.run, error).await,
        }
    }
}

impl Drop for Debt {
    fn drop(&mut self) {
        self.letter.inspect(|&letter| self.run.drop_request(letter));
    }
}

impl<Reply> std::fmt::Debug for Responder<Reply> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Responder").field("is_awaited", &self.debt.letter.is_some()).finish()
    }
}
