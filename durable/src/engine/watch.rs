//! One poller for everyone who waits on a run, and for what has happened elsewhere to the runs that are here.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::Core;
use crate::error::EngineError;
use crate::model::RunKey;
use crate::store::runs::{self, Seen};
use crate::store::{Backoff, StoreResult};

/// The most runs asked about in one statement.
const PAGE: usize = 2000;

/// What ends a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Until {
    Finished,
    FinishedOrPaused,
    /// Any hint about the run, answered with `None`.
    News,
}

/// `None` answers that the run is gone.
type Waiter = (Until, oneshot::Sender<Option<Seen>>);

#[derive(Default)]
pub(crate) struct Watch {
    state: Mutex<State>,
    wanted: Notify,
}

#[derive(Default)]
struct State {
    waiters: HashMap<RunKey, Vec<Waiter>>,
    to_check: HashSet<RunKey>,
    check_all: bool,
    closed: bool,
}

impl Watch {
    /// The receiver fails if the engine shuts down first.
    pub fn subscribe(&self, key: RunKey, until: Until) -> oneshot::Receiver<Option<Seen>> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state.lock();
        if !state.closed {
            state.waiters.entry(key).or_insert_with(|| Vec::with_capacity(1)).push((until, sender));
        }
        receiver
    }

    pub(super) fn has_waiters(&self, key: RunKey) -> bool {
        self.state.lock().waiters.contains_key(&key)
    }

    /// The runs whose end someone is waiting for.
    #[cfg(feature = "testing")]
    pub fn awaited(&self) -> Vec<RunKey> {
        let waits = |(until, waiter): &Waiter| *until != Until::News && !waiter.is_closed();
        self.state.lock().waiters.iter().filter(|(_, all)| all.iter().any(waits)).map(|(key, _)| *key).collect()
    }

    pub(super) fn check(&self, keys: &[RunKey]) {
        if !keys.is_empty() {
            self.state.lock().to_check.extend(keys);
            self.wanted.notify_one();
        }
    }

    pub(super) fn check_all(&self) {
        self.state.lock().check_all = true;
        self.wanted.notify_one();
    }

    /// Answers those who wait for `key`, which has ended, paused or gone. Returns whether there were any.
    pub(super) fn tell(&self, key: RunKey, seen: Option<Seen>) -> bool {
        let paused = seen.as_ref().is_some_and(|seen| !seen.status.is_finished());
        let mut told = self.take(key, |until| !paused || until != Until::Finished);
        let Some((_, last)) = told.pop() else { return false };
        told.into_iter().for_each(|(_, waiter)| drop(waiter.send(seen.clone())));
        last.send(seen).is_ok()
    }

    fn take(&self, key: RunKey, wanted: impl Fn(Until) -> bool) -> Vec<Waiter> {
        let mut state = self.state.lock();
        let Some(waiters) = state.waiters.remove(&key) else { return Vec::new() };
        let (taken, left): (Vec<_>, Vec<_>) = waiters.into_iter().partition(|(until, _)| wanted(*until));
        if !left.is_empty() {
            state.waiters.insert(key, left);
        }
        taken
    }

    pub(super) fn close(&self) {
        *self.state.lock() = State { closed: true, ..State::default() };
    }
}

impl Core {
    /// Waits for the run `key` to end or, if asked, to pause. `None` if it has been deleted.
    pub async fn await_run(&self, key: RunKey, until: Until) -> Result<Option<Seen>, EngineError> {
        let answer = self.watch.subscribe(key, until);
        // A run that is here tells its waiters as it leaves.
        if !self.residents.has(key) {
            self.watch.check(&[key]);
        }
        answer.await.map_err(|_| EngineError::shut_down())
    }
}

pub(super) async fn run(core: Arc<Core>) {
    let mut backoff = Backoff::default();
    let mut next_round = Instant::now();
    loop {
        let _ = tokio::time::timeout_at(next_round.into(), core.watch.wanted.notified()).await;
        let began = Instant::now();
        let (mut keys, everything) = {
            let mut state = core.watch.state.lock();
            (std::mem::take(&mut state.to_check), std::mem::take(&mut state.check_all))
        };
        for &key in &keys {
            core.watch
                .take(key, |until| until == Until::News)
                .into_iter()
                .for_each(|(_, waiter)| drop(waiter.send(None)));
        }
        let round = everything || began >= next_round;
        if round {
            keys.extend(all_keys(&core, if everything { Duration::ZERO } else { core.poll_interval() }));
        }
        match check(&core, keys).await {
            Ok(()) => backoff.reset(),
            Err(error) => backoff.after("check on awaited runs", &error).await,
        }
        if round {
            // However many wait, polling takes at most a tenth of the time.
            next_round = Instant::now() + core.poll_interval().max((began.elapsed() * 9).min(Duration::from_secs(2)));
        }
    }
}

/// Every awaited run that is elsewhere, and every run that has been here for `age`.
fn all_keys(core: &Core, age: Duration) -> Vec<RunKey> {
    let mut keys: Vec<RunKey> = {
        let mut state = core.watch.state.lock();
        state.waiters.retain(|_, waiters| {
            waiters.retain(|(_, waiter)| !waiter.is_closed());
            !waiters.is_empty()
        });
        state.waiters.keys().copied().collect()
    };
    keys.retain(|&key| !core.residents.has(key));
    keys.extend(core.residents.all().iter().filter(|run| run.is_unchecked_for(age)).map(|run| run.facts.fence.key));
    keys
}

async fn check(core: &Core, keys: HashSet<RunKey>) -> StoreResult<()> {
    let (here, mut elsewhere): (Vec<RunKey>, Vec<RunKey>) = keys.into_iter().partition(|&key| core.residents.has(key));
    for page in here.chunks(PAGE) {
        for (key, epoch, signals) in runs::counters(&core.db, page).await? {
            match core.residents.get(key) {
                Some(run) if epoch > run.facts.fence.epoch => run.evict(),
                Some(run) => run.expect_mail(Some(signals)),
                None => {}
            }
        }
    }
    elsewhere.retain(|&key| core.watch.has_waiters(key));
    for page in elsewhere.chunks(PAGE) {
        for (key, seen) in runs::settled(&core.db, page).await? {
            core.watch.tell(key, seen);
        }
    }
    Ok(())
}
