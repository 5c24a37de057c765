//! Requests to the engine. From a workflow's body, each is an operation whose answer is recorded.

use std::sync::Arc;

use super::operation::Operation;
use crate::codec::Storable;
use crate::engine::Core;
use crate::engine::run::{Run, Scope};
use crate::error::{EngineError, ErrorKind};
use crate::model::{Cause, Fence};
use crate::replay::{Halt, OperationKind};
use crate::store::Backoff;

/// On whose behalf a request is made.
#[derive(Clone, Debug, Default)]
pub(crate) struct Asker {
    /// The run that asks, whose fence the request's writes must pass.
    pub fence: Option<Fence>,
    /// The same for every repeat of a workflow's request.
    pub once: Option<String>,
}

/// Makes the request `ask` to `core`. A workflow waits out database trouble; anyone else gets it as an error.
pub(crate) fn request<T, F>(
    core: Option<&Arc<Core>>,
    name: &'static str,
    ask: impl Fn(Asker) -> F,
) -> impl Future<Output = Result<T, EngineError>>
where
    T: Storable + Send,
    F: Future<Output = Result<T, EngineError>>,
{
    request_with(core, name, || None, ask)
}

/// Like [`request`], for one that a retry must recognize by its `arguments` so as not to repeat it.
pub(crate) fn request_with<T, F>(
    core: Option<&Arc<Core>>,
    name: &'static str,
    arguments: impl FnOnce() -> Option<serde_json::Value>,
    ask: impl Fn(Asker) -> F,
) -> impl Future<Output = Result<T, EngineError>>
where
    T: Storable + Send,
    F: Future<Output = Result<T, EngineError>>,
{
    let own = |scope: &Scope| scope.run.engine().zip(core).is_some_and(|(engine, core)| Arc::ptr_eq(engine, core));
    let fence = Scope::current().filter(own).map(|scope| scope.run.facts.fence);
    let operation = Operation::call_with(OperationKind::Request, name, arguments);
    async move {
        match operation {
            Some(operation) => Box::pin(recorded(operation, fence, ask)).await,
            None => ask(Asker { fence, once: None }).await,
        }
    }
}

async fn recorded<T, F>(operation: Operation, fence: Option<Fence>, ask: impl Fn(Asker) -> F) -> Result<T, EngineError>
where
    T: Storable + Send,
    F: Future<Output = Result<T, EngineError>>,
{
    let Operation { run, op, .. } = &operation;
    if !op.is_recorded() {
        op.permit().await;
        let asker = Asker { fence, once: Some(run.idempotency_key(op.identity())) };
        let answer = Box::pin(patiently(move || ask(asker.clone())));
        let answer = op.work(operation.body_scope(1).around(std::pin::pin!(answer))).await;
        operation.submit_value(answer).await;
    }
    operation.value().await
}

/// Repeats `ask` through database trouble. If the trouble is that the run has changed hands, its eviction ends this.
async fn patiently<T, F: Future<Output = Result<T, EngineError>>>(ask: impl Fn() -> F) -> Result<T, EngineError> {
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
    let fence = Some(run.facts.fence);
    match operation {
        Some(operation) => Box::pin(recorded(operation, fence, ask)).await,
        None => {
            let asker = Asker { fence, once: Some(uuid::Uuid::new_v4().to_string()) };
            Box::pin(patiently(move || ask(asker.clone()))).await
        }
    }
}

/// Ends `run` as `ERROR` over a request that can never succeed.
pub(super) async fn fail<T>(run: &Run, error: EngineError) -> T {
    run.replay.halt(Halt::Failed(Box::new(Cause::msg(error.to_string())))).await
}
