//! Bounds the bytes that are on their way from the database into runs and histories.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::engine::Core;
use crate::store::{StoreResult, journals};

/// Bytes are counted in these, so that any budget fits a semaphore.
const UNIT: usize = 1024;

/// The budget has three shares, so that small loads never wait behind large ones.
pub(crate) struct Memory {
    small: Share,
    large: Share,
    /// For contents that are read with an inbox, in case they are wanted.
    mail: Share,
}

struct Share {
    free: Arc<Semaphore>,
    units: usize,
}

/// Bytes of the budget, until it is dropped.
#[derive(Default)]
pub(crate) struct Allowance(Option<OwnedSemaphorePermit>);

impl Share {
    fn new(bytes: usize) -> Self {
        let units = (bytes / UNIT).clamp(1, 1 << 28);
        Self { free: Arc::new(Semaphore::new(units)), units }
    }

    /// What is larger than the share takes all of it.
    fn units_for(&self, bytes: usize) -> u32 {
        bytes.div_ceil(UNIT).min(self.units) as u32
    }
}

impl Memory {
    pub fn new(budget: usize) -> Self {
        Self { small: Share::new(budget / 4), large: Share::new(budget / 8 * 5), mail: Share::new(budget / 8) }
    }

    /// The most that each of `runs` may weigh to be loaded together with the others.
    pub fn most_for_each_of(&self, runs: usize) -> usize {
        (self.small.units / 2 / runs.max(1)).min(self.small.units / 32) * UNIT
    }

    /// The most that one page of a history may weigh, unless it has only one item.
    #[cfg(feature = "admin")]
    pub fn most_for_a_page(&self) -> usize {
        self.small.units * UNIT
    }

    pub async fn take(&self, bytes: usize) -> Allowance {
        if bytes <= self.most_for_each_of(1) {
            self.take_for_a_batch(bytes).await
        } else {
            take(&self.large, bytes).await
        }
    }

    pub async fn take_for_a_batch(&self, bytes: usize) -> Allowance {
        take(&self.small, bytes).await
    }

    /// `bytes`, or nothing if they are not free now.
    pub fn spare_for_mail(&self, bytes: usize) -> Allowance {
        Allowance(self.mail.free.clone().try_acquire_many_owned(self.mail.units_for(bytes)).ok())
    }
}

impl Core {
    /// Room for a request to read all of the run `id`, which it has up to three times over while it works on it.
    pub async fn room_to_read(&self, id: &str) -> StoreResult<Allowance> {
        Ok(self.memory.take(3 * journals::weigh(&self.db, id).await?).await)
    }
}

async fn take(share: &Share, bytes: usize) -> Allowance {
    Allowance(share.free.clone().acquire_many_owned(share.units_for(bytes)).await.ok())
}

impl Allowance {
    pub fn bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |units| units.num_permits() * UNIT)
    }

    /// Takes `bytes` out of it, or all that is left.
    pub fn split(&mut self, bytes: usize) -> Self {
        Self(self.0.as_mut().and_then(|units| units.split(bytes.div_ceil(UNIT).min(units.num_permits()))))
    }
}
