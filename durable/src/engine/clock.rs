//! The database's time, without asking for it.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::model::time::{between, from_micros};

pub(crate) struct Clock {
    base: Instant,
    /// The database's time at `base`, in microseconds since 1970.
    at_base: AtomicI64,
    /// How far a test has moved it, if one has.
    #[cfg(feature = "testing")]
    skipped: tokio::sync::watch::Sender<Option<Duration>>,
}

fn since_1970(time: SystemTime) -> i64 {
    between(UNIX_EPOCH, time).as_micros() as i64
}

impl Default for Clock {
    fn default() -> Self {
        Self {
            base: Instant::now(),
            at_base: since_1970(SystemTime::now()).into(),
            #[cfg(feature = "testing")]
            skipped: Default::default(),
        }
    }
}

impl Clock {
    pub fn now(&self) -> SystemTime {
        let since_1970 = from_micros(self.at_base.load(Ordering::Relaxed) + self.base.elapsed().as_micros() as i64);
        #[cfg(feature = "testing")]
        let since_1970 = since_1970 + self.skipped();
        UNIX_EPOCH + since_1970
    }

    #[cfg(not(feature = "testing"))]
    pub fn sleep(&self, span: Duration) -> tokio::time::Sleep {
        tokio::time::sleep(span)
    }

    /// The database said `reading` at some moment since `asked`. The clock moves only as far as that proves it wrong,
    /// so a slow answer does not shake it. Returns by how many microseconds it has moved.
    pub fn correct(&self, asked: Instant, reading: SystemTime) -> i64 {
        // A reading from just before or after a skip would undo it or double it.
        #[cfg(feature = "testing")]
        if self.skipped.borrow().is_some() {
            return 0;
        }
        let if_read_at = |moment: Instant| since_1970(reading) - (moment - self.base).as_micros() as i64;
        let known = self.at_base.load(Ordering::Relaxed);
        let corrected = known.clamp(if_read_at(Instant::now()), if_read_at(asked));
        self.at_base.store(corrected, Ordering::Relaxed);
        corrected - known
    }
}

#[cfg(feature = "testing")]
impl Clock {
    pub fn skipped(&self) -> Duration {
        self.skipped.borrow().unwrap_or_default()
    }

    pub fn set_skipped(&self, total: Duration) {
        self.skipped.send_replace(Some(total));
    }

    /// Time that is skipped counts as slept.
    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + use<> {
        let (began, before, mut skips) = (Instant::now(), self.skipped(), self.skipped.subscribe());
        async move {
            loop {
                let skipped = skips.borrow_and_update().unwrap_or_default().saturating_sub(before);
                tokio::select! {
                    () = tokio::time::sleep(span.saturating_sub(began.elapsed() + skipped)) => return,
                    Ok(()) = skips.changed() => {}
                }
            }
        }
    }
}
