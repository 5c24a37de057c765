//! Requests to the engine. From a workflow's body, each is an operation whose answer is recorded.

use std::sync::Arc;

use serde::Serialize;

use super::operation::Operation;
use crate::codec::{Fingerprint, Storable};
use crate::engine::Core;
use crate::engine::run::{Run, Scope};
use crate::error::{EngineError, ErrorKind};
use crate::model::{Cause, Fence};
use crate::replay::{Calling, Effect, Halt, OperationKind, Source};
use crate::store::{Backoff, StoreError};

/// On whose behalf a request is made.
#[derive(Clone, Debug, Default)]
pub(crate) struct Asker {
    /// The run that asks, whose fence the request's writes must pass.
    pub fence: Option<Fence>,
    /// The same for every repeat of a workflow's request.
    pub once: Option<String>,
}

/// What is being requested.
pub(crate) struct Request {
    name: &'static str,
    effect: Effect,
    arguments: Fingerprint,
    json: Option<serde_json::Value>,
}

impl Request {
    /// One that changes something, so that a retry must recognize it by its `arguments`.
    pub fn change(name: &'static str, arguments: Fingerprint) -> Self {
        Self { name, effect: Effect::Once, arguments, json: None }
    }

    pub fn overwrite(name: &'static str) -> Self {
        Self { effect: Effect::Overwrite, ..Self::change(name, Fingerprint::default()) }
    }

    pub fn read(name: &'static str, arguments: &(impl Serialize + ?Sized)) -> Self {
        Self { effect: Effect::Nothing, ..Self::change(name, Fingerprint::of(arguments)) }
    }

    /// A read that is about no one run or schedule.
    pub fn survey(name: &'static str) -> Self {
        Self { effect: Effect::Nothing, ..Self::change(name, Fingerprint::default()) }
    }

    /// Adds the arguments as format 1 digested them, if the calling run needs that.
    pub fn with_json(self, arguments: impl FnOnce() -> Option<serde_json::Value>) -> Self {
        let wanted = Scope::of_workflow().is_some_and(|scope| scope.run.replay.journal().wants_inputs());
        Self { json: wanted.then(arguments).flatten(), ..self }
    }

    /// The operation that it is, if a workflow's body makes it.
    pub(super) fn call(self, source: Option<Source>) -> Option<Operation> {
        let Self { name, effect, arguments, json } = self;
        Operation::call_as(OperationKind::Request, name, |call| Calling {
            effect,
            arguments,
            source,
            input: json.as_ref(),
            ..call
        })
    }
}

/// Makes the request `ask` to `core`. A workflow waits out database trouble; anyone else gets it as an error.
pub(crate) fn request<T, F>(
    core: Option<&Arc<Core>>,
    what: Request,
    ask: impl Fn(Asker) -> F,
) -> impl Future<Output = Result<T, EngineError>>
where
    T: Storable + Send,
    F: Future<Output = Result<T, EngineError>>,
{
    let own = |scope: &Scope| scope.run.engine().zip(core).is_some_and(|(engine, core)| Arc::ptr_eq(engine, core));
    let fence = Scope::current().filter(own).map(|scope| scope.run.fence());
    let only_reads = what.effect == Effect::Nothing;
    let operation = what.call(None);
    async move {
        match operation {
            Some(operation) => Box::pin(recorded(operation, fence, ask)).await,
            None => match ask(Asker { fence, once: None }).await {
                Err(error) if only_reads => Err(error.uncertain_if(false)),
                answer => answer,
            },
        }
    }
}

/// The answer to the request `name` decoded when it was given, and now does not. In a workflow that means that it was
/// recorded under other code, and the run pauses.
pub(crate) async fn halt_on_misfit(name: &str, misfit: EngineError) -> EngineError {
    let Some(Scope { run, .. }) = Scope::of_workflow() else { return misfit };
    run.replay.halt(Halt::Diverged(format!("recorded an answer to {name:?} that no longer decodes ({misfit})"))).await
}

pub(super) async fn recorded<T, F>(
    operation: Operation,
    fence: Option<Fence>,
    ask: impl Fn(Asker) -> F,
) -> Result<T, EngineError>
where
    T: Storable + Send,
    F: Future<Output = Result<T, EngineError>>,
{
    let Operation { run, op, .. } = &operation;
    if op.is_recorded() {
        return operation.value().await;
    }
    op.permit().await;
    let (asker, operation) = (Asker { fence, once: Some(run.idempotency_key(op.identity())) }, &operation);
    // The lock only lets each try have the closure, which need not be `Sync`.
    let ask = &parking_lot::Mutex::new(move || ask(asker.clone()));
    op.through_failovers(|| async move {
        let answer = Box::pin(patiently(|| ask.lock()()));
        let answer = op.work(operation.body_scope(1).around(std::pin::pin!(answer))).await;
        operation.submit_value(answer).await;
        operation.value().await
    })
    .await
}

/// Repeats `ask` through database trouble. If the trouble is that the run has changed hands, its eviction ends this.
pub(super) async fn patiently<T, F: Future<Output = Result<T, EngineError>>>(
    ask: impl Fn() -> F,
) -> Result<T, EngineError> {
    let mut backoff = Backoff::default();
    loop {
        match ask().await {
            Err(error) if matches!(error.kind(), ErrorKind::Database | ErrorKind::ShutDown) => {
                tracing::debug!(%error, "a workflow's request failed; trying again");
            }
            answer => return answer,
        }
        backoff.pause().await;
    }
}

/// Makes a request for `run`: as `operation` from its body, or unrecorded from one of its steps.
pub(super) async fn from_run<T, F>(
    run: &Run,
    operation: Option<Operation>,
    ask: impl Fn(Asker) -> F,
) -> Result<T, EngineError>
where
    T: Storable + Send,
    F: Future<Output = Result<T, EngineError>>,
{
    let fence = Some(run.fence());
    match operation {
        Some(operation) => Box::pin(recorded(operation, fence, ask)).await,
        None => {
            let asker = Asker { fence, once: Some(uuid::Uuid::new_v4().to_string()) };
            Box::pin(patiently(move || ask(asker.clone()))).await
        }
    }
}

/// A write that a step of `run` has asked for has failed for good. The step goes no further; a task of its own does.
pub(super) async fn give_up(run: &Arc<Run>, error: StoreError) {
    if error.is_about_the_data() {
        return refuse(run, error.into()).await;
    }
    if is_calling(run) {
        run.abandon().await
    }
    tracing::warn!(id = run.facts.id, "a task's write for a run was dropped, since the run has left this executor");
}

/// Like [`fail`], except that it returns in a task that nothing would end.
pub(super) async fn refuse(run: &Arc<Run>, error: EngineError) {
    if is_calling(run) {
        return fail(run, error).await;
    }
    tracing::error!(id = run.facts.id, %error, "a task's request for a run is refused, which fails the run if it is still going");
    run.replay.stop(Halt::Failed(Box::new(Cause::msg(error.to_string()))));
}

fn is_calling(run: &Arc<Run>) -> bool {
    Scope::current().is_some_and(|scope| Arc::ptr_eq(&scope.run, run))
}

/// Ends `run` as `ERROR` over a request that can never succeed.
pub(super) async fn fail<T>(run: &Run, error: EngineError) -> T {
    run.replay.halt(Halt::Failed(Box::new(Cause::msg(error.to_string())))).await
}
