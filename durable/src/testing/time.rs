//! A clock that jumps from one timer to the next.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use tokio::sync::Mutex;

use super::TestEngine;
use crate::engine::Core;
use crate::engine::harness::Harness;
use crate::engine::harness::sql::{self, Overview};
use crate::model::time::{after, between};
use crate::store::{StoreResult, persist, requests};

const POLL: Duration = Duration::from_millis(2);

/// How long `advance` waits for steps in flight before it takes them to be stuck.
const STUCK_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Skipper {
    core: Arc<Core>,
    harness: Arc<Harness>,
    automatic: AtomicBool,
    /// Held from a look at the runs until the skip that follows from it.
    turn: Mutex<()>,
}

/// A moment at which only time, the test or a step in flight can move any run.
#[derive(PartialEq)]
struct Rest {
    overview: Overview,
    next_timer: Option<SystemTime>,
    steps_in_flight: bool,
}

impl TestEngine {
    /// The time by this engine's clock, which runs like any other between skips.
    pub fn now(&self) -> SystemTime {
        self.engine.core.settings.clock.now()
    }

    /// Lets every run get as far as it can, moves the clock on by `span`, and returns once they are at rest again.
    ///
    /// It stops at each timer on the way, so three sleeps of an hour in a row end within `advance` of three hours and a
    /// minute. If steps in flight get nowhere for a second, the clock moves on under them, which is how to reach a
    /// step's `timeout`.
    ///
    /// # Panics
    ///
    /// If the database refuses to move the clock.
    pub async fn advance(&self, span: Duration) {
        self.skipper.advance(span).await.unwrap_or_else(|error| panic!("cannot advance the test clock: {error}"));
    }

    /// Whether the clock jumps to the next timer while a result or a reply is awaited and no run can move. Default: true.
    ///
    /// Turn it off if the test awaits a result and at the same time prepares the message that the run waits for.
    pub fn auto_advance(&self, on: bool) {
        self.skipper.automatic.store(on, Ordering::SeqCst);
    }
}

impl Skipper {
    pub fn start(core: &Arc<Core>, harness: &Arc<Harness>) -> Arc<Self> {
        let this = Arc::new(Self {
            core: core.clone(),
            harness: harness.clone(),
            automatic: true.into(),
            turn: Mutex::new(()),
        });
        let skipper = this.clone();
        core.spawn(async move {
            loop {
                if let Err(error) = persist("skip to the next timer", || skipper.skip_if_awaited()).await {
                    return tracing::error!(%error, "the test clock can no longer skip");
                }
                tokio::time::sleep(POLL).await;
            }
        });
        this
    }

    async fn skip_if_awaited(&self) -> StoreResult<()> {
        let _turn = self.turn.lock().await;
        let wanted = || if self.automatic.load(Ordering::SeqCst) { self.core.awaited() } else { Default::default() };
        let awaited = wanted();
        if awaited.0.is_empty() || self.core.occupancy().0 > 0 {
            return Ok(());
        }
        let Some(Rest { next_timer: Some(timer), steps_in_flight: false, .. }) = self.rest().await? else {
            return Ok(());
        };
        // A result that is only on its way to the test must not cost other runs their time.
        let (db, requests) = (&self.core.db, Vec::from_iter(&awaited.1));
        let is_unanswered = requests.is_empty() || requests::settled(db, &requests).await?.is_empty();
        if is_unanswered && sql::all_going(db, &awaited.0).await? && wanted() == awaited {
            self.skip_to(self.core.first_ask_timeout().map_or(timer, |timeout| timeout.min(timer))).await?;
        }
        Ok(())
    }

    async fn advance(&self, span: Duration) -> StoreResult<()> {
        let _turn = self.turn.lock().await;
        let mut rest = self.settle(STUCK_AFTER).await?;
        // Counted in skipped time, so that how long the runs take makes no difference to which timers are reached.
        let clock = &self.core.settings.clock;
        let goal = self.harness.time_skipped().saturating_add(span);
        loop {
            let end = after(clock.now(), goal.saturating_sub(self.harness.time_skipped()));
            let Some(timer) = rest.next_timer.filter(|&timer| timer < end) else {
                self.harness.skip(&self.core, goal.saturating_sub(self.harness.time_skipped())).await?;
                return self.settle(STUCK_AFTER).await.map(drop);
            };
            self.skip_to(timer).await?;
            rest = self.settle(if rest.steps_in_flight { STUCK_AFTER / 20 } else { STUCK_AFTER }).await?;
        }
    }

    async fn skip_to(&self, time: SystemTime) -> StoreResult<()> {
        self.harness.skip(&self.core, between(self.core.settings.clock.now(), time)).await
    }

    /// Waits until no run can move, other than by steps that have kept them where they are for `patience`.
    async fn settle(&self, patience: Duration) -> StoreResult<Rest> {
        let (mut last, mut since) = (None, Instant::now());
        loop {
            match self.rest().await? {
                Some(rest) if !rest.steps_in_flight => return Ok(rest),
                Some(rest) if last.as_ref() == Some(&rest) && since.elapsed() >= patience => return Ok(rest),
                rest if rest == last => {}
                rest => (last, since) = (rest, Instant::now()),
            }
            assert!(!self.core.draining.is_cancelled(), "the test engine has shut down, so its clock cannot advance");
            tokio::time::sleep(POLL).await;
        }
    }

    /// `None` while the engine has work of its own to do.
    async fn rest(&self) -> StoreResult<Option<Rest>> {
        let core = &self.core;
        let look = || sql::overview(&core.db, core.settings.clock.now());
        let (present, working) = core.occupancy();
        if present > working {
            return Ok(None);
        }
        let overview = look().await?;
        if overview.overdue {
            core.look_at_timers();
        }
        if overview.overdue || overview.owned != working {
            return Ok(None);
        }
        // Only the dispatcher knows whether limits hold the enqueued runs back.
        let rate_freed = if overview.claimable { self.harness.nothing_to_claim(core).await } else { None };
        let share_freed = if overview.limited { core.exchange_shares().await } else { None };
        if (overview.claimable || overview.limited) && look().await? != overview {
            return Ok(None);
        }
        let next_timer = [overview.next_due, rate_freed, share_freed].into_iter().flatten().min();
        Ok((core.occupancy() == (present, working)).then_some(Rest {
            overview,
            next_timer,
            steps_in_flight: working > 0,
        }))
    }
}
