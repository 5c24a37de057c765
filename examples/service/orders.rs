//! What happens to an order.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use durable::{step, workflow};
use sqlx::PgConnection;

pub const TABLES: &str = "
    create table if not exists orders (id bigint primary key, cents bigint not null, state text not null);
    create table if not exists payments (order_id bigint not null, receipt text not null)";

#[derive(Debug, thiserror::Error, durable::StoredError)]
pub enum OrderError {
    #[error("declined: {reason}")]
    Declined { reason: String },
    #[error("the gateway is busy")]
    Busy { seconds: u64 },
    #[error(transparent)]
    Db(#[from] sqlx::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    #[durable(other)]
    Other(durable::Error),
}

/// A stand-in that writes down every charge, and turns each first attempt away.
pub struct Gateway {
    pub charges: PathBuf,
}

impl Gateway {
    fn charge(&self, cents: i64, key: &str) -> Result<String, OrderError> {
        if !(1..=100_000).contains(&cents) {
            return Err(OrderError::Declined { reason: "the amount is out of range".into() });
        }
        if durable::context().attempt() == 1 {
            return Err(OrderError::Busy { seconds: 1 });
        }
        writeln!(std::fs::File::options().create(true).append(true).open(&self.charges)?, "{cents} {key}")?;
        Ok(format!("receipt {key}"))
    }
}

#[workflow]
pub async fn fulfil(order: i64, cents: i64) -> Result<(), OrderError> {
    match charge(cents).await {
        Ok(receipt) => settle(order, Some(&receipt)).await,
        Err(OrderError::Declined { .. }) => settle(order, None).await,
        Err(error) => Err(error),
    }
}

fn is_passing(error: &OrderError) -> bool {
    !matches!(error, OrderError::Declined { .. })
}

fn wait(error: &OrderError) -> Option<Duration> {
    if let OrderError::Busy { seconds } = error { Some(Duration::from_secs(*seconds)) } else { None }
}

#[step(max_attempts = 5, retry_if = is_passing, retry_after = wait)]
async fn charge(cents: i64) -> Result<String, OrderError> {
    durable::state::<Gateway>().charge(cents, &durable::context().idempotency_key())
}

/// Nothing in the tables would refuse a second payment: the checkpoint commits with the first.
#[step(transaction)]
async fn settle(tx: &mut PgConnection, order: i64, receipt: Option<&str>) -> Result<(), OrderError> {
    if let Some(receipt) = receipt {
        sqlx::query("insert into payments values ($1, $2)").bind(order).bind(receipt).execute(&mut *tx).await?;
    }
    let state = if receipt.is_some() { "paid" } else { "declined" };
    sqlx::query("update orders set state = $2 where id = $1").bind(order).bind(state).execute(tx).await?;
    Ok(())
}
