//! The code of the runs in the dump. Like the dump, it stays as it is.

use std::collections::BTreeMap;
use std::time::Duration;

use durable::{branch, step, workflow};
use support::{act, probe};

/// JSON cannot hold its keys.
pub type Grid = BTreeMap<(u8, u8), String>;

pub fn grid() -> Grid {
    Grid::from([((1, 2), "é\0".to_owned())])
}

#[step(codec = "bincode", version = 3, record_inputs)]
async fn bulk(size: u8) -> Vec<u8> {
    probe().hit("bulk");
    (0..size).collect()
}

#[step(max_attempts = 2, backoff = "1ms")]
async fn second_try() -> durable::Result<String> {
    probe().hit("second try");
    let context = durable::context();
    if context.attempt() == 1 { Err(durable::Error::msg("busy")) } else { Ok(context.idempotency_key()) }
}

#[workflow]
pub async fn child() -> durable::Result<u32> {
    act("child").await.map(|_| 7)
}

/// Records one of each kind of operation, and then does what `last` says.
#[workflow]
pub async fn everything(grid: Grid, last: String) -> durable::Result<(Grid, Vec<u8>, u32)> {
    assert!(durable::patched("v2").await && durable::random().await < 1.0);
    let (bytes, key) = tokio::join!(branch("bulk", async { bulk(3).await }), second_try());
    assert_eq!(key?.len(), 36);
    durable::sleep(Duration::from_millis(1)).await;
    assert!(durable::wait_until(Duration::from_secs(1), None, || async { true }).await);
    durable::append("log", "started").await;
    let mut number = child().start().await?.result().await?;
    match last.as_str() {
        "message" => number += durable::recv::<u32>("number", None).await.unwrap(),
        "event" => number += durable::wait_for_event::<u32>("number", "key", None).await.unwrap(),
        "undo" => {
            durable::compensate(act("undo"));
            return Err(durable::Error::msg("given up"));
        }
        effect => drop(act(effect).await?),
    }
    Ok((grid, bytes, number))
}

#[workflow(resumable = false)]
pub async fn fragile() -> durable::Result<String> {
    act("held").await
}

#[workflow(max_recovery_attempts = 0)]
pub async fn once() -> durable::Result<String> {
    act("held").await
}
