//! An expense waits for a person. The engine that asked shuts down, and another finishes the job.
//!
//! `cargo run --example approval`

use std::time::Duration;

use durable::{Durable, Status, step, workflow};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
enum Decision {
    Approved,
    Rejected { reason: String },
}

#[step]
async fn ask_manager(euros: u32) {
    println!("  mail: please approve {euros} EUR (run {})", durable::context().workflow_id());
}

#[step(max_attempts = 5)]
async fn pay(euros: u32) -> durable::Result<String> {
    println!("  bank: paying {euros} EUR");
    Ok(format!("paid {euros} EUR"))
}

#[workflow]
async fn expense(euros: u32) -> durable::Result<String> {
    ask_manager(euros).await;
    match durable::recv("decision", Duration::from_secs(7 * 24 * 3600)).await {
        Some(Decision::Approved) => pay(euros).await,
        Some(Decision::Rejected { reason }) => Ok(format!("rejected: {reason}")),
        None => Ok("nobody answered in a week".into()),
    }
}

#[tokio::main]
async fn main() -> durable::Result<()> {
    let builder = || Durable::builder().schema("example_approval");

    let engine = builder().launch().await?;
    let id = expense(420).start().await?.id().to_owned();
    while engine.status(&id).await? != Status::Suspended {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    println!("The run is SUSPENDED: a row in Postgres, and nothing in memory. Shutting down.");
    engine.shutdown().await;

    println!("The manager's answer reaches a new engine.");
    let engine = builder().launch().await?;
    engine.send(&id, "decision", &Decision::Approved).await?;
    let outcome = engine.handle::<String>(&id).result().await?;
    println!("Outcome: {outcome}");
    engine.shutdown().await;
    assert_eq!(outcome, "paid 420 EUR");
    Ok(())
}
