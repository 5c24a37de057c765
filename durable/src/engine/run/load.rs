//! Reads what claimed runs need in order to execute, within the memory budget.

use std::collections::HashMap;
use std::sync::Arc;

use super::execute::admit;
use super::finish;
use crate::engine::Core;
use crate::engine::capacity::Allowance;
use crate::engine::capacity::Reservation;
use crate::model::{Fence, RunKey};
use crate::registry;
use crate::store::endings::Park;
use crate::store::journals::{self, Loaded, Stored};
use crate::store::runs::{self, Claimed, ClaimedRow};
use crate::store::{StoreError, StoreResult, persist};

/// The rows that could be read. Any other is paused with the reason, so that nobody claims it again and again.
pub(in crate::engine) async fn readable(core: &Arc<Core>, rows: Vec<ClaimedRow>) -> Vec<Claimed> {
    let mut runs = Vec::with_capacity(rows.len());
    for row in rows {
        match row {
            Ok(run) => runs.push(run),
            Err((fence, error)) => set_aside(core, fence, &error).await,
        }
    }
    runs
}

async fn set_aside(core: &Arc<Core>, fence: Fence, error: &StoreError) {
    tracing::error!(key = fence.key.0, %error, "a run cannot be loaded, and is paused");
    finish::park(core, Park::pause(fence, &error.to_string(), None)).await;
}

/// The run whose journal `run` begins from: its own, or the one that it re-runs. A new run reads nothing.
fn journal_of(run: &Claimed) -> Option<RunKey> {
    let nothing_to_undo = run.stopping.is_some() && (!run.undoable || run.source.is_some());
    run.source.or((!run.first).then_some(run.facts.fence.key)).filter(|_| !nothing_to_undo)
}

/// Starts runs whose claims have committed, in order. Small journals are read together; a run with a large one, or a
/// large input, waits for its room by itself.
pub(in crate::engine) async fn claimed(core: &Arc<Core>, mut runs: Vec<(Claimed, Reservation)>) {
    runs.iter_mut().for_each(|(run, reservation)| core.residents.assign(reservation, &run.facts.queue));
    let wanted: Vec<_> = runs.iter().filter_map(|(run, _)| Some((run.facts.fence, journal_of(run)?))).collect();
    let most = core.memory.most_for_each_of(wanted.len());
    let (mut room, mut journals) = (Allowance::default(), Ok(HashMap::new()));
    if !wanted.is_empty() {
        room = core.memory.take_for_a_batch(most * wanted.len()).await;
        journals = persist("load journals", || journals::load(&core.db, &wanted, most)).await;
    }
    for (run, reservation) in runs {
        let loaded = match (journal_of(&run), &mut journals) {
            (None, _) => Some(Loaded { bytes: 0, stored: Some(Ok(Stored::default())) }),
            (_, Ok(journals)) => journals.remove(&run.facts.fence.key),
            (_, Err(error)) => Some(Loaded { bytes: 0, stored: Some(Err(StoreError::Unreadable(error.to_string()))) }),
        };
        match loaded {
            Some(Loaded { bytes, stored: Some(stored) }) if run.unread_input.is_none() => {
                start(core, run, reservation, stored, room.split(bytes)).await;
            }
            Some(Loaded { bytes, .. }) => core.spawn(large(core.clone(), run, reservation, bytes)),
            // It has changed hands already, and its next owner may have got further.
            None => core.fleet.dispatch.notify(),
        }
    }
}

async fn large(core: Arc<Core>, mut run: Claimed, reservation: Reservation, journal_bytes: usize) {
    // An input is there twice while it is decoded.
    let room = core.memory.take(journal_bytes + 2 * run.unread_input.unwrap_or(0));
    let Some(room) = core.draining.run_until_cancelled(room).await else {
        return finish::park(&core, Park::release(run.facts.fence)).await;
    };
    match read_all(&core, &mut run).await.transpose() {
        Some(stored) => start(&core, run, reservation, stored, room).await,
        None => core.fleet.dispatch.notify(),
    }
}

/// Gives `run` its input and returns its journal, unless it has changed hands.
async fn read_all(core: &Core, run: &mut Claimed) -> StoreResult<Option<Stored>> {
    let fence = run.facts.fence;
    if run.unread_input.take().is_some() {
        let Some(input) = persist("load an input", || runs::input(&core.db, fence.key)).await? else { return Ok(None) };
        run.input = input;
    }
    let Some(journal) = journal_of(run) else {
        return Ok(persist("check a run's owner", || runs::is_held(&core.db, fence)).await?.then(Stored::default));
    };
    let wanted = [(fence, journal)];
    let mut loaded = persist("load a journal", || journals::load(&core.db, &wanted, usize::MAX)).await?;
    loaded.remove(&fence.key).and_then(|loaded| loaded.stored).transpose()
}

async fn start(core: &Arc<Core>, run: Claimed, reservation: Reservation, stored: StoreResult<Stored>, room: Allowance) {
    match (stored, registry::resolve(&run.facts.workflow)) {
        (Ok(stored), Some(resolved)) => {
            drop(core.runtime.spawn(admit(core, run, resolved, (stored, room), reservation, None).run()));
        }
        (Err(error), _) => set_aside(core, run.facts.fence, &error).await,
        (_, None) => finish::park(core, Park::release(run.facts.fence)).await,
    }
}
