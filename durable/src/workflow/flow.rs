//! Changing course: new code under old runs, a fresh journal, and steps chosen at run time.

use serde_json::Value;

use super::Call;
use crate::engine::run::Scope;
use crate::model::Cause;
use crate::model::limits::check_name;
use crate::registry::{ToolError, prepare_tool};
use crate::replay::{Halt, State};

/// Whether this run takes the new side of the code change `name`.
///
/// It is `false` for a run that had already gone past this point under the old code, and `true` for every other. A
/// run's first answer for a name stands for the rest of it. Once no old run is left, delete the call and the old side.
/// Outside a workflow it is `true`.
///
/// A step that the run had begun keeps its idempotency key when the new side puts other operations before it.
///
/// ```no_run
/// # #[durable::step] async fn charge() -> durable::Result<()> { Ok(()) }
/// # #[durable::step] async fn check_fraud() -> durable::Result<()> { Ok(()) }
/// # async fn example() -> durable::Result<()> {
/// if durable::patched("fraud-check").await {
///     check_fraud().await?;
/// }
/// charge().await?;
/// # Ok(()) }
/// ```
pub fn patched(name: &str) -> impl Future<Output = bool> + Send + use<> {
    let decide = |Scope { run, branch, .. }| {
        let mut journal = run.replay.journal();
        if let Err(error) = check_name("patch name", name) {
            journal.fail(Cause::msg(error.to_string()));
            return true;
        }
        journal.patched(branch, name, run.outcome(State::Ok, run.now()))
    };
    std::future::ready(Scope::of_workflow().is_none_or(decide))
}

/// Starts the workflow over with new arguments and an empty journal, under the same id. Never returns.
///
/// `next` is a call of the running workflow itself; only its arguments count. Unread messages and events carry over,
/// compensations are dropped, the timeout starts again, and whoever awaits the run gets the last round's result.
///
/// ```
/// #[durable::workflow]
/// async fn count(total: u64) -> durable::Result<u64> {
///     match durable::recv::<u64>("add", None).await {
///         Some(0) | None => Ok(total),
///         Some(more) => durable::continue_as_new(count(total + more)).await,
///     }
/// }
/// ```
///
/// # Panics
///
/// Outside a workflow, and inside a step.
#[track_caller]
pub fn continue_as_new<T, E>(next: Call<T, E>) -> impl Future<Output = Result<T, E>> + Send {
    let Scope { run, .. } = Scope::of_workflow()
        .expect("durable::continue_as_new must be called from a workflow, not from a step or from outside");
    let next = super::erase(next);
    let input = next.input.map_err(|error| error.to_string()).and_then(|input| {
        if next.workflow != run.facts.workflow {
            return Err(format!(
                "continue_as_new takes a call of {:?} itself, not of {:?}",
                run.facts.workflow, next.workflow
            ));
        }
        super::operation::storable(&run, "the input of continue_as_new", Ok(input))
    });
    let halt = input.map_or_else(|why| Halt::Failed(Box::new(Cause::msg(why))), Halt::ContinueAsNew);
    async move { run.replay.halt(halt).await }
}

/// Calls the `#[step(tool)]` named `name` with a JSON object of arguments. In a workflow it is checkpointed like any
/// call of that step.
#[track_caller]
pub fn call_tool(name: &str, arguments: &Value) -> impl Future<Output = Result<Value, ToolError>> + Send + use<> {
    let call = prepare_tool(name, arguments);
    // The step is called at the first poll. A branch takes its place now, and so fixes the step's.
    let call = match call {
        Ok(call) => Ok(super::branch(name.to_owned(), call)),
        Err(error) => Err(error),
    };
    async move { call?.await.map_err(ToolError::Failed) }
}
