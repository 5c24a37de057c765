use std::time::{Duration, Instant, SystemTime};

use durable::{Result, step, workflow};
use futures_util::FutureExt;
use tokio::select;

const SECOND: Duration = Duration::from_secs(1);

#[step]
async fn fetch() {}

#[workflow]
async fn tasks_and_timers() -> Result<()> {
    tokio::spawn(fetch());
    tokio::task::spawn_blocking(|| ());
    std::thread::spawn(|| ());
    tokio::time::sleep(SECOND).await;
    std::thread::sleep(SECOND);
    tokio::time::timeout(SECOND, fetch()).await?;
    tokio::time::interval(SECOND);
    Ok(())
}

#[workflow]
async fn values() -> Result<()> {
    let _ = (SystemTime::now(), Instant::now(), jiff::Timestamp::now());
    let _ = None.unwrap_or_else(uuid::Uuid::new_v4);
    let _ = fastrand::u8(..);
    Ok(())
}

#[workflow]
async fn inside_macros() -> Result<()> {
    tokio::join!(fetch(), ::tokio::time::sleep(SECOND));
    println!("{}", format!("{}", uuid::Uuid::now_v7()));
    Ok(())
}

#[workflow]
async fn an_excuse_covers_one_statement() -> Result<()> {
    #[allow_nondeterminism]
    let _excused = Instant::now();
    let _refused = Instant::now();
    Ok(())
}

#[workflow]
async fn races() -> Result<()> {
    tokio::select! {
        () = async { fetch().await } => {}
        () = fetch() => {}
    }
    let mut chain = Box::pin(async { fetch().await });
    select! {
        () = fetch() => {}
        () = &mut chain, if 1 <= 2 => {}
    }
    futures_util::select! {
        () = async { fetch().await }.fuse() => {}
    }
    Ok(())
}

fn main() {}
