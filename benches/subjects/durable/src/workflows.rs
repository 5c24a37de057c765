//! The workload as a user of durable would write it.

use bench_workload::{
    payload::{self, Record},
    probe::{self, Stopwatch},
    protocol::Codec,
};
use durable::{Result, Topic, Transaction, step, tokio_postgres::types::Type, workflow};
use futures_util::future::{join_all, try_join_all};
use std::time::Duration;

pub const TOPIC: &str = "wake";
pub const INCREMENT: Topic<u64, u64> = Topic::new("increment");

#[step]
async fn increment(index: u32, value: u64) -> Result<u64> {
    Ok(probe::increment(index, value).await)
}

#[step]
async fn produce(bytes: usize) -> Result<Vec<Record>> {
    Ok(payload::produce(bytes))
}

#[step(codec = "bincode")]
async fn produce_binary(bytes: usize) -> Result<Vec<Record>> {
    Ok(payload::produce(bytes))
}

#[workflow]
pub async fn chain(from: u64, steps: u32) -> Result<u64> {
    probe::begin();
    let mut value = from;
    for index in 0..steps {
        let watch = Stopwatch::start();
        value = increment(index, value).await?;
        watch.stop();
    }
    Ok(probe::end(from, steps, value))
}

#[workflow]
pub async fn carry(from: u64, bytes: usize, codec: Codec) -> Result<u64> {
    probe::begin();
    let mut value = from;
    for _ in 0..payload::STEPS {
        let watch = Stopwatch::start();
        let records = match codec {
            Codec::Json => produce(bytes).await?,
            Codec::Bincode => produce_binary(bytes).await?,
        };
        watch.stop();
        value += payload::intact(&records, bytes);
    }
    Ok(probe::end(from, payload::STEPS, value))
}

const BOOK: &str = "insert into ledger values ($1)";

#[step(transaction)]
async fn book(tx: &Transaction<'_>, index: u32, value: u64) -> Result<u64> {
    tx.execute_typed(BOOK, &[(&(value as i64), Type::INT8)]).await?;
    Ok(probe::increment(index, value).await)
}

#[step(transaction)]
async fn book_on_sqlx(tx: &mut sqlx::PgConnection, index: u32, value: u64) -> Result<u64> {
    sqlx::query(BOOK).bind(value as i64).execute(tx).await?;
    Ok(probe::increment(index, value).await)
}

#[workflow]
pub async fn books(from: u64, steps: u32, on_sqlx: bool) -> Result<u64> {
    probe::begin();
    let mut value = from;
    for index in 0..steps {
        value = if on_sqlx { book_on_sqlx(index, value).await? } else { book(index, value).await? };
    }
    Ok(probe::end(from, steps, value))
}

/// How many of a fan-out's results are in their own place.
fn in_place(results: Vec<u64>) -> u64 {
    (1..).zip(results).filter(|(expected, result)| expected == result).count() as u64
}

#[workflow]
pub async fn fan_steps(from: u64, width: u32) -> Result<u64> {
    probe::begin();
    let results = try_join_all((0..width).map(|index| increment(index, index.into()))).await?;
    Ok(probe::end(from, width, from + in_place(results)))
}

#[workflow]
pub async fn fan_children(from: u64, width: u32) -> Result<u64> {
    probe::begin();
    let results = join_all((0..width).map(|index| chain(index.into(), 1).into_future())).await;
    let results = results.into_iter().collect::<std::result::Result<_, _>>()?;
    Ok(probe::end(from, width, from + in_place(results)))
}

#[workflow]
pub async fn waiter(from: u64) -> Result<u64> {
    probe::begin();
    let message: Option<u64> = durable::recv(TOPIC, Duration::from_secs(24 * 60 * 60)).await;
    let value = increment(0, message.unwrap_or_else(|| probe::fail("a day passed with no message"))).await?;
    Ok(probe::end(from, 1, value))
}

#[workflow]
pub async fn echo() -> Result<()> {
    while let Some(request) = INCREMENT.next(None).await {
        let next = request.message + 1;
        request.reply(next).await;
    }
    Ok(())
}
