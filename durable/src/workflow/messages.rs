//! Messages and events.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::operation::Operation;
use super::receive::receive_within;
use super::request::{self, Asker, Request};
use crate::codec::{self, Fingerprint, Payload};
use crate::engine::run::Scope;
use crate::engine::{Core, Settings};
use crate::error::{EngineError, ErrorKind};
use crate::model::Actor;
use crate::model::limits::{check_id, check_name};
use crate::replay::OperationKind;
use crate::store::actions::By;
use crate::store::inbox::{self, Message, Topic, event_topic};

/// Takes the oldest unread message on `topic`, waiting up to `timeout` for one. `None` means that it timed out; with
/// `None` as the timeout it never does.
///
/// Each message is received once. A `recv` that loses a `select!` leaves its message for the next. One that does not
/// decode as `T` is passed over, logged and shown in the history, and stays for a `recv` of another type.
///
/// ```no_run
/// # use std::time::Duration;
/// # async fn example() -> durable::Result<()> {
/// match durable::recv::<bool>("approval", Duration::from_secs(86_400)).await {
///     Some(approved) => println!("{approved}"),
///     None => println!("nobody answered"),
/// }
/// # Ok(()) }
/// ```
///
/// # Panics
///
/// Outside a workflow, and inside a step.
///
/// # Cancel safety
///
/// Dropping it loses no message.
#[track_caller]
pub fn recv<T: DeserializeOwned + 'static>(
    topic: &str,
    timeout: impl Into<Option<Duration>>,
) -> impl Future<Output = Option<T>> + Send + 'static {
    let operation = Operation::call_named(OperationKind::Receive, "topic", topic)
        .expect("durable::recv must be called from a workflow, not from a step or from outside");
    receive_within(operation, Topic::Message(topic.to_owned()), timeout.into()).map(|taken| Some(taken?.message))
}

/// Waits up to `timeout` for the event `name` with the correlation `key`. `None` means that it timed out.
///
/// A run gets every such event [emitted](crate::Durable::emit) since the run was created, oldest first and each once.
/// So a reply that comes before the wait begins is not missed, and one from before the run existed is never seen.
/// Otherwise it behaves like [`recv`].
///
/// ```no_run
/// # async fn example() -> durable::Result<()> {
/// let cents: Option<u64> = durable::wait_for_event("payment.settled", "invoice-9", None).await;
/// # Ok(()) }
/// ```
///
/// # Panics
///
/// Outside a workflow, and inside a step.
///
/// # Cancel safety
///
/// Dropping it loses no event.
#[track_caller]
pub fn wait_for_event<T: DeserializeOwned + 'static>(
    name: &str,
    key: &str,
    timeout: impl Into<Option<Duration>>,
) -> impl Future<Output = Option<T>> + Send + 'static {
    let operation = Operation::call_with(OperationKind::Event, name.to_owned(), || Fingerprint::of(key))
        .expect("durable::wait_for_event must be called from a workflow, not from a step or from outside");
    operation.require_name("event name", name);
    operation.require_name("correlation key", key);
    receive_within(operation, Topic::Event(event_topic(name, key)), timeout.into()).map(|taken| Some(taken?.message))
}

/// A message, checked and encoded.
pub(crate) struct Outgoing {
    to: String,
    topic: String,
    payload: Payload,
    pub idempotency_key: Option<String>,
    /// Empty unless a workflow's body sends it.
    pub fingerprint: Fingerprint,
}

impl Outgoing {
    pub fn new(
        settings: &Settings,
        to: &str,
        topic: &str,
        message: &(impl Serialize + ?Sized),
        idempotency_key: Option<&str>,
    ) -> Result<Self, EngineError> {
        check_id(to)?;
        check_name("topic", topic)?;
        idempotency_key.iter().try_for_each(|key| check_name("idempotency key", key))?;
        let payload = codec::encode_ref(message).map_err(EngineError::invalid)?;
        settings.limits.check_payload(&payload, || format!("the message on {topic:?}"))?;
        let fingerprint = Scope::of_workflow().map(|_| Fingerprint::of(&(to, topic, message, idempotency_key)));
        let (idempotency_key, fingerprint) = (idempotency_key.map(Into::into), fingerprint.unwrap_or_default());
        Ok(Self { to: to.into(), topic: topic.into(), payload, idempotency_key, fingerprint })
    }

    pub fn request(outgoing: &Result<Self, EngineError>) -> Request {
        let Ok(Self { to, topic, payload, idempotency_key, fingerprint }) = outgoing else {
            return Request::change("send", Fingerprint::opaque());
        };
        Request::change("send", fingerprint.clone())
            .with_json(|| serde_json::to_value((to, topic, payload, idempotency_key)).ok())
    }

    pub fn message<'a>(&'a self, fallback_key: Option<&'a str>) -> Message<'a> {
        let idempotency_key = self.idempotency_key.as_deref().or(fallback_key);
        Message { to: &self.to, topic: &self.topic, payload: &self.payload, idempotency_key }
    }

    pub async fn send(
        outgoing: &Result<Self, EngineError>,
        core: &Arc<Core>,
        actor: &Actor,
        asker: Asker,
    ) -> Result<(), EngineError> {
        let outgoing = outgoing.as_ref().map_err(Clone::clone)?;
        let key =
            inbox::send(&core.db, By { actor, fence: asker.fence }, &outgoing.message(asker.once.as_deref())).await?;
        core.announce_mail(&[key.ok_or_else(|| EngineError::no_such_run(&outgoing.to))?]);
        Ok(())
    }
}

/// Sends a message to the run `id`. From a workflow's body it is sent exactly once.
///
/// Returns `false` if there is no such run. An empty id or topic, or a message that is too large or cannot be
/// serialized, ends the calling workflow as `ERROR`. If it is dropped once it has been polled, the message may have been sent.
///
/// ```no_run
/// # async fn example() {
/// let exists = durable::send("warehouse", "pick", &17).await;
/// # }
/// ```
///
/// # Panics
///
/// Outside a run; use [`Durable::send`](crate::Durable::send) there.
#[track_caller]
pub fn send<M: Serialize + ?Sized>(id: &str, topic: &str, message: &M) -> impl Future<Output = bool> + Send + use<M> {
    let Scope { run, .. } =
        Scope::current().expect("durable::send must be called from a workflow or a step; elsewhere, use Durable::send");
    let outgoing = Outgoing::new(&run.settings, id, topic, message, None);
    let operation = Outgoing::request(&outgoing).call(Some(std::panic::Location::caller()));
    async move {
        match request::from_run(&run, operation, |asker| Outgoing::send(&outgoing, run.core(), Actor::NOBODY, asker))
            .await
        {
            Ok(()) => true,
            Err(error) if error.kind() == ErrorKind::NotFound => false,
            Err(error) => request::fail(&run, error).await,
        }
    }
}
