//! What keeps runs in line for longer than their limits would: locked rows, and slots whose runs do not execute.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use crate::model::{Notice, RunKey, WarningKind};
use crate::store::claims::Idleness;

/// How long a run keeps its turn while its row is locked, and how often it is tried after that.
const LOCKED: Duration = Duration::from_millis(250);

/// How long a slot is held idle, with runs waiting for it, before that is reported.
const HELD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Obstacles {
    /// When each run was first found locked, and when last.
    locked: HashMap<RunKey, (Instant, Instant)>,
    idle_since: HashMap<RunKey, Instant>,
    stuck: HashSet<RunKey>,
    /// The limits for which a run that merely waits has been reported. That is what strict slots are for, so once will do.
    reported: HashSet<String>,
}

impl Obstacles {
    pub fn note_claim(&mut self, picked: impl Iterator<Item = RunKey>, claimed: &HashSet<RunKey>) {
        let now = Instant::now();
        self.locked.retain(|key, (_, last)| !claimed.contains(key) && now - *last < LOCKED * 20);
        picked
            .filter(|key| !claimed.contains(key))
            .for_each(|key| self.locked.entry(key).or_insert((now, now)).1 = now);
    }

    /// The runs that the next claim passes over.
    pub fn passed_over(&self) -> HashSet<RunKey> {
        let is_locked = |&(first, last): &(Instant, Instant)| last - first >= LOCKED && last.elapsed() < LOCKED;
        self.locked.iter().filter(|(_, times)| is_locked(times)).map(|(key, _)| *key).collect()
    }

    /// What to report of the `idle` runs, each with the limit under which others wait for its slot.
    pub fn complaints(&mut self, idle: Vec<(RunKey, Idleness, String)>) -> Vec<(RunKey, Notice)> {
        let (before, mut complaints) = (std::mem::take(&mut self.idle_since), Vec::new());
        for (key, idleness, limit) in idle {
            let since = *self.idle_since.entry(key).or_insert(before.get(&key).copied().unwrap_or_else(Instant::now));
            let state = match idleness {
                _ if since.elapsed() < HELD => continue,
                Idleness::Stuck if self.stuck.insert(key) => "is paused or has lost its executor",
                Idleness::Waits if self.reported.len() < 1000 && self.reported.insert(limit.clone()) => "waits",
                _ => continue,
            };
            let message =
                format!("it keeps its strict slot of {limit} while it {state}, and other runs wait for that slot");
            complaints.push((key, Notice::new(WarningKind::HoldsWorkBack, &format!("{limit} {idleness:?}"), message)));
        }
        self.stuck.retain(|key| self.idle_since.contains_key(key));
        complaints
    }
}
