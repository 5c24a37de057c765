use std::sync::{Arc, Mutex};
use std::time::Duration;

use durable::{Result, compensate, context, recv, state, step, workflow};

/// Stands in for a payment provider, which takes each idempotency key once.
#[derive(Clone, Default)]
pub struct Payments(Arc<Mutex<Vec<(String, i64)>>>);

impl Payments {
    fn book(&self, key: String, cents: i64) {
        let mut ledger = self.0.lock().unwrap();
        if ledger.iter().all(|(booked, _)| *booked != key) {
            println!("booked {cents}");
            ledger.push((key, cents));
        }
    }

    #[cfg(test)]
    pub fn amounts(&self) -> Vec<i64> {
        self.0.lock().unwrap().iter().map(|(_, cents)| *cents).collect()
    }
}

#[step(max_attempts = 5, backoff = "1s", timeout = "30s")]
async fn charge(cents: u32) -> Result<()> {
    state::<Payments>().book(context().idempotency_key(), i64::from(cents));
    Ok(())
}

#[step(max_attempts = 10, backoff = "1m")]
async fn refund(cents: u32) -> Result<()> {
    state::<Payments>().book(context().idempotency_key(), -i64::from(cents));
    Ok(())
}

pub const DAY: Duration = Duration::from_secs(86_400);

#[workflow]
pub async fn order(cents: u32) -> Result<String> {
    charge(cents).await?;
    compensate(refund(cents));
    match recv::<String>("shipped", 7 * DAY).await {
        Some(tracking) => Ok(tracking),
        None => Err(durable::Error::msg("it was not shipped within a week")),
    }
}
