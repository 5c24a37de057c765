//! Tells the fleet to look sooner than its next poll, and listens for the same.
//!
//! `NOTIFY` takes a global lock at commit, so hints are gathered and sent apart from any checkpoint. One is a list of
//! words: `w` (there may be work), `d` (an executor died), `s` (a share of a limit may be free), `*` (look at every run)
//! and the keys of runs with news. Requests cannot wait for that, so their own transactions send `m` with a run's key,
//! and `r` with a request's tag.

use std::collections::HashSet;
use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::engine::Core;
use crate::model::RunKey;
use crate::store::hints::{self, Listener};
use crate::store::{Backoff, StoreResult};

/// The shortest time between two hints.
const SPACING: Duration = Duration::from_millis(10);

/// More keys than this would not fit in a notification.
const MAX_KEYS: usize = 380;

pub(in crate::engine) struct Hints {
    /// Starts this engine's own hints, so that it can pass over them.
    signature: String,
    unsent: Mutex<Unsent>,
    wanted: Notify,
    listening: AtomicBool,
}

#[derive(Default)]
struct Unsent {
    work: bool,
    death: bool,
    shares: bool,
    keys: HashSet<RunKey>,
}

impl Default for Hints {
    fn default() -> Self {
        let signature = format!("@{:x}", uuid::Uuid::new_v4().as_u64_pair().1);
        Self { signature, unsent: Mutex::default(), wanted: Notify::new(), listening: AtomicBool::new(false) }
    }
}

impl Hints {
    pub fn work(&self) {
        self.add(|unsent| unsent.work = true);
    }

    pub fn death(&self) {
        self.add(|unsent| unsent.death = true);
    }

    pub fn shares(&self) {
        self.add(|unsent| unsent.shares = true);
    }

    pub fn runs(&self, keys: &[RunKey]) {
        self.add(|unsent| unsent.keys.extend(keys.iter().take((MAX_KEYS + 1).saturating_sub(unsent.keys.len()))));
    }

    pub fn is_listening(&self) -> bool {
        self.listening.load(Ordering::Relaxed)
    }

    fn add(&self, change: impl FnOnce(&mut Unsent)) {
        change(&mut self.unsent.lock());
        self.wanted.notify_one();
    }
}

impl Core {
    /// Without notifications, polling is all there is, and so is done more often.
    pub(in crate::engine) fn poll_interval(&self) -> Duration {
        let interval = self.settings.poll_interval.min(Duration::from_secs(86_400));
        if self.fleet.hints.is_listening() { interval } else { interval / 4 }
    }
}

pub(super) async fn flush(core: &Core) -> StoreResult<()> {
    let Unsent { work, death, shares, keys } = std::mem::take(&mut *core.fleet.hints.unsent.lock());
    if !work && !death && !shares && keys.is_empty() {
        return Ok(());
    }
    let mut text = core.fleet.hints.signature.clone();
    let words = [(work, ",w"), (death, ",d"), (shares, ",s"), (keys.len() > MAX_KEYS, ",*")];
    text.extend(words.iter().filter(|(wanted, _)| *wanted).map(|(_, word)| *word));
    if keys.len() <= MAX_KEYS {
        keys.iter().for_each(|key| write!(text, ",{}", key.0).unwrap_or_default());
    }
    hints::send(&core.db, text).await
}

pub(super) async fn send(core: Arc<Core>) {
    loop {
        core.fleet.hints.wanted.notified().await;
        if let Err(error) = flush(&core).await {
            tracing::debug!(%error, "a hint was lost; polling will make up for it");
        }
        tokio::time::sleep(SPACING).await;
    }
}

pub(super) async fn listen(core: Arc<Core>) {
    let mut backoff = Backoff::default();
    loop {
        let error = match Listener::connect(&core.db).await {
            Ok(None) => return,
            Ok(Some(mut listener)) => {
                backoff.reset();
                core.fleet.hints.listening.store(true, Ordering::Relaxed);
                hear(&core, "w,d,*");
                loop {
                    match listener.next().await {
                        Ok(text) if text.starts_with(&core.fleet.hints.signature) => {}
                        Ok(text) => hear(&core, &text),
                        Err(error) => break error,
                    }
                }
            }
            Err(error) => error,
        };
        core.fleet.hints.listening.store(false, Ordering::Relaxed);
        backoff.after("listen for notifications", &error).await;
    }
}

fn hear(core: &Core, text: &str) {
    let mut keys = Vec::new();
    for word in text.split(',') {
        match word {
            "w" => core.fleet.dispatch.notify(),
            "d" => core.fleet.recovery.notify(),
            "s" => core.shares.notify(),
            "*" => core.watch.check_all(),
            _ => match word.split_at_checked(1).and_then(|(letter, number)| Some((letter, number.parse().ok()?))) {
                Some(("m", key)) => core.announce_request(RunKey(key), true),
                Some(("r", tag)) => core.replies.poke(tag),
                _ => keys.extend(word.parse().map(RunKey)),
            },
        }
    }
    core.watch.check(&keys);
}
