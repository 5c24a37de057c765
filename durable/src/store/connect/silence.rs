//! Remembers which servers have kept us waiting, so that they are tried last.
//!
//! A caller may give up before `connect_timeout` does. If each of its tries began with the same unreachable host, it
//! would never get to the next one.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A try that takes this long and gives no connection counts as unanswered.
const TOO_LONG: Duration = Duration::from_secs(1);
const REMEMBERED_FOR: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(super) struct Silences(Mutex<HashMap<String, Instant>>);

impl Silences {
    /// Moves the silent ones to the end, the latest last, and keeps the order of the rest.
    pub(super) fn sort(&self, places: &mut [impl ToString]) {
        let mut silences = self.0.lock();
        silences.retain(|_, noticed| noticed.elapsed() < REMEMBERED_FOR);
        places.sort_by_key(|place| silences.get(&place.to_string()).copied());
    }

    /// Runs one try at `place`. Being dropped counts as failing.
    pub(super) async fn watch<T, E>(
        &self,
        place: impl ToString,
        attempt: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let mut watch = Watch { silences: self, place: place.to_string(), since: Instant::now(), connected: false };
        let outcome = attempt.await;
        watch.connected = outcome.is_ok();
        outcome
    }
}

struct Watch<'a> {
    silences: &'a Silences,
    place: String,
    since: Instant,
    connected: bool,
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if self.connected {
            self.silences.0.lock().remove(&self.place);
        } else if self.since.elapsed() >= TOO_LONG {
            self.silences.0.lock().insert(std::mem::take(&mut self.place), Instant::now());
        }
    }
}
