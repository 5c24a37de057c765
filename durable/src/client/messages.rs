//! Talking to runs from outside: messages and events in, published values and streams out.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::Stream;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{self, Fingerprint, Payload};
use crate::engine::{Durable, Until};
use crate::error::{EngineError, ErrorKind};
use crate::model::limits::{check_id, check_name};
use crate::store::driver::{Borrowed, InTransaction};
use crate::store::inbox::{self, event_topic};
use crate::store::{persist, published};
use crate::workflow::Outgoing;
use crate::workflow::request::{Asker, Request, halt_on_misfit, request};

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
        let send = |asker| Outgoing::send(&outgoing, &self.core, asker);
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
            self.core
                .announce_mail(&inbox::emit(&self.core.db, asker.fence, &topic, payload, asker.once.as_deref()).await?);
            Ok(())
        };
        request(
            Some(&self.core),
            what.with_json(|| serde_json::to_value((name, key, payload.as_ref().ok()?)).ok()),
            emit,
        )
        .await
    }

    /// The value that the run `id` last [published](crate::publish) under `name`, if any.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// let stage: Option<String> = engine.published("order-17", "stage").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such run; [`Decode`](crate::ErrorKind::Decode) if the
    /// value is not a `T`; [`Database`](crate::ErrorKind::Database) if the database cannot be reached.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id or name.
    ///
    /// # Cancel safety
    ///
    /// It only reads, so it can be dropped at any time.
    pub async fn published<T: DeserializeOwned>(
        &self,
        id: impl AsRef<str>,
        name: &str,
    ) -> Result<Option<T>, EngineError> {
        let id = id.as_ref();
        let read = |_| async {
            let read = self.read_published(id, name, 0, 1).await?.items.pop();
            let value = read.filter(|(position, _)| *position == 0).map(|(_, value)| value);
            value.as_ref().map(decode::<T>).transpose()?;
            Ok(value)
        };
        let value = request(Some(&self.core), Request::read("published", &(id, name)), read).await?;
        let misfit = match value.as_ref().map(decode).transpose() {
            Ok(value) => return Ok(value),
            Err(misfit) => misfit,
        };
        Err(halt_on_misfit("published", misfit).await)
    }

    /// The items that the run `id` has [appended](crate::append) to the stream `name`, from number `from` on (the first
    /// is 0), and then further ones as they come. It ends when the run has ended and every item has been read.
    ///
    /// It is not recorded, so a workflow must follow a stream from inside a step.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// use futures_util::StreamExt;
    ///
    /// let mut tokens = std::pin::pin!(engine.follow::<String>("chat-7", "answer", 0));
    /// while let Some(token) = tokens.next().await {
    ///     print!("{}", token?);
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// An item is [`NotFound`](crate::ErrorKind::NotFound) if there is no such run, or
    /// [`Decode`](crate::ErrorKind::Decode) if it is not a `T`.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id or name;
    /// [`ShutDown`](crate::ErrorKind::ShutDown).
    ///
    /// # Cancel safety
    ///
    /// It only reads. To go on after dropping it, follow again from `from` plus the items read.
    pub fn follow<T: DeserializeOwned>(
        &self,
        id: &str,
        name: &str,
        from: u64,
    ) -> impl Stream<Item = Result<T, EngineError>> + Send + Unpin + use<T> {
        let next = i64::try_from(from).unwrap_or(i64::MAX).saturating_add(1);
        let follower = Follower {
            engine: self.clone(),
            id: id.into(),
            name: name.into(),
            next,
            read: VecDeque::new(),
            ended: false,
        };
        let items = futures_util::stream::unfold(follower, |mut follower| async {
            let item = follower.next().await.inspect_err(|_| follower.ended = true).transpose()?;
            Some((item, follower))
        });
        futures_util::StreamExt::map(Box::pin(items), |item| decode(&item?))
    }

    async fn read_published(
        &self,
        id: &str,
        name: &str,
        from: i64,
        most: i64,
    ) -> Result<published::Items, EngineError> {
        check_id(id)?;
        check_name("published name", name)?;
        published::read(&self.core.db, id, name, from, most).await?.ok_or_else(|| EngineError::no_such_run(id))
    }
}

fn decode<T: DeserializeOwned>(payload: &Payload) -> Result<T, EngineError> {
    payload.decode().map_err(|error| EngineError::new(ErrorKind::Decode, error))
}

struct Follower {
    engine: Durable,
    id: String,
    name: String,
    next: i64,
    read: VecDeque<Payload>,
    ended: bool,
}

impl Follower {
    const PAGE: i64 = 256;

    /// The backstop for a lost hint.
    const POLL: Duration = Duration::from_secs(1);

    async fn next(&mut self) -> Result<Option<Payload>, EngineError> {
        let core = &self.engine.core;
        let mut news = None;
        while self.read.is_empty() && !self.ended {
            check_id(&self.id)?;
            check_name("published name", &self.name)?;
            let read =
                persist("follow a stream", || published::read(&core.db, &self.id, &self.name, self.next, Self::PAGE));
            let page = core.unless_stopped(read).await??.ok_or_else(|| EngineError::no_such_run(&self.id))?;
            self.ended = page.finished && page.items.len() < Self::PAGE as usize;
            self.next += page.items.len() as i64;
            self.read.extend(page.items.into_iter().map(|(_, item)| item));
            // Subscribe before each read that a wait may follow, so that nothing falls between the two.
            if let Some(news) = news.take().filter(|_| self.read.is_empty() && !self.ended)
                && let Ok(Err(_)) = tokio::time::timeout(Self::POLL, news).await
            {
                return Err(EngineError::shut_down());
            }
            news = Some(core.watch.subscribe(page.key, &self.id, Until::News));
        }
        Ok(self.read.pop_front())
    }
}
