//! Calling a workflow.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::Serialize;

use super::child::{self, Child, Ending};
use super::handle::{Handle, Link, decode};
use super::operation::Operation;
use crate::codec::{self, Arguments, Fingerprint, Payload};
use crate::engine::run::Scope;
use crate::engine::{Builder, Core, Durable, Until, check_new_run, check_same_workflow};
use crate::error::{EngineError, ErrorKind};
use crate::model::{Failure, RunError};
use crate::registry::{self, Decoders, Invocation, Receiver, Returns, WorkflowDef};
use crate::replay::{Calling, OperationKind, Pin as StepPin, StepRef};
use crate::store::driver::{Borrowed, InTransaction};
use crate::store::starts::{self, Dedupe, NewRun, Options};

/// A call of a workflow that has not been made yet. Give it options, then await it for the result or
/// [`start`](Self::start) it for a [`Handle`].
///
/// Inside a workflow it is a child. Once the run has started, dropping the call or the handle does not stop it.
///
/// ```no_run
/// # #[durable::workflow] async fn checkout(cents: u64) -> durable::Result<String> { Ok(cents.to_string()) }
/// # async fn example() -> durable::Result<()> {
/// let receipt = checkout(4200).id("order-17").queue("orders").await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// Awaiting it gives a [`RunError`]: the workflow's own error, another way in which the run ended, or one of the errors
/// of [`start`](Self::start).
#[must_use = "a workflow does not run until its call is awaited or started"]
pub struct Call<T, E = crate::Error> {
    request: Option<Box<Request>>,
    decoders: Decoders<T, E>,
    running: Option<Running>,
}

/// Holds no `T` or `E`, so that a call is `Send` whatever they are.
type Running = BoxFuture<'static, Result<Ending, EngineError>>;

/// What a handle is made of.
type Started = (Option<Arc<Core>>, String, Link);

pub(crate) struct Request {
    invocation: Invocation,
    pub id: Option<String>,
    options: Options,
    engine: Option<Arc<Core>>,
    /// The run that the call is made from, in its body or in a step.
    scope: Option<Scope>,
    /// The call's place in that run's journal, if it is a child.
    child: Option<Child>,
}

/// What a `#[workflow]` function returns.
#[track_caller]
pub fn call<R, T, E>(
    def: &'static WorkflowDef,
    receiver: Option<Receiver<'_>>,
    mut arguments: Arguments,
    returns: Returns<R, T, E>,
) -> Call<T, E> {
    let workflow = def.full_name(receiver.as_ref().map(|receiver| receiver.name));
    let unstorable = |error| EngineError::invalid(format!("the input of {workflow:?} cannot be stored: {error}"));
    let fingerprint = arguments.take_fingerprint();
    let input = receiver
        .map_or(Ok(()), |receiver| receiver.check(&workflow))
        .and_then(|()| arguments.finish().map_err(unstorable));
    Call::new(Invocation { workflow, input }, fingerprint, returns.decoders)
}

/// The workflow and the input of `call`, without its types and options.
pub fn erase<T, E>(call: Call<T, E>) -> Invocation {
    let unsent = call.request.map(|request| request.invocation);
    unsent.unwrap_or_else(|| Invocation { workflow: String::new(), input: Err(already_made()) })
}

fn already_made() -> EngineError {
    EngineError::invalid("the call has been awaited already")
}

impl<T, E> Call<T, E> {
    #[track_caller]
    pub(crate) fn new(invocation: Invocation, arguments: Fingerprint, decoders: Decoders<T, E>) -> Self {
        Self { request: Some(Request::new(invocation, arguments)), decoders, running: None }
    }

    /// The workflow, the input and the options of a call that a schedule is to make again and again.
    pub(crate) fn into_repeatable(self) -> Result<(String, Payload, Options), EngineError> {
        let Request { invocation, id, options, .. } = *self.request.ok_or_else(already_made)?;
        if id.is_some() || options.delay.is_some() || options.dedupe.is_some() || !options.directives.is_empty() {
            return Err(EngineError::invalid("a scheduled call can have no id, delay, deduplication key or pin"));
        }
        if options.key.is_some() || !options.labels.is_empty() {
            return Err(EngineError::invalid(
                "a scheduled call can have no key or label; its workflow can label itself",
            ));
        }
        Ok((invocation.workflow, invocation.input?, options))
    }

    /// The run that a message starts under `id`, if there is none.
    pub(crate) fn into_receiver(self, id: &str) -> Result<NewRun, EngineError> {
        let request = *self.request.ok_or_else(already_made)?;
        if request.id.as_ref().is_some_and(|own| own != id) || request.options.dedupe.is_some() {
            return Err(EngineError::invalid("the call in or_start can have no other id, and no deduplication key"));
        }
        let Request { invocation, mut options, scope, .. } = request;
        let around = scope.as_ref().map(|scope| &scope.run.facts);
        options.tenant = options.tenant.or(around.map(|run| run.tenant.clone()).filter(|tenant| !tenant.is_empty()));
        let (handling, traceparent) = (around.is_some_and(|run| run.handling), crate::engine::telemetry::traceparent());
        Ok(NewRun {
            handling,
            traceparent,
            ..NewRun::new(id.to_owned(), invocation.workflow, invocation.input?, options)
        })
    }

    /// Whether a workflow's body has made it.
    pub(crate) fn is_a_child(&self) -> bool {
        self.request.as_ref().is_some_and(|request| request.child.is_some())
    }

    /// The run that it starts on `engine`, and how to read that run's end.
    pub(crate) fn into_run_on(self, engine: &Durable) -> Result<(NewRun, Decoders<T, E>), EngineError> {
        let Self { request, decoders, .. } = self.on(engine);
        Ok((request.ok_or_else(already_made)?.into_run()?.1, decoders))
    }

    pub(crate) fn with(mut self, set: impl FnOnce(&mut Request)) -> Self {
        self.request.as_deref_mut().map(set);
        self
    }

    /// The run's id, which is an idempotency key: if a run of this workflow has it, the call attaches to that run
    /// and its own arguments and options are ignored. Default: a new UUID, or for a child one derived from its place.
    pub fn id(self, id: impl Into<String>) -> Self {
        self.with(|request| request.id = Some(id.into()))
    }

    /// The engine to use, where a process has several.
    pub fn on(self, engine: &Durable) -> Self {
        self.with(|request| {
            (request.engine, request.options.actor) = (Some(engine.core.clone()), engine.actor.name.clone())
        })
    }

    /// Puts the run in a queue, from which any executor that has the workflow takes it.
    pub fn queue(self, name: impl Into<String>) -> Self {
        self.with(|request| request.options.queue = Some(name.into()))
    }

    /// Counts the run against its queue's [`per_key`](crate::Queue::per_key) under this key. It needs a queue.
    pub fn key(self, key: impl Into<String>) -> Self {
        self.with(|request| request.options.key = Some(key.into()))
    }

    /// Gives the run a label to [find](crate::Filter::label) it by. Children do not inherit it.
    ///
    /// A run has up to 20. A name and a value have 1 to 255 bytes and no control character, and a name has no `=`.
    /// Labels are never encrypted.
    pub fn label(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.with(|request| drop(request.options.labels.insert(name.into(), value.into())))
    }

    /// Counts the run against this tenant's limit. Children inherit it.
    pub fn tenant(self, tenant: impl Into<String>) -> Self {
        self.with(|request| request.options.tenant = Some(tenant.into()))
    }

    /// Among waiting runs, a higher priority starts first. Default: 0.
    pub fn priority(self, priority: i32) -> Self {
        self.with(|request| request.options.priority = priority)
    }

    /// Keeps the run `ENQUEUED` for at least this long.
    pub fn delay(self, delay: Duration) -> Self {
        self.with(|request| request.options.delay = Some(delay))
    }

    /// Ends the run as `TIMED_OUT` this long after it first starts to execute. Overrides the attribute.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.with(|request| request.options.timeout = Some(timeout))
    }

    /// While an unfinished run of this workflow has `key`, attaches to that run instead of starting another.
    pub fn deduplicate(self, key: impl Into<String>) -> Self {
        self.with(|request| request.options.dedupe = Some(Dedupe { key: key.into(), debounce: false }))
    }

    /// Starts only once no call of this workflow has used `key` for `quiet`. Until then the calls share one run,
    /// which gets the last one's arguments.
    pub fn debounce(self, key: impl Into<String>, quiet: Duration) -> Self {
        self.delay(quiet).with(|request| request.options.dedupe = Some(Dedupe { key: key.into(), debounce: true }))
    }

    /// Ends a [debounce](Self::debounce) this long after its first call, however steadily others come.
    pub fn max_wait(self, longest: Duration) -> Self {
        self.with(|request| request.options.max_wait = Some(longest))
    }

    /// Lets a child outlive its parent's cancellation or timeout.
    pub fn detached(self) -> Self {
        self.with(|request| request.options.detached = true)
    }

    /// Has the run skip the body of `step` and take `value` as its output (for a `Result`, its `Ok`).
    pub fn pin<V: Serialize + ?Sized>(self, step: impl Into<StepRef>, value: &V) -> Self {
        let step = step.into();
        self.with(|request| {
            match registry::check_step(&step).and_then(|()| codec::encode_ref(value).map_err(EngineError::invalid)) {
                Ok(value) => request.options.directives.pins.push(StepPin::new(step, value)),
                Err(error) => request.invocation.input = Err(error),
            }
        })
    }

    /// Has the run skip `step`, which returns `()`.
    pub fn skip(self, step: impl Into<StepRef>) -> Self {
        self.pin(step, &())
    }

    /// Starts the run, or attaches to it, and returns once that is committed. It waits out a database outage.
    ///
    /// ```no_run
    /// # #[durable::workflow] async fn checkout(cents: u64) -> durable::Result<String> { Ok(cents.to_string()) }
    /// # async fn example() -> durable::Result<()> {
    /// let handle = checkout(4200).id("order-17").start().await?;
    /// println!("{}", handle.result().await?);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a bad id or option, or an input that cannot be stored.
    /// [`Conflict`](crate::ErrorKind::Conflict) if another workflow has the id.
    /// [`Configuration`](crate::ErrorKind::Configuration) unless one live engine is meant.
    /// [`ShutDown`](crate::ErrorKind::ShutDown) if that has shut down.
    /// [`NotFound`](crate::ErrorKind::NotFound) for a pin of a step that does not exist.
    ///
    /// # Cancel safety
    ///
    /// From its first poll on, dropping it does not stop the start. Give the call an id to find the run again.
    pub fn start(self) -> impl Future<Output = Result<Handle<T, E>, EngineError>> + Send {
        let Self { request, decoders, .. } = self;
        async move {
            let (core, id, link) = request.ok_or_else(already_made)?.start().await?;
            Ok(Handle::new(core, id, link, decoders))
        }
    }

    /// Enqueues the run in your own transaction, so that it exists if and only if that commits. The transaction must
    /// be on the engine's database; [`InTransaction`] lists the drivers. Await the handle only after the commit.
    ///
    /// ```no_run
    /// # #[durable::workflow] async fn checkout(cents: u64) -> durable::Result<String> { Ok(cents.to_string()) }
    /// # async fn example(mut client: durable::tokio_postgres::Client) -> durable::Result<()> {
    /// let transaction = client.transaction().await?;
    /// transaction.execute("insert into orders values (17)", &[]).await?;
    /// checkout(4200).id("order-17").start_in(&transaction).await?;
    /// transaction.commit().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`start`](Self::start); [`InvalidInput`](crate::ErrorKind::InvalidInput) in a workflow's body; and
    /// [`Database`](crate::ErrorKind::Database) if a statement fails, which aborts the transaction.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, the run may be in the transaction or not. Roll that back, or repeat the call with the same id.
    pub fn start_in<'a>(
        self,
        #[cfg(feature = "drivers")] transaction: impl InTransaction<'a>,
        #[cfg(not(feature = "drivers"))] transaction: &'a impl tokio_postgres::GenericClient,
    ) -> impl Future<Output = Result<Handle<T, E>, EngineError>> + Send {
        let (Self { request, decoders, .. }, transaction) = (self, transaction.borrowed());
        async move {
            let (core, id, link) = request.ok_or_else(already_made)?.start_in(transaction).await?;
            Ok(Handle::new(core, id, link, decoders))
        }
    }
}

impl Request {
    #[track_caller]
    fn new(invocation: Invocation, arguments: Fingerprint) -> Box<Self> {
        let source = Some(std::panic::Location::caller());
        let child = Scope::of_workflow().map(|scope| {
            let recording = scope.run.settings.record_inputs;
            let wanted = recording || scope.run.replay.journal().wants_inputs();
            let input = (invocation.input.as_ref().ok().filter(|_| wanted))
                .and_then(|input| input.to_json().or_else(|| serde_json::to_value(input).ok()));
            let call =
                Calling::new(scope.branch, OperationKind::Child, invocation.workflow.clone().into(), scope.run.now());
            let operation = Operation::in_run(scope.run, Calling { source, arguments, input: input.as_ref(), ..call });
            Child { operation, input: input.filter(|_| recording) }
        });
        let scope = Scope::current();
        Box::new(Self { invocation, id: None, options: Options::default(), engine: None, scope, child })
    }

    fn into_run(self) -> Result<(Arc<Core>, NewRun), EngineError> {
        let Self { invocation, id, options, engine, scope, .. } = self;
        let around = scope.as_ref().map(|scope| &scope.run);
        let core = engine.or_else(|| around?.engine().cloned()).map_or_else(Core::only, Ok)?;
        let (has_new_id, id) = (id.is_none(), id.unwrap_or_else(|| uuid::Uuid::now_v7().to_string()));
        let (handling, traceparent) =
            (around.is_some_and(|run| run.facts.handling), crate::engine::telemetry::traceparent());
        Ok((
            core,
            NewRun {
                handling,
                traceparent,
                has_new_id,
                ..NewRun::new(id, invocation.workflow, invocation.input?, options)
            },
        ))
    }

    fn into_child_run(self) -> Result<child::Request, EngineError> {
        let own = self.scope.as_ref().and_then(|scope| scope.run.engine());
        if self.engine.as_ref().zip(own).is_some_and(|(named, own)| !Arc::ptr_eq(named, own)) {
            return Err(EngineError::invalid("a child runs on its parent's engine; call another engine from a step"));
        }
        let Invocation { workflow, input } = self.invocation;
        Ok(child::Request { id: self.id, workflow, input: input?, options: self.options })
    }

    fn start(mut self: Box<Self>) -> BoxFuture<'static, Result<Started, EngineError>> {
        if let Some(child) = self.child.take() {
            return Box::pin(async move {
                let engine = child.operation.run.engine().cloned();
                let (id, reports) = child.start(self.into_child_run()).await?;
                Ok((engine, id, if reports { Link::Child } else { Link::Unknown }))
            });
        }
        Box::pin(async move {
            let (core, run) = self.into_run()?;
            let ticket = core.start(run).await?;
            Ok((Some(core), ticket.id, Link::Key(ticket.key)))
        })
    }

    fn start_in(self: Box<Self>, transaction: Borrowed<'_>) -> BoxFuture<'_, Result<Started, EngineError>> {
        Box::pin(async move {
            if self.child.is_some() {
                return Err(EngineError::invalid("start_in does I/O, so in a workflow it belongs in a step"));
            }
            let (core, run) = self.into_run()?;
            check_new_run(&core.settings, &run)?;
            let found = starts::enqueue_in(transaction, &core.db, &run).await?;
            check_same_workflow(&run, &found.workflow)?;
            Ok((Some(core), found.id, Link::Unknown))
        })
    }

    fn finish(mut self: Box<Self>) -> Running {
        if let Some(child) = self.child.take() {
            return Box::pin(child.finish(self.into_child_run()));
        }
        Box::pin(async move {
            let (core, run) = self.into_run()?;
            let ticket = core.start(NewRun { awaited: true, ..run }).await?;
            let deleted = || {
                EngineError::new(
                    ErrorKind::NotFound,
                    format!(
                        "there is no workflow with id {:?} any more: it has been deleted, or a failover has lost its start",
                        ticket.id
                    ),
                )
            };
            Ok(core.await_run(ticket.key, &ticket.id, Until::Finished).await?.ok_or_else(deleted)?.into())
        })
    }
}

impl<T, E> Future for Call<T, E> {
    type Output = Result<T, RunError<E>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        if let Some(request) = this.request.take() {
            this.running = Some(request.finish());
        }
        let Some(running) = &mut this.running else { return Poll::Ready(Err(already_made().into())) };
        let ending = std::task::ready!(running.as_mut().poll(cx));
        this.running = None;
        let ending = ending?;
        let recorded = ending.recorded.clone();
        match (decode(ending, this.decoders), recorded) {
            (Err(RunError::Engine(misfit)), Some(recorded)) => {
                this.running = Some(Box::pin(recorded.halt(misfit)));
                Pin::new(this).poll(cx)
            }
            (decoded, _) => Poll::Ready(decoded),
        }
    }
}

impl<T, E> std::fmt::Debug for Call<T, E> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let workflow = self.request.as_ref().map(|request| &request.invocation.workflow);
        f.debug_struct("Call").field("workflow", &workflow).finish_non_exhaustive()
    }
}

impl Builder {
    /// The error workflow of those that name none with `on_error`. It starts once for each run that ends as `ERROR`,
    /// `TIMED_OUT`, `CRASHED` or `MAX_RECOVERY_ATTEMPTS_EXCEEDED`, but not for its own failures or its children's.
    pub fn on_error<T, E>(mut self, handler: impl Fn(Failure) -> Call<T, E> + Send + Sync + 'static) -> Self {
        self.settings.on_error = Some(Box::new(move |failure| erase(handler(failure))));
        self
    }
}
