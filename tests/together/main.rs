//! Users' programs that combine topics, callbacks, progress and streams with the rest of the engine.

mod accounts;
mod approvals;
mod askers;
mod imports;
mod outages;

use std::time::Duration;

use durable::{Durable, Status};
use support::Site;

const HOUR: Duration = Duration::from_secs(3600);

/// Awaits `future`, and fails the test instead of hanging.
#[track_caller]
fn soon<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> {
    let (place, future) = (std::panic::Location::caller(), future.into_future());
    async move { tokio::time::timeout(support::PATIENCE, future).await.unwrap_or_else(|_| panic!("hangs at {place}")) }
}

/// Waits for the run to end or pause, and requires success.
async fn succeeds<T: serde::de::DeserializeOwned + Send + 'static>(engine: &Durable, id: &str) -> T {
    let rests = async || engine.status(id).await.is_ok_and(|it| it.is_finished() || it == Status::Paused);
    let _ = tokio::time::timeout(support::PATIENCE, support::until("it rests", rests)).await;
    let run = engine.summary(id).await.unwrap();
    assert_eq!(run.status, Status::Success, "{run:?}");
    engine.handle::<T>(id).result().await.unwrap()
}

/// An executor whose waiting runs soon leave memory.
async fn eager(site: &Site) -> Durable {
    site.builder().suspend_after(Duration::from_millis(5)).launch().await.unwrap()
}
