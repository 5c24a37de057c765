//! The database's time, without asking for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use futures_util::future::Either;

use super::hooks::Hooks;
use crate::model::time::{between, from_micros};

pub(crate) struct Clock {
    base: Instant,
    /// The database's time at `base`, in microseconds since 1970.
    at_base: AtomicI64,
    pub(super) hooks: Option<Arc<dyn Hooks>>,
}

fn since_1970(time: SystemTime) -> i64 {
    between(UNIX_EPOCH, time).as_micros() as i64
}

impl Default for Clock {
    fn default() -> Self {
        Self { base: Instant::now(), at_base: since_1970(SystemTime::now()).into(), hooks: None }
    }
}

impl Clock {
    pub fn now(&self) -> SystemTime {
        let since_1970 = from_micros(self.at_base.load(Ordering::Relaxed) + self.base.elapsed().as_micros() as i64);
        UNIX_EPOCH + since_1970 + self.skipped().unwrap_or_default()
    }

    fn skipped(&self) -> Option<Duration> {
        self.hooks.as_ref()?.skipped()
    }

    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + use<> {
        match &self.hooks {
            None => Either::Left(tokio::time::sleep(span)),
            Some(hooks) => Either::Right(hooks.sleep(span)),
        }
    }

    /// The database said `reading` at some moment since `asked`. The clock moves only as far as that proves it wrong,
    /// so a slow answer does not shake it. Returns by how many microseconds it has moved.
    pub fn correct(&self, asked: Instant, reading: SystemTime) -> i64 {
        // A reading from just before or after a skip would undo it or double it.
        if self.skipped().is_some() {
            return 0;
        }
        let if_read_at = |moment: Instant| since_1970(reading) - (moment - self.base).as_micros() as i64;
        let known = self.at_base.load(Ordering::Relaxed);
        let corrected = known.clamp(if_read_at(Instant::now()), if_read_at(asked));
        self.at_base.store(corrected, Ordering::Relaxed);
        corrected - known
    }
}
