//! Never a wrong result: each call keeps its own result and its own key, and misuse is never silent.

mod arguments;
mod decoding;
mod keys;
mod ledger;
mod loops;
mod messages;
mod misuse;
mod repair;
mod retry;
mod timeouts;
mod undos;

use std::time::Duration;

use durable::{Durable, Status};
use support::{soon, until};

const HOUR: Duration = Duration::from_secs(3600);

/// Waits until the run `id` has ended or is paused.
async fn settled(engine: &Durable, id: &str) -> Status {
    soon(engine.handle::<()>(id).settled()).await.unwrap()
}

/// Waits until the run `id` has ended, is paused or is suspended.
async fn at_rest(engine: &Durable, id: &str) -> Status {
    let mut status = Status::Pending;
    until(&format!("{id} is at rest"), async || {
        status = engine.status(id).await.unwrap();
        status.is_finished() || matches!(status, Status::Paused | Status::Suspended)
    })
    .await;
    status
}

/// Checks that the run `id` settles with `status`, and shows all of its summary if not.
async fn settles_as(engine: &Durable, id: &str, status: Status) {
    let found = settled(engine, id).await;
    assert_eq!(found, status, "{:#?}", engine.summary(id).await.unwrap());
}

/// Checks that the run `id` pauses, for a reason that names `step`.
async fn pauses_at(engine: &Durable, id: &str, step: &str) {
    settles_as(engine, id, Status::Paused).await;
    let reason = engine.summary(id).await.unwrap().pause_reason.unwrap();
    assert!(reason.contains(step), "{reason}");
}
