//! Checks that today's code can take up a journal, with no database and without running any step.

use std::future::poll_fn;
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use futures_util::future::{AbortHandle, BoxFuture};

use crate::codec::Payload;
use crate::engine::Settings;
use crate::engine::run::poll::{self, Stop};
use crate::engine::run::user_code::{discard, invoke};
use crate::engine::run::{Compensation, Run, Scope};
use crate::error::{Error, panic};
use crate::registry::Resolved;
use crate::replay::{Directives, Entry, Halt, Journal, OperationKind};
use crate::store::runs::RunFacts;

/// What is wrong, as the rest of a sentence about the run. With `aborted`, the run itself ended without returning,
/// so it is no news if the replay does once the journal is used up.
pub(crate) async fn audit(
    settings: Arc<Settings>,
    resolved: &Resolved,
    facts: RunFacts,
    input: Payload,
    entries: Vec<Entry>,
    aborted: bool,
) -> Result<(), String> {
    let was_undone = entries.iter().any(|entry| entry.kind == OperationKind::Compensation);
    let mut journal = Journal::new(entries, Directives::default(), facts.generation, u32::MAX);
    journal.strict_arguments = settings.strict_arguments || resolved.def.strict_arguments;
    if was_undone {
        journal.stop_body()
    } else {
        journal.set_gate(false)
    }
    let run = Run::new(facts, journal, settings, None, AbortHandle::new_pair().0);
    let replayed = async {
        let workflow = invoke(&run, resolved, input).map_err(|cause| format!("cannot start: {:#}", cause.error))?;
        replay(&run, Scope::root(&run), workflow, aborted).await?;
        while let Some(Compensation { op, undo }) = { run.extras.lock().compensations.pop() } {
            run.replay.journal().begin_undo(op.id());
            // One that ended with an error may have ended with a panic.
            let failed = op.peek(|outcome| outcome.error().map(drop)).is_some();
            if op.is_recorded() || !op.notes(<[_]>::is_empty) {
                replay(&run, Scope { branch: op.inner_branch(), ..Scope::root(&run) }, undo, failed).await?;
            }
        }
        if let Some(Halt::Diverged(what)) = run.replay.journal().uncalled_anywhere() { Err(what) } else { Ok(()) }
    };
    let verdict = replayed.await;
    let extras = std::mem::take(&mut *run.extras.lock());
    discard(extras);
    verdict
}

async fn replay<T>(run: &Arc<Run>, scope: Scope, mut code: BoxFuture<'static, T>, aborted: bool) -> Result<(), String> {
    // The driver would report a panic only as the entries that it kept the code from calling.
    let panicked = OnceLock::<Error>::new();
    let guarded = poll_fn(|cx| match panic::catch(|| scope.enter(|| code.as_mut().poll(cx))) {
        Ok(polled) => polled.map(discard),
        Err(error) => {
            panicked.get_or_init(|| error);
            Poll::Ready(())
        }
    });
    let exit = poll::replay(run, std::pin::pin!(guarded), true).await;
    discard(code);
    match (exit, panicked.into_inner()) {
        (Some(Stop::Halted(Halt::Diverged(what) | Halt::Stuck(what))), None) => Err(what),
        (Some(Stop::Halted(Halt::Diverged(what))), Some(panic)) => Err(format!("{what}: {panic:#}")),
        _ if aborted => Ok(()),
        (_, Some(panic)) => Err(format!("now fails on replay: {panic:#}")),
        (Some(Stop::Halted(Halt::Failed(cause))), None) => Err(format!("now fails on replay: {:#}", cause.error)),
        _ => Ok(()),
    }
}
