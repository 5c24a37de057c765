//! Rations the pool among transactional steps.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// How long no step may have got a turn before the spare one is used.
const STALL: Duration = Duration::from_secs(2);

pub(crate) struct Turns {
    regular: Arc<Semaphore>,
    /// A workflow can leave steps unpolled that hold every regular turn, while it awaits one more.
    spare: Arc<Semaphore>,
    last_taken: Mutex<Instant>,
}

impl Turns {
    pub fn new(pool_size: usize) -> Self {
        let regular = Arc::new(Semaphore::new((pool_size * 3 / 4).max(1)));
        Self { regular, spare: Arc::new(Semaphore::new(usize::from(pool_size > 2))), last_taken: Instant::now().into() }
    }

    pub async fn take(&self) -> OwnedSemaphorePermit {
        let mut regular = std::pin::pin!(self.regular.clone().acquire_owned());
        let turn = loop {
            if let Ok(turn) = tokio::time::timeout(STALL, &mut regular).await {
                break turn.expect("it is never closed");
            }
            if self.last_taken.lock().elapsed() >= STALL
                && let Ok(turn) = self.spare.clone().try_acquire_owned()
            {
                tracing::warn!(
                    "transactional steps have held their share of the pool for {STALL:?}; are they being polled?"
                );
                break turn;
            }
        };
        *self.last_taken.lock() = Instant::now();
        turn
    }
}
