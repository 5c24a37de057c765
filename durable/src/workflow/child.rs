//! Starting and awaiting other runs from a workflow.

use std::sync::Arc;
use std::time::Duration;

use super::operation::Operation;
use crate::codec::Payload;
use crate::engine::run::Run;
use crate::engine::telemetry;
use crate::error::{EngineError, ErrorKind};
use crate::model::limits::derived_id;
use crate::model::time::{after, between};
use crate::model::{Failure, Trigger, Waiting};
use crate::replay::{Detail, Halt, Outcome, State};
use crate::store::runs::{self, Seen};
use crate::store::starts::{NewRun, Options};
use crate::store::{StoreError, persist};

/// How a run ended, before its types are put back.
pub(super) struct Ending {
    pub output: Option<Payload>,
    pub failure: Option<Box<Failure>>,
    /// Present if it comes from a journal.
    pub recorded: Option<Recorded>,
}

/// The run that has recorded an [`Ending`], and the id of the run whose end it is.
#[derive(Clone)]
pub(super) struct Recorded(Arc<Run>, String);

impl Recorded {
    /// The ending does not decode. As an error, it would send the workflow down a path that it may not have taken before.
    pub async fn halt<T>(self, misfit: EngineError) -> T {
        let Self(run, child) = self;
        run.replay
            .halt(Halt::Diverged(format!("recorded the end of {child:?}, which no longer decodes ({misfit})")))
            .await
    }
}

impl From<Seen> for Ending {
    fn from(Seen { output, failure, .. }: Seen) -> Self {
        Self { output, failure, recorded: None }
    }
}

pub(super) struct Child {
    pub operation: Operation,
    /// The input, if it is to be recorded.
    pub input: Option<serde_json::Value>,
}

#[derive(Clone)]
pub(super) struct Request {
    pub id: Option<String>,
    pub workflow: String,
    pub input: Payload,
    pub options: Options,
}

impl Child {
    /// Starts the child, and returns its id and whether it reports its end.
    pub async fn start(self, request: Result<Request, EngineError>) -> Result<(String, bool), EngineError> {
        let (Self { operation, input }, request) = (&self, &request);
        name_child(operation, request);
        let read = |outcome: &mut Outcome| {
            let Detail { child, reports, refusal, .. } = *outcome.detail.take().unwrap_or_default();
            // A child that was reused from another run reports to that one.
            let reports = reports && outcome.origin == crate::replay::Origin::Ran;
            refusal.map(Err).or(child.map(|id| Ok((id, reports)))).ok_or_else(|| "it names no child".to_owned())
        };
        if operation.op.is_recorded() {
            return operation.op.result(read).await;
        }
        operation.op.permit().await;
        let start = || async move {
            operation.op.submit(match create(operation, request.clone(), false).await {
                Ok((id, reports)) => operation.outcome(State::Ok).with_detail(|detail| {
                    (detail.child, detail.reports, detail.input) = (Some(id), reports, input.clone());
                }),
                Err(error) => operation.refusal(error),
            });
            operation.op.result(read).await
        };
        operation.op.through_failovers(start).await
    }

    /// Starts the child and waits for its end.
    pub async fn finish(self, request: Result<Request, EngineError>) -> Result<Ending, EngineError> {
        let (Self { operation, input }, request) = (&self, &request);
        name_child(operation, request);
        let started = || async move {
            match noted(operation) {
                Some(started) => Ok(started),
                None => Box::pin(create(operation, request.clone(), true)).await,
            }
        };
        end_of(operation, started, input).await
    }
}

/// The end of the run that `started` gives the id of, with whether it reports its end.
async fn end_of<F: Future<Output = Result<(String, bool), EngineError>>>(
    operation: &Operation,
    started: impl Fn() -> F,
    input: &Option<serde_json::Value>,
) -> Result<Ending, EngineError> {
    if operation.op.is_recorded() {
        return ending(operation).await;
    }
    operation.op.permit().await;
    let wait = move || {
        let started = started();
        async move {
            match started.await {
                Ok((id, reports)) => await_end(operation, &id, reports, input.clone()).await,
                Err(error) => operation.op.submit(operation.refusal(error)),
            }
            ending(operation).await
        }
    };
    operation.op.through_failovers(wait).await
}

fn name_child(operation: &Operation, request: &Result<Request, EngineError>) {
    // A deduplicated call may get a run with another id.
    if let Ok(Request { id: Some(id), options: Options { dedupe: None, .. }, .. }) = request {
        operation.op.name_child(id);
    }
}

/// The run that the operation has begun to await, and whether it reports its end.
fn noted(operation: &Operation) -> Option<(String, bool)> {
    let child = |note: &Detail| Some((note.child.clone()?, note.reports));
    operation.op.notes(|notes| notes.iter().find_map(|note| note.outcome.detail(child)))
}

/// Waits for the end of the run `id`, as an operation of its own.
pub(super) async fn join(
    operation: Operation,
    id: Result<String, EngineError>,
    reports: bool,
) -> Result<Ending, EngineError> {
    end_of(&operation, || std::future::ready(id.clone().map(|id| (id, reports))), &None).await
}

/// The id derives from the operation's token, so starting again after a crash finds the same child.
async fn create(
    operation: &Operation,
    request: Result<Request, EngineError>,
    awaited: bool,
) -> Result<(String, bool), EngineError> {
    let Operation { run, op, .. } = operation;
    let (Request { id, workflow, input, mut options }, parent) = (request?, &run.facts);
    let id = id.unwrap_or_else(|| derived_id(&parent.id, &parent.era.salt(&op.identity().to_be_bytes())));
    options.tenant = options.tenant.or_else(|| Some(parent.tenant.clone()).filter(|tenant| !tenant.is_empty()));
    let may_exist = run.replay.journal().is_resumed();
    let child = NewRun {
        trigger: Trigger::Parent { id: parent.id.clone() },
        parent: Some(run.fence()),
        depth: parent.depth + 1,
        handling: parent.handling,
        traceparent: telemetry::traceparent(),
        awaited,
        may_exist,
        ..NewRun::new(id, workflow, input, options)
    };
    match op.work(Box::pin(run.core().start(child))).await {
        Ok(ticket) => Ok((ticket.id, ticket.reports)),
        Err(error) if error.kind() == ErrorKind::ShutDown => run.abandon().await,
        Err(error) => Err(error),
    }
}

/// Submits the end of the run `id`. One that does not report to this run is polled, ever more rarely.
async fn await_end(operation: &Operation, id: &str, reports: bool, input: Option<serde_json::Value>) {
    let Operation { run, op, .. } = operation;
    if noted(operation).is_none() {
        op.submit(
            operation
                .outcome(State::Begun)
                .with_detail(|note| (note.child, note.reports) = (Some(id.to_owned()), reports)),
        );
    }
    let (db, waiting) = (&run.core().db, || Waiting::Child { id: id.to_owned() });
    let began = operation.outcome(State::Begun).started_at;
    let seen = loop {
        let reported = if reports { run.child_report(op, id).await } else { None };
        if let Some(seen) = reported.filter(|seen| seen.status.is_finished()) {
            break *seen;
        }
        let looked = run.now();
        match run.look_up(op, Box::pin(persist("look at a child", || runs::see_when(db, &db.seal, id)))).await {
            Ok(Some((seen, Some(ended)))) => {
                run.after_earlier_timers(op, waiting(), ended).await;
                break seen;
            }
            Ok(Some(_)) if reports => run.forget_child_report(id),
            Ok(Some(_)) => {
                let pause = (between(began, run.now()) / 4).clamp(Duration::from_millis(20), Duration::from_secs(30));
                run.poll_later(op, waiting(), looked, after(run.now(), pause)).await;
            }
            Ok(None) => return op.submit(operation.refusal(EngineError::no_such_run(id))),
            Err(error @ StoreError::Sealed(_)) => {
                return run.replay.halt(Halt::Stuck(format!("cannot read the end of {id:?}: {error}"))).await;
            }
            Err(error) => return op.submit(operation.refusal(error.into())),
        }
    };
    let state = if seen.failure.is_some() { State::Err } else { State::Ok };
    op.submit(operation.outcome(state).with_payload(seen.output).with_detail(|detail| {
        detail.error = seen.failure.as_ref().map(|failure| failure.error.clone());
        (detail.child, detail.child_failure, detail.input) = (Some(id.to_owned()), seen.failure, input);
    }));
}

async fn ending(operation: &Operation) -> Result<Ending, EngineError> {
    let read = |outcome: &mut Outcome| {
        let Detail { child, child_failure, refusal, .. } = *outcome.detail.take().unwrap_or_default();
        let recorded = Some(Recorded(operation.run.clone(), child.unwrap_or_default()));
        Ok(refusal.map_or_else(|| Ok(Ending { output: outcome.payload.take(), failure: child_failure, recorded }), Err))
    };
    operation.op.result(read).await
}
