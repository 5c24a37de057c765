//! Names the steps that keep their threads without yielding.

use std::collections::HashMap;
use std::time::Duration;

use crate::engine::Core;
use crate::model::{Notice, WarningKind};

/// A step counts as blocking once it has been seen in one poll this often. Time would not do, since a process that is
/// frozen blocks nothing.
const SIGHTINGS: u32 = 4;

pub(super) async fn watch(core: &Core) {
    let pause = (core.settings.recovery.stale_timeout / 2).min(Duration::from_secs(2)) / SIGHTINGS;
    let mut seen = HashMap::new();
    loop {
        tokio::time::sleep(pause.max(Duration::from_millis(50))).await;
        let before = std::mem::take(&mut seen);
        for (run, (step, poll)) in
            core.residents.all().into_iter().filter_map(|run| Some((run.clone(), run.polling()?)))
        {
            let sighting = (run.facts.fence.key, run.facts.fence.epoch, poll);
            let sightings = *seen.entry(sighting).or_insert(before.get(&sighting).map_or(1, |sightings| sightings + 1));
            // Word of a cancel may be held up behind it too.
            if sightings == 2 {
                core.fleet.lease.ask_for_proof();
            }
            if sightings == SIGHTINGS {
                let message = format!(
                    "the step {step:?} blocks its thread, which holds up other tasks; move the blocking work to \
                     tokio::task::spawn_blocking"
                );
                run.warn_at_once(Notice::new(WarningKind::BlockedThread, step, message));
            }
        }
    }
}
