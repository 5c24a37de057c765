//! One run's trouble is its own.

mod clocks;
mod connections;
mod failover;
mod families;
mod held_back;
mod memory;
mod together;
mod together_failover;
mod together_locks;
mod together_restarts;
mod transactions;

use std::time::Duration;

use durable::{Durable, workflow};
use support::{act, soon};

const HOUR: Duration = Duration::from_secs(3600);

#[workflow]
async fn listener(messages: usize) -> durable::Result<Vec<String>> {
    let mut heard = Vec::new();
    for _ in 0..messages {
        heard.extend(durable::recv::<String>("word", None).await);
    }
    Ok(heard)
}

/// One step for each of `effects`.
#[workflow]
async fn acts(effects: Vec<String>) -> durable::Result<Vec<String>> {
    for effect in &effects {
        act(effect).await?;
    }
    Ok(effects)
}

fn doing(effects: &str) -> durable::Call<Vec<String>> {
    acts(effects.split_whitespace().map(str::to_owned).collect())
}

#[workflow]
async fn stranger() -> durable::Result<()> {
    let child = listener(1).start().await?;
    durable::sleep(Duration::from_millis(300)).await;
    durable::send(child.id(), "word", &act("stranger").await?).await;
    assert_eq!(child.result().await?, ["stranger"]);
    Ok(())
}

/// Dispatch, timers, checkpoints, mail and `health` all work.
async fn strangers_go_on(engine: &Durable) {
    soon(stranger().queue("strangers").on(engine)).await.unwrap();
    soon(engine.health()).await.unwrap();
}
