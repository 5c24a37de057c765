//! Sending messages and events to runs from outside.

use serde::Serialize;

use crate::codec::{self, Fingerprint};
use crate::engine::Durable;
use crate::error::EngineError;
use crate::model::limits::check_name;
use crate::store::driver::{Borrowed, InTransaction};
use crate::store::inbox::{self, event_topic};
use crate::workflow::Outgoing;
use crate::workflow::request::{Asker, Request, request};

impl Durable {
    /// Sends a message to the run `id`, for its [`recv`](crate::recv) on `topic`. It is kept until received.
    ///
    /// A run that has ended takes the message too, and reads it only if it is retried.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// engine.send("order-17", "approval", &true).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such run;
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a bad topic, or a message that cannot be stored;
    /// [`Database`](crate::ErrorKind::Database) if the database cannot be reached. After that,
    /// [`EngineError::may_have_taken_effect`] says whether it may have been sent.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, the message may have been sent. To repeat it safely, use [`send_once`](Self::send_once).
    pub async fn send<M: Serialize + ?Sized>(
        &self,
        id: impl AsRef<str>,
        topic: &str,
        message: &M,
    ) -> Result<(), EngineError> {
        self.post(Outgoing::new(&self.core.settings, id.as_ref(), topic, message, None)).await
    }

    /// Like [`send`](Self::send), but does nothing if the run has had a message with this `idempotency_key`.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// engine.send_once("order-17", "approval", &true, "webhook-81").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`send`](Self::send).
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, it has taken effect whole or not at all, and can be repeated.
    pub async fn send_once<M: Serialize + ?Sized>(
        &self,
        id: impl AsRef<str>,
        topic: &str,
        message: &M,
        idempotency_key: &str,
    ) -> Result<(), EngineError> {
        self.post(Outgoing::new(&self.core.settings, id.as_ref(), topic, message, Some(idempotency_key))).await
    }

    async fn post(&self, outgoing: Result<Outgoing, EngineError>) -> Result<(), EngineError> {
        let send = |asker| Outgoing::send(&outgoing, &self.core, &self.actor, asker);
        request(Some(&self.core), Outgoing::request(&outgoing), send).await
    }

    /// Like [`send`](Self::send), in your own transaction on the engine's database: the message exists if and only if
    /// that commits. It is delivered at the commit, and holds nothing up before then. [`InTransaction`] lists the drivers.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable, mut client: durable::tokio_postgres::Client) -> durable::Result<()> {
    /// let transaction = client.transaction().await?;
    /// engine.send_in(&transaction, "order-17", "approval", &true).await?;
    /// transaction.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`send`](Self::send). A failed statement aborts the transaction.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, the message may be in the transaction or not, so roll that back.
    pub fn send_in<'a, M: Serialize + ?Sized>(
        &self,
        #[cfg(feature = "drivers")] transaction: impl InTransaction<'a>,
        #[cfg(not(feature = "drivers"))] transaction: &'a impl tokio_postgres::GenericClient,
        id: impl AsRef<str>,
        topic: &str,
        message: &M,
    ) -> impl Future<Output = Result<(), EngineError>> + Send {
        self.post_in(transaction.borrowed(), Outgoing::new(&self.core.settings, id.as_ref(), topic, message, None))
    }

    async fn post_in(
        &self,
        transaction: Borrowed<'_>,
        outgoing: Result<Outgoing, EngineError>,
    ) -> Result<(), EngineError> {
        let outgoing = outgoing?;
        let message = outgoing.message(None);
        let sent = inbox::send_in(transaction, &self.core.db, &message).await?;
        if sent { Ok(()) } else { Err(EngineError::no_such_run(message.to)) }
    }

    /// Gives an event to every run that [waits](crate::wait_for_event) for this `name` and correlation `key`, and to
    /// every run that exists now and comes to wait for it later.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// engine.emit("payment.settled", "invoice-9", &4200).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a bad name or key, or a payload that cannot be stored;
    /// [`Database`](crate::ErrorKind::Database) if the database cannot be reached.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, the event has reached all of its runs or none. Repeating it may emit it twice.
    pub async fn emit<P: Serialize + ?Sized>(&self, name: &str, key: &str, payload: &P) -> Result<(), EngineError> {
        let what = Request::change("emit", Fingerprint::of(&(name, key, payload)));
        let payload = &codec::encode_ref(payload).map_err(EngineError::invalid);
        let emit = |asker: Asker| async move {
            check_name("event name", name)?;
            check_name("correlation key", key)?;
            let payload = payload.as_ref().map_err(Clone::clone)?;
            self.core.settings.limits.check_payload(payload, || format!("the event {name:?}"))?;
            let topic = event_topic(name, key);
            self.core.announce_mail(
                &inbox::emit(&self.core.db, self.by(asker.fence), &topic, payload, asker.once.as_deref()).await?,
            );
            Ok(())
        };
        request(
            Some(&self.core),
            what.with_json(|| serde_json::to_value((name, key, payload.as_ref().ok()?)).ok()),
            emit,
        )
        .await
    }
}
