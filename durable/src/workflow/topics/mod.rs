//! Typed topics: messages whose sender and receiver agree on their types, and may wait for a reply.

mod ask;
mod post;
mod reply;

use std::marker::PhantomData;
use std::time::Duration;

use futures_util::FutureExt;
use serde::de::DeserializeOwned;

pub use self::ask::{Ask, ask};
pub use self::post::{Tell, tell};
pub use self::reply::{Request, Responder};
use super::operation::Operation;
use super::receive::{Taken, receive_within};
use crate::replay::OperationKind;
use crate::store::inbox;

/// The name of a topic, with the types of its messages and of their replies.
///
/// It is a view of plain messages: [`send`](crate::Durable::send) and [`recv`](crate::recv) on its name meet it.
///
/// ```no_run
/// const ADD: durable::Topic<String, usize> = durable::Topic::new("add");
///
/// #[durable::workflow]
/// async fn cart() -> durable::Result<Vec<String>> {
///     let mut items = Vec::new();
///     while let Some(request) = ADD.next(std::time::Duration::from_secs(3600)).await {
///         items.push(request.message.clone());
///         request.reply(items.len()).await;
///     }
///     Ok(items)
/// }
///
/// # async fn example(engine: durable::Durable) -> durable::Result<()> {
/// let count = engine.ask("cart-7", ADD, &"tea".into()).key("click-81").or_start(cart()).await?;
/// # Ok(()) }
/// ```
pub struct Topic<Message, Reply = ()> {
    name: &'static str,
    types: PhantomData<fn(Message) -> Reply>,
}

impl<Message, Reply> Topic<Message, Reply> {
    /// The topic called `name`.
    pub const fn new(name: &'static str) -> Self {
        Self { name, types: PhantomData }
    }

    /// Its name.
    pub const fn name(&self) -> &'static str {
        self.name
    }

    /// Takes the oldest unread message, waiting up to `timeout` for one, as [`recv`](crate::recv) does. `None` means
    /// that it timed out.
    ///
    /// A request that does not decode is sent back to its sender as an error.
    ///
    /// # Panics
    ///
    /// Outside a workflow, and inside a step.
    ///
    /// # Cancel safety
    ///
    /// Dropping it loses no message.
    #[track_caller]
    pub fn next<Timeout: Into<Option<Duration>>>(
        self,
        timeout: Timeout,
    ) -> impl Future<Output = Option<Request<Message, Reply>>> + Send + use<Message, Reply, Timeout>
    where
        Message: DeserializeOwned,
    {
        let operation = Operation::call_named(OperationKind::Receive, "topic", self.name)
            .expect("Topic::next must be called from a workflow, not from a step or from outside");
        let run = operation.run.clone();
        receive_within(operation, inbox::Topic::Message(self.name.to_owned()), timeout.into())
            .map(|taken| taken.map(|Taken { message, asked }| Request::new(message, run, asked)))
    }
}

impl<Message, Reply> Clone for Topic<Message, Reply> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Message, Reply> Copy for Topic<Message, Reply> {}

impl<Message, Reply> std::fmt::Debug for Topic<Message, Reply> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Topic").field(&self.name).finish()
    }
}
