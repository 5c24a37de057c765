//! Runs the compensations of a run that has failed, been cancelled or timed out.

use futures_util::future::BoxFuture;

use super::drive::{self, Driver, Exit, Leave};
use super::execute::{Parting, discard, diverged};
use super::{Run, Scope};
use crate::error::Error;
use crate::model::{Cause, FailedCompensation};
use crate::registry::WorkflowFuture;
use crate::replay::{Halt, Op, State};
use crate::store::runs::Verdict;

pub(crate) struct Compensation {
    pub op: Op,
    pub undo: BoxFuture<'static, Result<(), Error>>,
}

/// Replays `workflow` to find its compensations, runs them last first, and ends with `verdict`.
pub(super) async fn unwind(driver: &mut Driver, mut workflow: WorkflowFuture, mut verdict: Verdict) -> Parting {
    let run = driver.run.clone();
    driver.deadline = None;
    run.replay.journal().set_gate(false);
    if let Some(Exit::Halted(Halt::Diverged(what))) = drive::replay(&run, workflow.as_mut()).await {
        return diverged(&run, &what);
    }
    discard(workflow);
    {
        let mut journal = run.replay.journal();
        journal.discard_unwritten();
        journal.lift_limit();
        journal.directives.destination = None;
    }
    run.extras.lock().arrived = None;
    if let Err(leave) = driver.go_live().await {
        return Parting::Leave(leave);
    }

    let mut failed = Vec::new();
    while let Some(Compensation { op, undo }) = { run.extras.lock().compensations.pop() } {
        let mut attempt: BoxFuture<'_, _> = Box::pin(compensate(&run, &op, undo));
        let exit = driver.drive(attempt.as_mut()).await;
        discard(attempt);
        let error = match exit {
            Exit::Done(outcome) => outcome.err(),
            Exit::Halted(Halt::Failed(cause)) => {
                op.submit(
                    run.outcome(State::Err, run.now()).with_detail(|detail| detail.error = Some(cause.error.clone())),
                );
                Some(cause.error)
            }
            Exit::Halted(Halt::ContinueAsNew(_)) => Some(Error::untraced("a compensation cannot continue as new")),
            Exit::Halted(Halt::Diverged(what)) => return diverged(&run, &what),
            Exit::Left(leave) => return Parting::Leave(leave),
        };
        failed.extend(error.map(|error| FailedCompensation { branch: op.path().to_string(), error }));
    }
    if let Err(Exit::<()>::Left(Leave::Lost)) = driver.flush().await {
        return Parting::Leave(Leave::Lost);
    }
    verdict.cause.get_or_insert_with(|| Box::new(Cause::msg("it was stopped"))).failed_compensations = failed;
    Parting::End(verdict)
}

async fn compensate(
    run: &std::sync::Arc<Run>,
    op: &Op,
    mut undo: BoxFuture<'static, Result<(), Error>>,
) -> Result<(), Error> {
    if !op.is_recorded() {
        op.permit().await;
        let began = run.now();
        // From this note on, a retry is refused.
        if op.notes(<[_]>::is_empty) {
            op.submit(run.outcome(State::Begun, began));
            op.written().await;
        }
        let scope = Scope { branch: op.inner_branch(), ..Scope::root(run) };
        op.submit(match scope.around(std::pin::Pin::new(&mut undo)).await {
            Ok(()) => run.outcome(State::Ok, began),
            Err(error) => run.outcome(State::Err, began).with_detail(|detail| detail.error = Some(error)),
        });
    }
    op.result(|outcome| Ok(outcome.error().cloned().map_or(Ok(()), Err))).await
}
