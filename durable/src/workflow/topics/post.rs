//! Sending on a topic: `tell`, and what `ask` shares with it.

use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use serde::Serialize;

use super::Topic;
use crate::codec::Fingerprint;
use crate::engine::run::Scope;
use crate::engine::{Core, Durable, Settings, check_new_run, check_same_workflow};
use crate::error::EngineError;
use crate::model::Actor;
use crate::model::limits::check_name;
use crate::model::time::after;
use crate::store::actions::By;
use crate::store::requests::{self, Asking, Posting, Receiver};
use crate::store::runs;
use crate::store::starts::NewRun;
use crate::workflow::operation::Operation;
use crate::workflow::request::{self, Asker, Request};
use crate::workflow::{Call, Outgoing};

/// A message with its options, before it is sent.
pub(super) struct Post {
    /// Absent in an offline replay.
    core: Option<Arc<Core>>,
    /// The run that sends it, from its body or from a step, if that is on the same engine.
    pub from: Option<Scope>,
    actor: Actor,
    id: String,
    outgoing: Result<Outgoing, EngineError>,
    or_start: Option<NewRun>,
}

impl Post {
    pub fn by_engine(engine: &Durable, id: &str, topic: &str, message: &impl Serialize) -> Self {
        let is_own = |scope: &Scope| scope.run.engine().is_some_and(|own| Arc::ptr_eq(own, &engine.core));
        let from = Scope::current().filter(is_own);
        Self {
            from,
            actor: engine.actor.clone(),
            ..Self::new(Some(&engine.core), &engine.core.settings, id, topic, message)
        }
    }

    #[track_caller]
    pub fn by_run(function: &str, id: &str, topic: &str, message: &impl Serialize) -> Self {
        let Some(scope) = Scope::current() else {
            panic!("durable::{function} must be called from a workflow or a step; elsewhere, use Durable::{function}");
        };
        let post = Self::new(scope.run.engine(), &scope.run.settings, id, topic, message);
        Self { from: Some(scope), ..post }
    }

    fn new(core: Option<&Arc<Core>>, settings: &Settings, id: &str, topic: &str, message: &impl Serialize) -> Self {
        let outgoing = Outgoing::new(settings, id, topic, message, None);
        Self { core: core.cloned(), from: None, actor: Actor::default(), id: id.to_owned(), outgoing, or_start: None }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        self.outgoing.as_ref().map_or_else(|_| Fingerprint::opaque(), |outgoing| outgoing.fingerprint.clone())
    }

    pub fn core(&self) -> Result<&Arc<Core>, EngineError> {
        self.core.as_ref().ok_or_else(EngineError::shut_down)
    }

    pub fn outgoing(&self) -> Result<&Outgoing, EngineError> {
        self.outgoing.as_ref().map_err(Clone::clone)
    }

    pub fn set_key(&mut self, key: String) {
        match (check_name("idempotency key", &key), &mut self.outgoing) {
            (Ok(()), Ok(outgoing)) => outgoing.idempotency_key = Some(key),
            (Err(error), outgoing @ Ok(_)) => *outgoing = Err(error),
            (_, Err(_)) => {}
        }
    }

    pub fn set_start<T, E>(&mut self, call: Call<T, E>) {
        let checked = |run: NewRun| self.core.iter().try_for_each(|it| check_new_run(&it.settings, &run)).map(|()| run);
        match call.into_receiver(&self.id).and_then(checked) {
            Ok(run) => self.or_start = Some(run),
            Err(error) if self.outgoing.is_ok() => self.outgoing = Err(error),
            Err(_) => {}
        }
    }

    /// Sends it once, under `asker`'s key unless it has its own. Returns its receiver, and whether it is new to that.
    pub async fn send(&self, asker: &Asker, asking: Option<&Asking>) -> Result<(Receiver, bool), EngineError> {
        let (core, message) = (self.core()?, self.outgoing()?.message(asker.once.as_deref()));
        let by = By { actor: &self.actor, fence: asker.fence };
        let posting = Posting { message, by, or_start: self.or_start.as_ref() };
        let receiver = requests::post(&core.db, &posting, asking).await?;
        let receiver = receiver.ok_or_else(|| EngineError::no_such_run(&self.id))?;
        if let Some(run) = &self.or_start {
            check_same_workflow(run, &receiver.workflow)?;
            run.options.delay.inspect(|&delay| core.announce_timer(after(core.settings.clock.now(), delay)));
        }
        let Some(is_new) = receiver.is_new else {
            let ending = runs::see(&core.db, &self.id).await.ok().flatten();
            let how =
                ending.filter(|seen| seen.status.is_finished()).map(|seen| format!(" as {}", how_it_ended(&seen)));
            let (id, how) = (&self.id, how.unwrap_or_default());
            return Err(EngineError::conflict(format!("nothing was sent, since workflow {id:?} has ended{how}")));
        };
        Ok((receiver, is_new))
    }
}

pub(super) fn how_it_ended(seen: &runs::Seen) -> String {
    seen.failure.as_ref().map_or(seen.status.to_string(), |failure| format!("{}: {:#}", seen.status, failure.error))
}

/// A message that has not been sent yet. Give it options, then await it.
///
/// From a workflow's body it is sent exactly once.
///
/// # Errors
///
/// Awaiting it gives [`NotFound`](crate::ErrorKind::NotFound) if there is no such run;
/// [`Conflict`](crate::ErrorKind::Conflict), with the cause, if the run has ended;
/// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a bad id, key or call, or a message that cannot be stored;
/// [`Database`](crate::ErrorKind::Database) if the database cannot be reached.
///
/// # Cancel safety
///
/// If it is dropped once it has been polled, the message may have been sent. With a [`key`](Self::key) it can be repeated.
#[must_use = "a message is not sent until it is awaited"]
pub struct Tell {
    unsent: Option<Box<(Post, Option<Operation>)>>,
    sending: Option<BoxFuture<'static, Result<(), EngineError>>>,
}

/// [`Durable::tell`], from a workflow or a step.
///
/// # Panics
///
/// Outside a run.
#[track_caller]
pub fn tell<Message: Serialize, Reply>(id: impl AsRef<str>, topic: Topic<Message, Reply>, message: &Message) -> Tell {
    Tell::new(Post::by_run("tell", id.as_ref(), topic.name, message))
}

impl Durable {
    /// Sends a message to the run `id` on `topic`, and does not wait for a reply. See [`Tell`].
    ///
    /// ```no_run
    /// const CLOSE: durable::Topic<()> = durable::Topic::new("close");
    ///
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// engine.tell("cart-7", CLOSE, &()).await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn tell<Message: Serialize, Reply>(
        &self,
        id: impl AsRef<str>,
        topic: Topic<Message, Reply>,
        message: &Message,
    ) -> Tell {
        Tell::new(Post::by_engine(self, id.as_ref(), topic.name, message))
    }
}

impl Tell {
    #[track_caller]
    fn new(post: Post) -> Self {
        let operation = Request::change("tell", post.fingerprint()).call(Some(Location::caller()));
        Self { unsent: Some(Box::new((post, operation))), sending: None }
    }

    /// Sends nothing if the run has had a message with this key, by `tell` or by [`send_once`](Durable::send_once).
    pub fn key(mut self, key: impl Into<String>) -> Self {
        if let Some(unsent) = &mut self.unsent {
            unsent.0.set_key(key.into());
        }
        self
    }

    /// Starts `call` under the receiver's id, in the same transaction, unless that run exists. It is nobody's child.
    pub fn or_start<T, E>(mut self, call: Call<T, E>) -> Self {
        if let Some(unsent) = &mut self.unsent {
            unsent.0.set_start(call);
        }
        self
    }
}

async fn deliver(post: Post, operation: Option<Operation>) -> Result<(), EngineError> {
    let (post, fence) = (&post, post.from.as_ref().map(|scope| scope.run.fence()));
    let send = |asker: Asker| async move {
        let (receiver, _) = post.send(&asker, None).await?;
        post.core()?.announce_mail(&[receiver.key]);
        Ok(())
    };
    match (operation, &post.from) {
        (Some(operation), _) => request::recorded(operation, fence, send).await,
        (None, Some(scope)) => request::from_run(&scope.run, None, send).await,
        (None, None) => send(Asker::default()).await,
    }
}

impl Future for Tell {
    type Output = Result<(), EngineError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        if let Some((post, operation)) = this.unsent.take().map(|unsent| *unsent) {
            this.sending = Some(Box::pin(deliver(post, operation)));
        }
        this.sending.as_mut().expect("it is either unsent or being sent").as_mut().poll(cx)
    }
}

impl std::fmt::Debug for Tell {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tell").finish_non_exhaustive()
    }
}
