//! Rations pools among transactional steps.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::store::driver::{DriverId, DriverPool};

/// How long no step may have got a permit before the spare one is used.
const STALL: Duration = Duration::from_secs(2);

/// A pool that transactional steps draw from.
pub(crate) struct Lender {
    /// Absent for the engine's own.
    pub driver: Option<DriverPool>,
    pub limiter: TransactionLimiter,
}

/// The engine's own pool, and those of the application's drivers.
pub(crate) struct Lenders(Vec<Arc<Lender>>);

impl Lenders {
    pub fn new(pool_size: usize, drivers: Vec<DriverPool>) -> Self {
        let all = drivers.into_iter().map(|pool| (pool.connections, Some(pool))).chain([(pool_size, None)]);
        Self(all.map(|(size, driver)| Arc::new(Lender { driver, limiter: TransactionLimiter::new(size) })).collect())
    }

    pub fn of(&self, driver: Option<DriverId>) -> Option<&Arc<Lender>> {
        let wanted = driver.map(|driver| driver.id);
        self.0.iter().find(|lender| lender.driver.as_ref().map(|pool| pool.driver.id) == wanted)
    }
}

pub(crate) struct TransactionLimiter {
    regular: Arc<Semaphore>,
    /// Steps that hold every regular permit may each be awaiting a further one that they have called.
    spare: Arc<Semaphore>,
    last_taken: Mutex<Instant>,
    /// How many of the pool's places are taken by connections that have been ended, less those that stand in for them.
    vacant: Arc<AtomicIsize>,
}

/// Counts one such place, or with -1 one such stand-in, until it is dropped.
pub(crate) struct DeadPlace(Arc<AtomicIsize>, isize);

impl Drop for DeadPlace {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Ordering::SeqCst);
    }
}

impl TransactionLimiter {
    pub fn new(pool_size: usize) -> Self {
        let regular = Arc::new(Semaphore::new((pool_size * 3 / 4).max(1)));
        let spare = Arc::new(Semaphore::new(usize::from(pool_size > 2)));
        Self { regular, spare, last_taken: Instant::now().into(), vacant: Arc::default() }
    }

    /// A step keeps its place in the pool until it is polled, though its connection is ended.
    pub fn dead_place(&self) -> DeadPlace {
        self.vacant.fetch_add(1, Ordering::SeqCst);
        DeadPlace(self.vacant.clone(), 1)
    }

    /// Waits for the right to open a connection in place of such a one.
    pub async fn stand_in(&self) -> DeadPlace {
        while self.vacant.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |n| (n > 0).then(|| n - 1)).is_err() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        DeadPlace(self.vacant.clone(), -1)
    }

    pub async fn take(&self) -> OwnedSemaphorePermit {
        let mut regular = std::pin::pin!(self.regular.clone().acquire_owned());
        let permit = loop {
            if let Ok(permit) = tokio::time::timeout(STALL, &mut regular).await {
                break permit.expect("it is never closed");
            }
            if self.last_taken.lock().elapsed() >= STALL
                && let Ok(permit) = self.spare.clone().try_acquire_owned()
            {
                tracing::warn!("transactional steps have held all of their share of the pool for {STALL:?}");
                break permit;
            }
        };
        *self.last_taken.lock() = Instant::now();
        permit
    }
}
