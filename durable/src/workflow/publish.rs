//! Values and streams for outsiders to read.

use std::collections::HashSet;
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use serde::Serialize;

use super::Context;
use super::operation::{Operation, storable};
use super::request::{self, Asker, Request};
use crate::codec::{self, CodecError, Fingerprint, Payload};
use crate::engine::Core;
use crate::engine::run::{Attempt, Run, Scope};
use crate::error::EngineError;
use crate::model::limits::check_name;
use crate::model::{Notice, WarningKind};
use crate::store::published::{self, Item};
use crate::store::{StoreResult, persist};

/// Sets the value that [`Durable::published`](crate::Durable::published) reads under `name`, such as a progress
/// figure. It works from a workflow and from a step; a task that a step has spawned needs
/// [`Context::publish`]. Outside any run it does nothing.
///
/// ```no_run
/// # async fn example() -> durable::Result<()> {
/// durable::publish("stage", "packed").await;
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// If it is dropped once it has been polled, the value may have been set.
#[track_caller]
pub fn publish<T: Serialize + ?Sized>(name: &str, value: &T) -> impl Future<Output = ()> + Send + use<T> {
    Write::value(Scope::current(), name, value).make()
}

/// Adds an item to the stream that [`Durable::follow`](crate::Durable::follow) reads under `name`.
///
/// From a workflow's body each item is added exactly once. From a step it is added at once and is not an operation,
/// which suits model tokens; if the step runs again, [`follow_events`](crate::Durable::follow_events) says which items
/// no longer count. A task that a step has spawned needs [`Context::append`]. Outside any run it does nothing.
///
/// ```no_run
/// # async fn example() -> durable::Result<()> {
/// durable::append("answer", "Hello").await;
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// If it is dropped once it has been polled, the item may have been added.
#[track_caller]
pub fn append<T: Serialize + ?Sized>(name: &str, item: &T) -> impl Future<Output = ()> + Send + use<T> {
    Write::item(Scope::current(), name, item).make()
}

impl Context {
    /// [`publish`], for a task that a step has spawned.
    #[track_caller]
    pub fn publish<T: Serialize + ?Sized>(&self, name: &str, value: &T) -> impl Future<Output = ()> + Send + use<T> {
        Write::value(Scope::current().or_else(|| self.scope.clone()), name, value).make()
    }

    /// [`append`], for a task that a step has spawned.
    ///
    /// Once the step's attempt has failed or been dropped, the item is left out, with a warning.
    ///
    /// ```no_run
    /// # async fn example() -> durable::Result<()> {
    /// let context = durable::context();
    /// tokio::spawn(async move { context.append("answer", "Hello").await }).await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn append<T: Serialize + ?Sized>(&self, name: &str, item: &T) -> impl Future<Output = ()> + Send + use<T> {
        Write::item(Scope::current().or_else(|| self.scope.clone()), name, item).make()
    }
}

struct Write {
    scope: Option<Scope>,
    /// Present in a workflow's body.
    operation: Option<Operation>,
    name: String,
    encoded: Result<Payload, CodecError>,
    appends: bool,
}

impl Write {
    #[track_caller]
    fn value(scope: Option<Scope>, name: &str, value: &(impl Serialize + ?Sized)) -> Self {
        let operation = Request::overwrite("publish").call(Some(std::panic::Location::caller()));
        Self { scope, operation, name: name.to_owned(), encoded: codec::encode_ref(value), appends: false }
    }

    #[track_caller]
    fn item(scope: Option<Scope>, name: &str, item: &(impl Serialize + ?Sized)) -> Self {
        let encoded = codec::encode_ref(item);
        let arguments = Scope::of_workflow().map(|_| Fingerprint::of(&(name, item))).unwrap_or_default();
        let json = || serde_json::to_value((name, encoded.as_ref().ok()?)).ok();
        let operation = Request::change("append", arguments).with_json(json).call(Some(std::panic::Location::caller()));
        Self { scope, operation, name: name.to_owned(), encoded, appends: true }
    }

    async fn make(self) {
        let Self { scope, operation, name, encoded, appends } = self;
        let Some(Scope { run, attempt, .. }) = scope else { return warn_of_stray(&name) };
        let payload = check_name("published name", &name)
            .and_then(|()| storable(&run, &format!("the value of {name:?}"), encoded).map_err(EngineError::invalid));
        let why = match (operation, attempt, payload) {
            (Some(operation), _, payload) => return from_the_body(&run, operation, &name, payload, appends).await,
            (None, _, Err(error)) => return request::refuse(&run, error).await,
            (None, None, _) => "the workflow's body has spawned; do that in a step",
            (None, Some(attempt), Ok(payload)) => match from_a_step(&run, &attempt, &name, payload, appends).await {
                Ok(true) => return,
                Ok(false) => "has outlived its step's attempt; stop it with the context's cancellation()",
                Err(error) => return request::give_up(&run, error).await,
            },
        };
        let message = format!("something for {name:?} was left out, since it came from a task that {why}");
        run.warn(Notice::new(WarningKind::NotPublished, &name, message));
    }
}

async fn from_the_body(
    run: &Run,
    operation: Operation,
    name: &str,
    payload: Result<Payload, EngineError>,
    appends: bool,
) {
    let (fence, token) = (run.fence(), operation.op.identity());
    let ask = |asker: Asker| {
        let payload = payload.as_ref().map_err(Clone::clone);
        async move {
            let (db, payload) = (&run.core().db, payload?);
            match asker.once.as_deref().filter(|_| appends) {
                Some(idempotency_key) => {
                    published::append(db, fence, &Item { stream: name, payload, idempotency_key, token, numbers: None })
                        .await?
                }
                None => published::set(db, fence, name, payload, token).await?,
            }
            run.core().announce(&[fence.key]);
            Ok(())
        }
    };
    if let Err(error) = request::from_run(run, Some(operation), ask).await {
        request::fail(run, error).await
    }
}

/// Returns false, having done nothing, if `attempt` has been given up.
async fn from_a_step(
    run: &Arc<Run>,
    attempt: &Arc<Attempt>,
    name: &str,
    payload: Payload,
    appends: bool,
) -> StoreResult<bool> {
    if appends {
        return run.append(attempt, name.to_owned(), payload).await;
    } else if attempt.is_given_up.load(Ordering::SeqCst) {
        return Ok(false);
    }
    let (core, fence) = (run.core(), run.fence());
    Box::pin(persist("publish a value", || published::set(&core.db, fence, name, &payload, attempt.caller.token)))
        .await?;
    core.announce(&[fence.key]);
    Ok(true)
}

/// With no engine in the process, it is a step that a test has called.
fn warn_of_stray(name: &str) {
    static WARNED: LazyLock<Mutex<HashSet<String>>> = LazyLock::new(Mutex::default);
    let mut warned = WARNED.lock();
    if Core::is_any_live() && warned.len() < 1000 && warned.insert(name.to_owned()) {
        tracing::warn!(
            name,
            "publish or append was called outside any run, and has done nothing; give a task that a step spawns the \
             step's durable::context(), and call its publish or append"
        );
    }
}
