//! The processor time of this process for 500 runs that fail, to compare with and without `RUST_LIB_BACKTRACE=0`.

use durable::{Durable, Result, step, workflow};
use futures_util::{StreamExt, stream};
use nix::time::{ClockId, clock_gettime};

const RUNS: u32 = 500;

#[step]
async fn reserve(order: u32) -> Result<u32> {
    Ok(order)
}

#[step]
async fn charge(order: u32) -> Result<()> {
    Err(std::io::Error::other(format!("the gateway is down for order {order}")))?
}

#[workflow]
async fn checkout(order: u32) -> Result<()> {
    charge(reserve(order).await?).await
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let server = durable::local::Postgres::start(folder.path().join("postgres")).await?;
    let engine = Durable::builder().database_url(server.url()).launch().await?;
    let spent = || clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).map(std::time::Duration::from);
    // The first batch also reads the program's symbols.
    for batch in ["first", "next"] {
        let before = spent()?;
        let runs = stream::iter(0..RUNS).map(|order| checkout(order).on(&engine).into_future());
        let failed = runs.buffer_unordered(50).filter(|ended| std::future::ready(ended.is_err())).count().await;
        println!("{batch} {failed} failing runs: {:.0?}", spent()? - before);
    }
    Ok(())
}
