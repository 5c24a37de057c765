//! Labels that a run gives itself.

use super::request::{self, Request};
use crate::engine::run::Scope;
use crate::error::EngineError;
use crate::model::{Notice, WarningKind, labels};
use crate::store;

/// Gives the run a [label](crate::Call::label), or a new value for one. It works from a workflow and from a step, and
/// does nothing outside a run.
///
/// A label that is malformed, or one too many, is left out with a warning in the log and the history.
///
/// ```no_run
/// # async fn example() {
/// durable::label("stage", "packed").await;
/// # }
/// ```
///
/// # Cancel safety
///
/// If it is dropped once it has been polled, the label may have been set.
#[track_caller]
pub fn label(name: impl Into<String>, value: impl Into<String>) -> impl Future<Output = ()> + Send + 'static {
    let (scope, name, value) = (Scope::current(), name.into(), value.into());
    let operation = Request::overwrite("label").call(Some(std::panic::Location::caller()));
    set(scope, operation, name, value)
}

async fn set(scope: Option<Scope>, operation: Option<super::operation::Operation>, name: String, value: String) {
    let Some(Scope { run, .. }) = scope else { return };
    let by_body = operation.is_some();
    let is_reused = operation.as_ref().is_some_and(|it| it.op.is_recorded()) && run.replay.journal().is_reusing();
    if is_reused && labels::check(&name, &value).is_ok() {
        run.extras.lock().reused_labels.insert(name.clone(), value.clone());
    }
    let store = |_| async {
        let refusal = match labels::check(&name, &value) {
            Ok(()) if store::labels::set(&run.core().db, run.fence(), &name, &value, by_body).await? => return Ok(()),
            Ok(()) => format!("the run has its {} labels already, and {name:?} is not among them", labels::MOST),
            Err(error) => error.to_string(),
        };
        let subject = name.escape_debug().take(60).collect::<String>();
        run.warn(Notice::new(WarningKind::NotLabelled, &subject, format!("a label was left out: {refusal}")));
        Ok::<_, EngineError>(())
    };
    if let Err(error) = request::from_run(&run, operation, store).await {
        request::refuse(&run, error).await
    }
}
