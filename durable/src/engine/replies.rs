//! Those in this process who wait for replies. A hint wakes one at once, and one poller makes up for lost hints.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Core;
use crate::error::EngineError;
use crate::model::RunKey;
use crate::store::requests::{self, Fate, RequestId};
use crate::store::{Backoff, StoreResult, persist};

/// The most requests asked about in one statement.
const PAGE: usize = 2000;

#[derive(Default)]
pub(crate) struct Replies {
    /// By the request's tag, and then by number.
    waiters: Mutex<HashMap<i64, HashMap<u64, Arc<Waiter>>>>,
    numbers: AtomicU64,
    wanted: Notify,
}

#[derive(Default)]
struct Waiter {
    /// Once it has been posted: to which run, and when.
    request: std::sync::OnceLock<(RequestId, RunKey, Instant)>,
    /// When it gives up, by the engine's clock.
    until: Option<SystemTime>,
    poked: Notify,
}

/// Taken before a request is posted, so that no hint of its reply is missed.
pub(crate) struct Expectation<'a> {
    core: &'a Core,
    place: (i64, u64),
    waiter: Arc<Waiter>,
}

impl Replies {
    pub(super) fn poke(&self, tag: i64) {
        self.waiters.lock().get(&tag).into_iter().flatten().for_each(|(_, waiter)| waiter.poked.notify_one());
    }

    /// The requests that somebody waits for, with their runs.
    #[allow(dead_code, reason = "only the test kit asks")]
    pub(super) fn awaited(&self) -> Vec<(RequestId, RunKey)> {
        let waiters = self.waiters.lock();
        let posted = waiters.values().flat_map(HashMap::values).filter_map(|waiter| waiter.request.get());
        posted.map(|(request, run, _)| (request.clone(), *run)).collect()
    }

    /// When the first of those who wait gives up.
    #[allow(dead_code, reason = "only the test kit asks")]
    pub(super) fn first_timeout(&self) -> Option<SystemTime> {
        self.waiters.lock().values().flat_map(HashMap::values).filter_map(|waiter| waiter.until).min()
    }

    pub(super) fn check_all(&self) {
        self.wanted.notify_one();
    }
}

impl Core {
    pub fn expect_reply(&self, tag: i64, until: Option<SystemTime>) -> Expectation<'_> {
        let number = self.replies.numbers.fetch_add(1, Ordering::Relaxed);
        let waiter = Arc::new(Waiter { until, ..Waiter::default() });
        self.replies.waiters.lock().entry(tag).or_default().insert(number, waiter.clone());
        Expectation { core: self, place: (tag, number), waiter }
    }
}

impl Expectation<'_> {
    /// Waits, through any outage, for what becomes of `request`. Unless it `is_new`, that may be known already.
    pub async fn fate(self, request: RequestId, to: RunKey, is_new: bool) -> Result<Fate, EngineError> {
        let (core, (request, ..)) = (self.core, self.waiter.request.get_or_init(|| (request, to, Instant::now())));
        if !is_new {
            self.waiter.poked.notify_one();
        }
        let seal = core.db.seal.for_show();
        loop {
            core.stopped.run_until_cancelled(self.waiter.poked.notified()).await.ok_or_else(given_up)?;
            let look = persist("look for a reply", || requests::look(&core.db, &seal, request));
            if let Some((fate, _)) = core.unless_stopped(look).await.map_err(|_| given_up())?? {
                return Ok(fate);
            }
        }
    }
}

fn given_up() -> EngineError {
    EngineError::shut_down().uncertain_if(true)
}

impl Drop for Expectation<'_> {
    fn drop(&mut self) {
        let ((tag, number), mut waiters) = (self.place, self.core.replies.waiters.lock());
        if waiters.get_mut(&tag).is_some_and(|alike| alike.remove(&number).is_some() && alike.is_empty()) {
            waiters.remove(&tag);
        }
    }
}

pub(super) async fn poll(core: Arc<Core>) {
    let (mut backoff, mut pause) = (Backoff::default(), Duration::ZERO);
    loop {
        let is_wanted = tokio::time::timeout(pause, core.replies.wanted.notified()).await.is_ok();
        let began = Instant::now();
        match check(&core, if is_wanted { Duration::ZERO } else { core.poll_interval() / 2 }).await {
            Ok(()) => backoff.reset(),
            Err(error) => backoff.after("check on requests", &error).await,
        }
        // However many wait, polling takes at most a tenth of the time.
        let rest = (began.elapsed() * 9).min(Duration::from_secs(2));
        tokio::time::sleep(rest).await;
        pause = core.poll_interval().saturating_sub(rest);
    }
}

/// Looks at the requests that were posted at least `age` ago.
async fn check(core: &Core, age: Duration) -> StoreResult<()> {
    let waiters: Vec<Arc<Waiter>> = core.replies.waiters.lock().values().flat_map(HashMap::values).cloned().collect();
    let old = waiters.iter().filter_map(|waiter| {
        let (request, ..) = waiter.request.get().filter(|(.., posted)| posted.elapsed() >= age)?;
        Some((request, waiter))
    });
    let (requests, waiters): (Vec<_>, Vec<_>) = old.unzip();
    for (requests, waiters) in requests.chunks(PAGE).zip(waiters.chunks(PAGE)) {
        requests::settled(&core.db, requests).await?.into_iter().for_each(|place| waiters[place].poked.notify_one());
    }
    Ok(())
}
