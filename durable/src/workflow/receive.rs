//! The operation behind `recv`, `wait_for_event`, a topic's `next` and a callback.

use std::time::{Duration, SystemTime};

use serde::de::DeserializeOwned;

use super::operation::Operation;
use crate::codec::Payload;
use crate::engine::run::{Claim, Fits};
use crate::model::{Cause, Waiting};
use crate::replay::{CallbackChange, Halt, Outcome, Rider, State};
use crate::store::inbox::{self, Topic};
use crate::store::persist;

pub(super) struct Taken<T> {
    pub message: T,
    /// Its number in this run's inbox, if its sender waits for a reply.
    pub asked: Option<i64>,
}

pub(super) fn fits<T: DeserializeOwned>(payload: &Payload) -> Result<(), String> {
    payload.decode::<T>().map(drop).map_err(|error| error.to_string())
}

pub(super) fn receive_within<T: DeserializeOwned>(
    operation: Operation,
    topic: Topic,
    timeout: Option<Duration>,
) -> impl Future<Output = Option<Taken<T>>> + Send {
    let until = operation.begin_wait(operation.in_time(timeout));
    receive(operation, topic, until)
}

/// For an operation that has begun its wait, unless it is recorded.
pub(super) fn receive<T: DeserializeOwned>(
    operation: Operation,
    topic: Topic,
    until: Option<SystemTime>,
) -> impl Future<Output = Option<Taken<T>>> + Send {
    let recorded = operation.op.peek(Outcome::message).map(|seq| Claim::recorded(&operation.run, &topic, seq));
    async move {
        let (operation, topic) = (&operation, &topic);
        let deliver = |claim: Option<Claim>| async move {
            let read = |outcome: &mut Outcome| {
                let asked = outcome.message().filter(|_| outcome.detail.as_ref().is_some_and(|detail| detail.asked));
                let message = outcome.payload.as_ref().map(Payload::decode).transpose();
                Ok(message.map_err(|error| error.to_string())?.map(|message| Taken { message, asked }))
            };
            let taken = operation.op.result(read).await;
            claim.into_iter().for_each(Claim::deliver);
            taken
        };
        if operation.op.is_recorded() {
            return deliver(recorded).await;
        }
        operation.op.permit().await;
        let take = || async move { deliver(take_message(operation, topic, until, fits::<T>).await).await };
        Box::pin(operation.op.through_failovers(take)).await
    }
}

async fn take_message(operation: &Operation, topic: &Topic, until: Option<SystemTime>, fits: Fits) -> Option<Claim> {
    let Operation { run, op, .. } = operation;
    let waiting = match topic {
        Topic::Event(event) => {
            subscribe(operation, event).await;
            let (name, key) = event.split_once('\u{1f}').unwrap_or_default();
            Waiting::Event { name: name.to_owned(), key: key.to_owned(), until }
        }
        Topic::Callback(_) => Waiting::Callback { until },
        Topic::Message(topic) | Topic::Child(topic) | Topic::Reply(topic) => {
            Waiting::Message { topic: topic.clone(), until }
        }
    };
    let end = |outcome: Outcome, change| match topic {
        Topic::Callback(digest) => {
            run.stop_screening(digest);
            op.submit(outcome.with_detail(|detail| detail.rider = Some(Rider::callback(digest, change, None))));
        }
        _ => op.submit(outcome),
    };
    let mut refused = run.replay.journal().retrial().map(|retrial| retrial.reserved_messages()).unwrap_or_default();
    while let Some((claim, payload, asked)) = run.next_message(op, waiting.clone(), topic, &refused).await {
        let Err(why) = fits(&payload) else {
            let taken = operation.outcome(State::Ok).with_payload(Some(payload));
            end(taken.with_detail(|it| (it.message, it.asked) = (Some(claim.seq), asked)), CallbackChange::Accept);
            return Some(claim);
        };
        refused.push(claim.seq);
        match asked {
            true => Box::pin(send_back(operation, topic, claim, &why)).await,
            false => Box::pin(pass_over(operation, topic, claim, &why)).await,
        }
    }
    end(operation.outcome(State::Ok), CallbackChange::Close);
    None
}

async fn subscribe(operation: &Operation, event: &str) {
    let Operation { run, op, .. } = operation;
    if !run.is_subscribed(event) {
        let (db, fence) = (&run.core().db, run.fence());
        match run.look_up(op, Box::pin(persist("subscribe to an event", || inbox::subscribe(db, fence, event)))).await {
            Ok(()) => run.note_subscription(event),
            Err(error) if error.is_fenced() => run.abandon().await,
            Err(error) => operation.fail(Cause::msg(error.to_string())).await,
        }
    }
}

/// Leaves a message that does not decode for a receive of another type.
async fn pass_over(Operation { run, op, .. }: &Operation, topic: &Topic, claim: Claim, why: &str) {
    let (db, fence, seq) = (&run.core().db, run.fence(), claim.seq);
    drop(claim);
    if run.look_up(op, persist("report a message", || inbox::reject(db, fence, seq, why))).await.unwrap_or(false) {
        tracing::warn!(id = run.facts.id, ?topic, why, "a message does not decode; it is kept and passed over");
    }
}

/// Its sender is told that it has had no effect, so no other receive may have it.
async fn send_back(Operation { run, op, .. }: &Operation, topic: &Topic, claim: Claim, why: &str) {
    let name = if let Topic::Message(name) = topic { name } else { "callback" };
    let why = match run.look_up(op, run.send_back(run.fence(), claim.seq, name, why)).await {
        Ok(Some(true)) => return claim.withdraw(),
        // The receive begins again once the run has found its new server.
        Ok(None) => return std::future::pending().await,
        Ok(Some(false)) => {
            format!("has accepted a request on {name:?} that no longer decodes ({why}); mend the code and resume it")
        }
        Err(error) if error.is_fenced() => run.abandon().await,
        Err(error) => format!("cannot send back a request on {name:?}: {error}"),
    };
    run.replay.halt(Halt::Stuck(why)).await
}
