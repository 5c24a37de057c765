//! The runs in this executor's memory.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::engine::run::Run;
use crate::model::{Epoch, Fence, RunKey};

/// With more runs than this in memory, one that only waits for mail does not linger.
const CROWD: usize = 256;

/// Room for one run, taken before the run is claimed or created.
pub(in crate::engine) struct Reservation {
    _room: OwnedSemaphorePermit,
    arrival: Option<Arrival>,
    queue: Option<(String, ByQueue)>,
    pub taken_at: Instant,
}

type ByQueue = Arc<Mutex<HashMap<String, u32>>>;

impl Drop for Reservation {
    fn drop(&mut self) {
        let Some((queue, by_queue)) = self.queue.take() else { return };
        let mut by_queue = by_queue.lock();
        match by_queue.get_mut(&queue) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(by_queue.remove(&queue)),
        }
    }
}

/// Held from before a claim or a start is sent until its runs are here or have been let go.
pub(in crate::engine) type Arrival = TaskTrackerToken;

pub(in crate::engine) struct Residents {
    reservations: Arc<Semaphore>,
    capacity: u32,
    runs: Mutex<foldhash::HashMap<RunKey, Arc<Run>>>,
    by_queue: ByQueue,
    arrivals: Mutex<TaskTracker>,
    /// The runs dropped on purpose in the middle of a step, which are still this executor's to release.
    interrupted: Mutex<HashSet<(RunKey, Epoch)>>,
}

impl Residents {
    pub fn new(capacity: u32) -> Self {
        let capacity = capacity.min(1 << 28);
        Self {
            reservations: Arc::new(Semaphore::new(capacity as usize)),
            capacity,
            runs: Mutex::default(),
            by_queue: Arc::default(),
            arrivals: Mutex::default(),
            interrupted: Mutex::default(),
        }
    }

    pub fn reserve(&self) -> Option<Reservation> {
        Some(Reservation {
            _room: self.reservations.clone().try_acquire_owned().ok()?,
            arrival: Some(self.arrival()),
            queue: None,
            taken_at: Instant::now(),
        })
    }

    /// Counts `reservation` among those of `queue`, from before its run has been loaded.
    pub fn assign(&self, reservation: &mut Reservation, queue: &str) {
        if !queue.is_empty() {
            *self.by_queue.lock().entry(queue.to_owned()).or_default() += 1;
            reservation.queue = Some((queue.to_owned(), self.by_queue.clone()));
        }
    }

    pub fn arrival(&self) -> Arrival {
        self.arrivals.lock().token()
    }

    /// Waits for the runs that are on their way in now, but not for later ones.
    pub async fn all_arrived(&self) {
        let earlier = std::mem::take(&mut *self.arrivals.lock());
        earlier.close();
        earlier.wait().await;
    }

    /// Whether memory is better spent on runs at work than on those that may soon be woken.
    pub fn is_crowded(&self) -> bool {
        self.vacancies() == 0 || self.occupied() > CROWD
    }

    pub fn vacancies(&self) -> usize {
        self.reservations.available_permits()
    }

    /// How many runs are here or on their way.
    pub fn occupied(&self) -> usize {
        self.capacity as usize - self.vacancies()
    }

    /// Waits until no run is here or on its way.
    pub async fn all_gone(&self) {
        drop(self.reservations.acquire_many(self.capacity).await);
    }

    pub fn admit(&self, run: &Arc<Run>, reservation: &mut Reservation) {
        let mut runs = self.runs.lock();
        // The same run can come back before its earlier self has noticed that it is gone.
        let loser = match runs.get(&run.facts.fence.key) {
            Some(other) if other.facts.fence.epoch > run.facts.fence.epoch => Some(run.clone()),
            _ => runs.insert(run.facts.fence.key, run.clone()),
        };
        drop(runs);
        reservation.arrival = None;
        loser.inspect(|loser| loser.evict());
    }

    pub fn dismiss(&self, run: &Arc<Run>) {
        let mut runs = self.runs.lock();
        if runs.get(&run.facts.fence.key).is_some_and(|known| Arc::ptr_eq(known, run)) {
            runs.remove(&run.facts.fence.key);
        }
    }

    pub fn get(&self, key: RunKey) -> Option<Arc<Run>> {
        self.runs.lock().get(&key).cloned()
    }

    pub fn has(&self, key: RunKey, id: &str) -> bool {
        self.runs.lock().get(&key).is_some_and(|run| run.facts.id == id)
    }

    pub fn holds(&self, fence: Fence) -> bool {
        self.get(fence.key).is_some_and(|run| run.facts.fence == fence)
    }

    pub fn all(&self) -> Vec<Arc<Run>> {
        self.runs.lock().values().cloned().collect()
    }

    pub fn by_queue(&self) -> HashMap<String, u32> {
        self.by_queue.lock().clone()
    }

    /// Has every run look at the gate again.
    pub fn notify_all(&self) {
        self.all().iter().for_each(|run| run.replay.notifier.notify());
    }

    /// Drops the runs that are in the middle of a step, once the lease has run out. Those that only wait to commit
    /// stay: the fence decides about their results. Returns how many were dropped.
    pub fn stop_steps(&self) -> usize {
        let mut runs = self.all();
        runs.retain(|run| run.replay.journal().working > 0);
        runs.iter().for_each(|run| self.interrupt(run));
        runs.len()
    }

    pub fn interrupt(&self, run: &Run) {
        self.interrupted.lock().insert((run.facts.fence.key, run.facts.fence.epoch));
        run.evict();
    }

    pub fn any_interrupted(&self) -> bool {
        !self.interrupted.lock().is_empty()
    }

    pub fn interrupted(&self) -> HashSet<(RunKey, Epoch)> {
        self.interrupted.lock().clone()
    }

    pub fn forget_interrupted(&self, settled: &HashSet<(RunKey, Epoch)>) {
        self.interrupted.lock().retain(|run| !settled.contains(run));
    }
}
