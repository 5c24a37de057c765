//! Runs the compensations of a run that has failed, been cancelled or timed out.
//!
//! They replay as the body does. One that has ended is replayed too, since it may have used up messages.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::drive::{Driver, Exit, Leave};
use super::poll::{self, Stop};
use super::transition::{Transition, paused};
use super::user_code::discard;
use super::{Compensation, Run, Scope, Undo};
use crate::error::Error;
use crate::model::{Cause, FailedCompensation};
use crate::registry::WorkflowFuture;
use crate::replay::{Halt, Op, Outcome, State};
use crate::store::runs::Verdict;

/// Replays `workflow` to find its compensations, runs them last first, and ends with `verdict`.
pub(super) async fn unwind(driver: &mut Driver, mut workflow: WorkflowFuture, mut verdict: Verdict) -> Transition {
    let run = driver.run.clone();
    driver.deadline = None;
    run.replay.journal().stop_body();
    if let Some(Stop::Halted(halt @ (Halt::Diverged(_) | Halt::Stuck(_)))) =
        poll::replay(&run, workflow.as_mut(), true).await
    {
        return paused(&run, halt);
    }
    discard(workflow);
    run.forget_dropped();
    let cause = verdict.cause.get_or_insert_with(|| Box::new(Cause::msg("it was stopped")));
    run.replay.journal().discard_unwritten();
    run.replay.journal().add_dropped(cause);
    run.extras.lock().arrived = None;

    let mut failed = Vec::new();
    while let Some(Compensation { op, undo }) = { run.extras.lock().compensations.pop() } {
        run.replay.journal().begin_undo(op.id());
        let ended = match op.is_recorded() {
            true => replay_ended(&run, &op, undo).await.map_err(|halt| paused(&run, halt)),
            false => execute(driver, &op, undo).await,
        };
        match ended {
            Ok(error) => failed.extend(error.map(|error| FailedCompensation { branch: op.path().to_string(), error })),
            Err(transition) => return transition,
        }
    }
    if let Some(halt) = { run.replay.journal().uncalled_anywhere() } {
        return paused(&run, halt);
    }
    if let Err(leave) = driver.go_live().await {
        return Transition::Leave(leave);
    }
    if let Err(Exit::<()>::Left(Leave::Lost)) = driver.flush().await {
        return Transition::Leave(Leave::Lost);
    }
    cause.failed_compensations = failed;
    Transition::End(verdict)
}

/// Replays a compensation whose result is recorded, and returns its error.
pub(super) async fn replay_ended(run: &Arc<Run>, op: &Op, mut undo: Undo) -> Result<Option<Error>, Halt> {
    let error = op.peek(|outcome| outcome.error().cloned());
    let scope = Scope { branch: op.inner_branch(), ..Scope::root(run) };
    let stop = {
        // One that a step's panic ended does not come to its end by itself.
        let until_its_result = pin!(async {
            let mut result = pin!(op.result(|_| Ok(())));
            tokio::select! {
                biased;
                _ = scope.around(std::pin::Pin::new(&mut undo)) => result.await,
                () = &mut result => {}
            }
        });
        poll::replay(run, until_its_result, true).await
    };
    discard(undo);
    match stop {
        Some(Stop::Halted(halt @ (Halt::Diverged(_) | Halt::Stuck(_)))) => Err(halt),
        _ => Ok(error),
    }
}

/// Replays what is recorded of a compensation, runs the rest, and returns its error.
async fn execute(driver: &mut Driver, op: &Op, undo: Undo) -> Result<Option<Error>, Transition> {
    let run = driver.run.clone();
    let mut attempt: BoxFuture<'_, _> = Box::pin(compensate(&run, op, undo));
    let exit = driver.drive(attempt.as_mut()).await;
    discard(attempt);
    let error = match exit {
        Exit::Stopped(Stop::Done(outcome)) => return Ok(outcome.err()),
        Exit::Stopped(Stop::Panicked(error)) => error,
        Exit::Stopped(Stop::Halted(Halt::Failed(cause))) => cause.error,
        Exit::Stopped(Stop::Halted(Halt::ContinueAsNew(_))) => Error::untraced("a compensation cannot continue as new"),
        Exit::Stopped(Stop::Halted(halt)) => return Err(paused(&run, halt)),
        Exit::Left(leave) => return Err(Transition::Leave(leave)),
    };
    op.submit(run.outcome(State::Err, run.now()).with_detail(|detail| detail.error = Some(error.clone())));
    Ok(Some(error))
}

async fn compensate(run: &Arc<Run>, op: &Op, mut undo: Undo) -> Result<(), Error> {
    let began = op.notes(|notes| notes.first().map(|note| note.outcome.started_at));
    if began.is_none() {
        op.permit().await;
        // From this note on, a retry is refused.
        op.submit(run.outcome(State::Begun, run.now()));
        op.written().await;
    }
    let began = began.unwrap_or_else(|| run.now());
    let scope = Scope { branch: op.inner_branch(), ..Scope::root(run) };
    op.submit(match scope.around(std::pin::Pin::new(&mut undo)).await {
        Ok(()) => run.outcome(State::Ok, began),
        Err(error) => run.outcome(State::Err, began).with_detail(|detail| detail.error = Some(error)),
    });
    op.result(|outcome: &mut Outcome| Ok(outcome.error().cloned().map_or(Ok(()), Err))).await
}
