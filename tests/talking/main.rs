//! Talking to a running workflow: topics, callbacks, progress and streams.

mod asking;
mod callbacks;
#[allow(dead_code, reason = "shared with the API's tests")]
#[path = "../admin/http.rs"]
mod http;
mod progress;
mod serving;
mod streams;
mod tools;
mod topics;

use std::time::Duration;

use durable::{Durable, WarningKind};
use support::Site;

const HOUR: Duration = Duration::from_secs(3600);

/// An executor whose waiting runs soon leave memory.
async fn eager(site: &Site) -> Durable {
    site.builder().suspend_after(Duration::from_millis(5)).launch().await.unwrap()
}

async fn warnings(engine: &Durable, id: &str) -> Vec<WarningKind> {
    engine.history(id).await.unwrap().warnings.iter().map(|warning| warning.kind).collect()
}
