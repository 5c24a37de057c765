//! An order survives `kill -9`: `cargo run --example checkout`
//!
//! The shop runs in a child process, which is killed once it has charged the card. A new process then finishes the
//! order, and the card is charged once. It needs no setup: the database is a private Postgres in a temporary folder.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, ensure};
use durable::{Durable, step, workflow};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, BufReader};

#[derive(Serialize, Deserialize)]
struct Order {
    item: String,
    cents: u64,
}

/// Ordinary control flow. After a crash it runs again from the top, and the steps that have finished return their
/// recorded results without running.
#[workflow]
async fn checkout(order: Order) -> durable::Result<String> {
    reserve(&order).await;
    let receipt = charge(&order).await?;
    let parcel = ship(&order).await;
    Ok(format!("{receipt}, {parcel}"))
}

#[step]
async fn reserve(order: &Order) {
    println!("reserved one {}", order.item);
}

/// A crash between the charge and its checkpoint would run this again, so a real payment provider gets the
/// idempotency key, which stays the same. This one is a file, and counts every call.
#[step(max_attempts = 3, backoff = "1s")]
async fn charge(order: &Order) -> durable::Result<String> {
    let key = durable::context().idempotency_key();
    let mut statement = std::fs::File::options().create(true).append(true).open("card-statement")?;
    writeln!(statement, "{key} {}", order.cents)?;
    println!("charged ${}.{:02}", order.cents / 100, order.cents % 100);
    Ok(format!("receipt {}", &key[..8]))
}

#[step]
async fn ship(order: &Order) -> String {
    println!("packing...");
    tokio::time::sleep(Duration::from_secs(1)).await;
    println!("shipped one {}", order.item);
    "parcel 1".to_owned()
}

/// The application. Both processes run exactly this: the id starts the order the first time, and finds it the second.
async fn shop() -> anyhow::Result<()> {
    let engine = Durable::builder().launch().await?;
    let order = Order { item: "teapot".into(), cents: 4200 };
    println!("order-17 is done: {}", checkout(order).id("order-17").await?);
    engine.shutdown().await;
    Ok(())
}

// The rest stages the crash.

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    if std::env::args().nth(1).as_deref() == Some("shop") {
        return shop().await;
    }
    println!("Starting a private Postgres.");
    let folder = tempfile::tempdir()?;
    let postgres = durable::local::Postgres::start(folder.path().join("postgres")).await?;
    let mut shop = tokio::process::Command::new(std::env::current_exe()?);
    shop.arg("shop").env("DATABASE_URL", postgres.url()).current_dir(folder.path());
    shop.stdout(Stdio::piped()).kill_on_drop(true);

    println!("\nThe shop takes an order.");
    let mut first = shop.spawn()?;
    ensure!(relay(&mut first, "packing...").await?, "the shop ended before it could be killed");
    first.kill().await?;
    println!("\nkill -9! The card is charged, and nothing is shipped.");

    println!("\nThe shop starts again, and carries on from its last checkpoint.");
    let mut second = shop.spawn()?;
    ensure!(relay(&mut second, "order-17 is done").await? && second.wait().await?.success(), "the shop failed");

    let charges = std::fs::read_to_string(folder.path().join("card-statement"))?.lines().count();
    ensure!(charges == 1, "the card was charged {charges} times");
    println!("\nTwo processes, one order, {charges} charge.");
    Ok(())
}

/// Shows what `process` prints, up to a line that starts with `last`. Returns whether there was one.
async fn relay(process: &mut tokio::process::Child, last: &str) -> anyhow::Result<bool> {
    let pid = process.id().context("the shop has ended")?;
    let mut lines = BufReader::new(process.stdout.as_mut().context("the shop has no output")?).lines();
    while let Some(line) = lines.next_line().await? {
        println!("  [pid {pid}] {line}");
        if line.starts_with(last) {
            return Ok(true);
        }
    }
    Ok(false)
}
