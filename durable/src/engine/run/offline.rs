//! Replays a journal against today's code, with no database and without running any step.

use std::sync::Arc;

use futures_util::future::AbortHandle;

use super::Run;
use super::poll::{self, Stop};
use super::transition::complaint;
use super::user_code::{discard, invoke};
use crate::codec::Payload;
use crate::engine::Settings;
use crate::registry::Resolved;
use crate::replay::{Directives, Entry, Halt, Journal, Reuse};
use crate::store::runs::RunFacts;

/// Returns what a re-run would reuse, if `directives` ask for one; or how the code differs from the journal.
pub(crate) async fn replay(
    settings: Arc<Settings>,
    resolved: &Resolved,
    facts: RunFacts,
    input: Payload,
    entries: Vec<Entry>,
    directives: Directives,
) -> Result<Option<Box<Reuse>>, String> {
    let mut journal = Journal::new(entries, directives, facts.generation, settings.limits.operations);
    journal.set_gate(false);
    let run = Run::new(facts, journal, settings, None, AbortHandle::new_pair().0);
    let mut workflow =
        invoke(&run, resolved, input).map_err(|cause| format!("workflow {:?}: {:#}", run.facts.id, cause.error))?;
    let exit = poll::replay(&run, workflow.as_mut(), false).await;
    let extras = std::mem::take(&mut *run.extras.lock());
    discard((workflow, extras));
    match exit {
        Some(Stop::Halted(halt @ (Halt::Diverged(_) | Halt::Stuck(_)))) => {
            Err(format!("workflow {:?} {}", run.facts.id, complaint(halt).0))
        }
        _ => Ok(run.replay.journal().take_reuse()),
    }
}
