//! Reading what runs publish: values and streams.

use std::ops::Range;
use std::time::Duration;

use futures_util::{Stream, StreamExt, TryStreamExt, future, stream};
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use crate::codec::Payload;
use crate::engine::{Durable, Until};
use crate::error::{EngineError, ErrorKind};
use crate::model::limits::{check_id, check_name};
use crate::model::{Publication, RunKey, StreamEvent};
use crate::store::persist;
use crate::store::published::{self, Cursor, Happening};
use crate::store::runs::Seen;
use crate::workflow::request::{Request, halt_on_misfit, request};

/// The backstop for a lost hint.
const POLL: Duration = Duration::from_secs(1);

impl Durable {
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
            let value = self.stored_value(id, name).await?.latest.map(|(value, _)| value);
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
    /// It gives every item, also those of a step's failed attempts; [`follow_events`](Self::follow_events) tells them apart.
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
        let item = |event| future::ok(if let StreamEvent::Item { value, .. } = event { Some(value) } else { None });
        self.follow_stored(id, name, from).try_filter_map(item).map(|item| decode(&item?))
    }

    /// Like [`follow`](Self::follow), with each item's index, and with a [`Restart`](StreamEvent::Restart) whenever a step
    /// that has appended items starts over.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// use durable::StreamEvent;
    /// use futures_util::TryStreamExt;
    ///
    /// let mut shown = std::collections::BTreeMap::new();
    /// let mut events = engine.follow_events::<String>("chat-7", "answer", 0);
    /// while let Some(event) = events.try_next().await? {
    ///     match event {
    ///         StreamEvent::Item { index, value } => drop(shown.insert(index, value)),
    ///         restart => shown.retain(|&index, _| !restart.voids(index)),
    ///     }
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`follow`](Self::follow).
    ///
    /// # Cancel safety
    ///
    /// It only reads. To go on after dropping it, follow again from the last index plus one; no restart is missed.
    pub fn follow_events<T: DeserializeOwned>(
        &self,
        id: &str,
        name: &str,
        from: u64,
    ) -> impl Stream<Item = Result<StreamEvent<T>, EngineError>> + Send + Unpin + use<T> {
        self.follow_stored(id, name, from).map(|event| match event? {
            StreamEvent::Item { index, value } => Ok(StreamEvent::Item { index, value: decode(&value)? }),
            StreamEvent::Restart { step, void } => Ok(StreamEvent::Restart { step, void }),
        })
    }

    /// The names under which the run `id` has published or appended something, in their order: up to 1,000.
    ///
    /// # Errors
    ///
    /// Those of [`status`](Self::status).
    pub async fn publications(&self, id: impl AsRef<str>) -> Result<Vec<Publication>, EngineError> {
        let id = id.as_ref();
        let list =
            |_| async { Ok(published::list(&self.core.db, super::find(&self.core, id).await?.key, 1000).await?) };
        request(Some(&self.core), Request::read("publications", id), list).await
    }

    pub(crate) async fn stored_value(&self, id: &str, name: &str) -> Result<published::Value, EngineError> {
        check(id, name)?;
        published::value(&self.core.db, id, name).await?.ok_or_else(|| EngineError::no_such_run(id))
    }

    pub(crate) fn follow_stored(
        &self,
        id: &str,
        name: &str,
        from: u64,
    ) -> stream::BoxStream<'static, Result<StreamEvent<Payload>, EngineError>> {
        let cursor = Cursor { next: i64::try_from(from).unwrap_or(i64::MAX).saturating_add(1), restart: 0 };
        let pages =
            stream::try_unfold((Follower::new(self, id, name), Some(cursor)), |(mut follower, cursor)| async move {
                let Some(cursor) = cursor else { return Ok::<_, EngineError>(None) };
                let stretch = follower.next_stretch(cursor).await?;
                let events = stream::iter(stretch.happenings.into_iter().map(|happening| Ok(event(happening))));
                Ok(Some((events, (follower, (!stretch.is_last).then_some(stretch.cursor)))))
            });
        Box::pin(pages.try_flatten())
    }

    /// The value, unless it was set at `seen`, and then each newer one that is found; with the times at which they were set.
    #[cfg(feature = "admin")]
    pub(crate) fn follow_value(
        &self,
        id: &str,
        name: &str,
        seen: Option<std::time::SystemTime>,
    ) -> stream::BoxStream<'static, Result<(Payload, std::time::SystemTime), EngineError>> {
        Box::pin(stream::try_unfold((Follower::new(self, id, name), seen), |(mut follower, seen)| async move {
            loop {
                let Follower { engine: Durable { core, .. }, id, name, .. } = &follower;
                let read = core.unless_stopped(persist("follow a value", || published::value(&core.db, id, name)));
                let value = read.await??.ok_or_else(|| EngineError::no_such_run(id))?;
                match value.latest.filter(|(_, at)| Some(*at) != seen) {
                    Some((payload, at)) => return Ok(Some(((payload, at), (follower, Some(at))))),
                    None if value.has_ended => return Ok(None),
                    None => follower.await_news(value.key).await?,
                }
            }
        }))
    }
}

pub(crate) fn check(id: &str, name: &str) -> Result<(), EngineError> {
    check_id(id)?;
    check_name("published name", name)
}

fn decode<T: DeserializeOwned>(payload: &Payload) -> Result<T, EngineError> {
    payload.decode().map_err(|error| EngineError::new(ErrorKind::Decode, error))
}

fn event(happening: Happening) -> StreamEvent<Payload> {
    let index = |position: i64| position.unsigned_abs() - 1;
    match happening {
        Happening::Item { position, payload } => StreamEvent::Item { index: index(position), value: payload },
        Happening::Restart { step, voided } => {
            let range = |run: &[i64]| index(run[0])..index(run[run.len() - 1]) + 1;
            let void: Vec<Range<u64>> = voided.chunk_by(|one, next| one + 1 == *next).map(range).collect();
            StreamEvent::Restart { step, void }
        }
    }
}

struct Follower {
    engine: Durable,
    id: String,
    name: String,
    /// Subscribed to before the latest read, so that nothing falls between that and a wait.
    news: Option<oneshot::Receiver<Option<Seen>>>,
}

impl Follower {
    fn new(engine: &Durable, id: &str, name: &str) -> Self {
        Self { engine: engine.clone(), id: id.to_owned(), name: name.to_owned(), news: None }
    }

    /// Waits until something follows `cursor`, or nothing ever will.
    async fn next_stretch(&mut self, cursor: Cursor) -> Result<published::Stretch, EngineError> {
        check(&self.id, &self.name)?;
        loop {
            let Self { engine: Durable { core, .. }, id, name, .. } = self;
            let read = persist("follow a stream", || published::read(&core.db, id, name, cursor));
            let stretch = core.unless_stopped(read).await??.ok_or_else(|| EngineError::no_such_run(id))?;
            if stretch.is_last || !stretch.happenings.is_empty() {
                return Ok(stretch);
            }
            self.await_news(stretch.key).await?;
        }
    }

    /// Returns when it is time to read again.
    async fn await_news(&mut self, key: RunKey) -> Result<(), EngineError> {
        if let Some(news) = self.news.take()
            && let Ok(Err(_)) = tokio::time::timeout(POLL, news).await
        {
            return Err(EngineError::shut_down());
        }
        self.news = Some(self.engine.core.watch.subscribe(key, &self.id, Until::News));
        Ok(())
    }
}
