//! Rations the pool among transactional steps.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// How long no step may have got a permit before the spare one is used.
const STALL: Duration = Duration::from_secs(2);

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
