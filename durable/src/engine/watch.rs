//! One poller for everyone who waits on a run, and for what has happened elsewhere to the runs that are here.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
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

pub(super) struct Waiter {
    pub until: Until,
    /// A failover can give the key to another run.
    id: Arc<str>,
    ticket: Ticket,
    /// `None` answers that the run is gone.
    pub answer: oneshot::Sender<Option<Seen>>,
}

/// Orders waits and looks. A look says nothing to a later wait, whose caller may have retried the run meanwhile.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Ticket(u64);

#[derive(Default)]
pub(crate) struct Watch {
    pub(super) state: Mutex<State>,
    tickets: AtomicU64,
    wanted: Notify,
}

#[derive(Default)]
pub(super) struct State {
    pub waiters: foldhash::HashMap<RunKey, Vec<Waiter>>,
    to_check: HashSet<RunKey>,
    check_all: bool,
    closed: bool,
}

impl Watch {
    /// The receiver fails if the engine shuts down first.
    pub fn subscribe(&self, key: RunKey, id: &str, until: Until) -> oneshot::Receiver<Option<Seen>> {
        let (answer, receiver) = oneshot::channel();
        let waiter = Waiter { until, id: id.into(), ticket: self.ticket(), answer };
        let mut state = self.state.lock();
        if !state.closed {
            state.waiters.entry(key).or_insert_with(|| Vec::with_capacity(1)).push(waiter);
        }
        receiver
    }

    pub(super) fn ticket(&self) -> Ticket {
        Ticket(self.tickets.fetch_add(1, Ordering::SeqCst))
    }

    pub(super) fn has_waiters(&self, key: RunKey) -> bool {
        self.state.lock().waiters.contains_key(&key)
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

    /// Answers those who wait for a run that had ended, paused or gone when it was `asked` about. Returns whether there
    /// were any.
    pub(super) fn tell(&self, (key, id): (RunKey, &str), asked: Ticket, seen: Option<Seen>) -> bool {
        let paused = seen.as_ref().is_some_and(|seen| !seen.status.is_finished());
        let mut told = self.take(key, |waiter| {
            *waiter.id == *id && waiter.ticket < asked && (!paused || waiter.until != Until::Finished)
        });
        let Some(last) = told.pop() else { return false };
        told.into_iter().for_each(|waiter| drop(waiter.answer.send(seen.clone())));
        last.answer.send(seen).is_ok()
    }

    fn take(&self, key: RunKey, wanted: impl Fn(&Waiter) -> bool) -> Vec<Waiter> {
        let mut state = self.state.lock();
        let Some(waiters) = state.waiters.remove(&key) else { return Vec::new() };
        let (taken, left): (Vec<_>, Vec<_>) = waiters.into_iter().partition(wanted);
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
    pub async fn await_run(&self, key: RunKey, id: &str, until: Until) -> Result<Option<Seen>, EngineError> {
        let answer = self.watch.subscribe(key, id, until);
        // A run that is here tells its waiters as it leaves.
        if !self.residents.has(key, id) {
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
            let curious = core.watch.take(key, |waiter| waiter.until == Until::News);
            curious.into_iter().for_each(|waiter| drop(waiter.answer.send(None)));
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
            waiters.retain(|waiter| !waiter.answer.is_closed());
            !waiters.is_empty()
        });
        state.waiters.keys().copied().collect()
    };
    keys = awaited_elsewhere(core, &keys).into_iter().map(|(key, _)| key).collect();
    keys.extend(core.residents.all().iter().filter(|run| run.is_unchecked_for(age)).map(|run| run.facts.fence.key));
    keys
}

fn awaited_elsewhere<'a>(core: &Core, keys: impl IntoIterator<Item = &'a RunKey>) -> Vec<(RunKey, Arc<str>)> {
    let state = core.watch.state.lock();
    let of = |&key: &RunKey| state.waiters.get(&key).into_iter().flatten().map(move |waiter| (key, waiter.id.clone()));
    let mut runs: Vec<_> = keys.into_iter().flat_map(of).collect();
    drop(state);
    runs.dedup();
    runs.retain(|(key, id)| !core.residents.has(*key, id));
    runs
}

async fn check(core: &Core, keys: HashSet<RunKey>) -> StoreResult<()> {
    let here: Vec<_> = keys.iter().filter_map(|&key| core.residents.get(key)).collect();
    for page in here.chunks(PAGE) {
        let fences: Vec<_> = page.iter().map(|run| run.facts.fence).collect();
        for (run, mail) in page.iter().zip(runs::mail_if_held(&core.db, &fences).await?) {
            if mail.is_some() { run.expect_mail(mail) } else { run.evict() }
        }
    }
    let asked = core.watch.ticket();
    for page in awaited_elsewhere(core, &keys).chunks(PAGE) {
        for (place, seen) in runs::settled(&core.db, page).await? {
            core.watch.tell((page[place].0, &page[place].1), asked, seen);
        }
    }
    Ok(())
}
