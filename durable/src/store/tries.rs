//! The tries of one request, while rows that it needs are locked.
//!
//! However many requests wait for locks, they use two connections: one waits on the server, and the others take turns
//! at looking whether their locks have gone.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, SemaphorePermit};

use super::checkout::Checkout;
use super::db::PATIENCE;
use super::{Backoff, Db, StoreError, StoreResult};

/// How long a try waits for a lock: as a rule; on the reserve; while others are known to wait; and with the patient permit.
const ORDINARY: Duration = Duration::from_secs(1);
const ON_THE_RESERVE: Duration = Duration::from_millis(100);
const BRIEF: Duration = Duration::from_millis(25);
const PATIENT: Duration = Duration::from_secs(5);

const CONFLICTS: u32 = 8;

pub(super) struct WaitingRoom {
    waiting: AtomicUsize,
    patient_permit: Semaphore,
    brief_permit: Semaphore,
}

impl Default for WaitingRoom {
    fn default() -> Self {
        Self { waiting: 0.into(), patient_permit: Semaphore::new(1), brief_permit: Semaphore::new(1) }
    }
}

impl WaitingRoom {
    pub fn is_empty(&self) -> bool {
        self.waiting.load(Ordering::Relaxed) == 0
    }
}

pub(super) struct Tries<'a> {
    db: &'a Db,
    waiting_since: Option<Instant>,
    conflicts: u32,
    backoff: Backoff,
    permit: Option<SemaphorePermit<'a>>,
}

impl<'a> Tries<'a> {
    pub fn new(db: &'a Db) -> Self {
        Self { db, waiting_since: None, conflicts: 0, backoff: Backoff::default(), permit: None }
    }

    /// A connection for the next try, and how long that may wait for a lock.
    pub async fn next(&mut self) -> StoreResult<(Checkout, Duration)> {
        let room = &self.db.room;
        self.permit = None;
        if self.waiting_since.is_some() || self.conflicts > 0 {
            self.backoff.pause().await;
        }
        let limit = match self.waiting_since.map(|_| room.patient_permit.try_acquire()) {
            None => None,
            Some(Ok(permit)) => {
                self.permit = Some(permit);
                Some(PATIENT)
            }
            Some(Err(_)) => {
                self.permit = room.brief_permit.acquire().await.ok();
                Some(BRIEF)
            }
        };
        let connection = self.db.checkout().await?;
        let limit = limit.unwrap_or(if room.is_empty() { ORDINARY } else { BRIEF });
        let limit = if connection.is_the_reserve() { limit.min(ON_THE_RESERVE) } else { limit };
        Ok((connection, limit))
    }

    /// Whether to try again after `error`, which has rolled the try back.
    pub fn goes_on_after(&mut self, error: &StoreError) -> bool {
        if !error.is_lock_timeout() {
            self.conflicts += 1;
            return error.is_conflict() && self.conflicts <= CONFLICTS;
        }
        let since = self.waiting_since.get_or_insert_with(|| {
            self.db.room.waiting.fetch_add(1, Ordering::Relaxed);
            Instant::now()
        });
        since.elapsed() < PATIENCE
    }
}

impl Drop for Tries<'_> {
    fn drop(&mut self) {
        self.db.room.waiting.fetch_sub(usize::from(self.waiting_since.is_some()), Ordering::Relaxed);
    }
}
