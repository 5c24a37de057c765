//! Checks that today's code can take up a journal, with no database and without running any step.

use std::future::poll_fn;
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use futures_util::future::{AbortHandle, BoxFuture};

use super::drive::{self, Exit};
use super::execute::{discard, invoke};
use super::{Compensation, Run, Scope};
use crate::codec::Payload;
use crate::engine::Settings;
use crate::error::{Error, panic};
use crate::registry::Resolved;
use crate::replay::{Directives, Entry, Halt, Journal};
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
    let mut journal = Journal::new(entries, Directives::default(), facts.generation, u32::MAX);
    journal.set_gate(false);
    let run = Run::new(facts, journal, settings, None, AbortHandle::new_pair().0);
    let replayed = async {
        let workflow = invoke(&run, resolved, input).map_err(|cause| format!("cannot start: {:#}", cause.error))?;
        replay(&run, Scope::root(&run), workflow, aborted).await?;
        while let Some(Compensation { op, undo }) = { run.extras.lock().compensations.pop() } {
            // One that ended with an error may have ended with a panic.
            let failed = op.peek(|outcome| outcome.error().map(drop)).is_some();
            if op.is_recorded() || !op.notes(<[_]>::is_empty) {
                replay(&run, Scope { branch: op.inner_branch(), ..Scope::root(&run) }, undo, failed).await?;
            }
        }
        let mut journal = run.replay.journal();
        journal.expect_compensations();
        if let Some(Halt::Diverged(what)) = journal.uncalled() { Err(what) } else { Ok(()) }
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
    let exit = drive::replay(run, std::pin::pin!(guarded)).await;
    discard(code);
    match (exit, panicked.into_inner()) {
        (Some(Exit::Halted(Halt::Diverged(what))), None) => Err(what),
        (Some(Exit::Halted(Halt::Diverged(what))), Some(panic)) => Err(format!("{what}: {panic:#}")),
        _ if aborted => Ok(()),
        (_, Some(panic)) => Err(format!("now fails on replay: {panic:#}")),
        (Some(Exit::Halted(Halt::Failed(cause))), None) => Err(format!("now fails on replay: {:#}", cause.error)),
        _ => Ok(()),
    }
}
