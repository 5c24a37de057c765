//! Named lines of work, and undoing work.

use super::operation::Operation;
use crate::engine::run::{Compensation, Scope};
use crate::error::Error;
use crate::model::{Notice, Status, WarningKind};
use crate::replay::{OperationKind, State};
use crate::store::runs::{self, Found};
use crate::store::{control, persist};

/// Runs `work` as a named line of work, whose operations are numbered apart from everything else's.
///
/// That lets its code change without disturbing its siblings, shows it as a track in the history, and lets a re-run
/// reuse it whole. Its value need not be serializable, since replay computes it again.
///
/// A name has 1 to 255 bytes and no control character; any other ends the run as `ERROR`. In the path by which a step
/// is picked, `/`, `#` and `%` are written `%2F`, `%23` and `%25`.
///
/// ```no_run
/// # #[durable::step] async fn charge() -> durable::Result<()> { Ok(()) }
/// # async fn example() -> durable::Result<()> {
/// let (eu, us) = tokio::join!(durable::branch("eu", charge()), durable::branch("us", charge()));
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// Dropping it drops `work`. A step of it that was in flight may have had its effect.
#[track_caller]
pub fn branch<F: Future>(name: impl AsRef<str>, work: F) -> impl Future<Output = F::Output> {
    let operation = Operation::call_named(OperationKind::Branch, "branch name", name.as_ref());
    let recorded = operation.as_ref().and_then(|Operation { op, .. }| {
        op.peek(|result| Some(result.is_prompt())).or(op.notes(|notes| Some(notes.first()?.outcome.is_prompt())))
    });
    if let (Some(operation), None) = (&operation, recorded) {
        operation.op.submit(operation.outcome(State::Begun).with_detail(|detail| detail.prompt = true));
    }
    let mut work = Box::pin(work);
    async move {
        let Some(operation) = operation else { return work.await };
        let scope = Scope { branch: operation.op.inner_branch(), ..Scope::root(&operation.run) };
        let value = scope.around(work.as_mut()).await;
        // Its end is recorded so that a re-run can tell what depends on it.
        let end = operation.outcome(State::Ok);
        if recorded.unwrap_or(true) {
            operation.op.close_branch(end.with_detail(|detail| detail.prompt = true)).await;
            return value;
        }
        // A branch that began in format 1 ends as it would have there, so that later calls keep their places.
        if !operation.op.is_recorded() {
            operation.op.submit(end);
        }
        operation.op.result(|_| Ok(())).await;
        value
    }
}

/// What a compensation returns: `()`, or a `Result` whose error can be printed.
pub trait Undone {
    /// The error, if it failed.
    fn into_result(self) -> Result<(), Error>;
}

impl Undone for () {
    fn into_result(self) -> Result<(), Error> {
        Ok(())
    }
}

impl<T, E: std::fmt::Debug + 'static> Undone for Result<T, E> {
    fn into_result(self) -> Result<(), Error> {
        self.map(drop).map_err(|error| {
            let any: &dyn std::any::Any = &error;
            let text =
                || any.downcast_ref::<anyhow::Error>().map_or_else(|| format!("{error:?}"), |e| format!("{e:#}"));
            any.downcast_ref::<Error>().cloned().unwrap_or_else(|| Error::untraced(text()))
        })
    }
}

/// Registers `undo`, to be run if the workflow fails, is cancelled or times out. It is not run now.
///
/// Compensations run last first, each in a branch of its own, and are as durable as the workflow: put their effects
/// in steps. One that fails is recorded in the run's [`Failure`](crate::Failure), and the rest still run. A cancel can
/// interrupt a step after its effect and before its checkpoint; to cover that, register the undo before the step and
/// let it cope with there being nothing to undo.
///
/// ```
/// # use durable::{step, workflow};
/// # #[step] async fn charge(order: u64) -> durable::Result<String> { Ok(order.to_string()) }
/// # #[step] async fn refund(payment: &str) -> durable::Result<()> { Ok(()) }
/// # #[step] async fn ship(order: u64) -> durable::Result<()> { Ok(()) }
/// #[workflow]
/// async fn buy(order: u64) -> durable::Result<()> {
///     let payment = charge(order).await?;
///     durable::compensate(async move { refund(&payment).await });
///     ship(order).await
/// }
/// ```
///
/// # Panics
///
/// Outside a workflow, and inside a step.
#[track_caller]
pub fn compensate(undo: impl Future<Output: Undone> + Send + 'static) {
    let Operation { run, op, .. } = Operation::call(OperationKind::Compensation, "compensate")
        .expect("durable::compensate must be called from a workflow, not from a step or from outside");
    let mut extras = run.extras.lock();
    extras.compensations.push(Compensation { op, undo: Box::pin(async { undo.await.into_result() }) });
    // The macro has said so already, unless this call is in a function of its own.
    if let Some(core) = run.engine().filter(|_| !std::mem::replace(&mut extras.undoable, true)) {
        let (run, db, hold) = (run.clone(), core.db.clone(), run.replay.hold());
        core.spawn(async move {
            let marked = persist("mark a run as undoable", || control::mark_undoable(&db, run.fence())).await;
            if marked.is_err() {
                if runs::find(&db, &run.facts.id).await.ok().flatten().is_some_and(was_stopped) {
                    run.warn(Notice::new(WarningKind::NotUndone, "", TOO_LATE));
                }
                run.evict();
            }
            drop(hold);
        });
    }
}

const TOO_LATE: &str = "it was stopped just before it registered its first compensation, which has not run; a workflow \
                        that calls durable::compensate in its own body is known to have compensations from the start";

fn was_stopped(run: Found) -> bool {
    matches!(run.status, Status::Cancelled | Status::TimedOut)
}
