//! The database's time, without asking for it.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use crate::model::time::{between, from_micros};

pub(crate) struct Clock {
    base: Instant,
    /// The database's time at `base`, in microseconds since 1970.
    at_base: AtomicI64,
}

fn since_1970(time: SystemTime) -> i64 {
    between(UNIX_EPOCH, time).as_micros() as i64
}

impl Default for Clock {
    fn default() -> Self {
        Self { base: Instant::now(), at_base: since_1970(SystemTime::now()).into() }
    }
}

impl Clock {
    pub fn now(&self) -> SystemTime {
        UNIX_EPOCH + from_micros(self.at_base.load(Ordering::Relaxed) + self.base.elapsed().as_micros() as i64)
    }

    /// The database said `reading` at some moment since `asked`. The clock moves only as far as that proves it wrong,
    /// so a slow answer does not shake it.
    pub fn correct(&self, asked: Instant, reading: SystemTime) {
        let if_read_at = |moment: Instant| since_1970(reading) - (moment - self.base).as_micros() as i64;
        let known = self.at_base.load(Ordering::Relaxed);
        self.at_base.store(known.clamp(if_read_at(Instant::now()), if_read_at(asked)), Ordering::Relaxed);
    }
}
