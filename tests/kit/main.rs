//! The test kit, used as an application's tests would use it.

mod crashes;
mod histories;
mod isolation;
mod time;

use std::time::Duration;

use durable::testing::TestEngine;
use durable::{Builder, Durable};
use support::Probe;

const HOUR: Duration = Duration::from_secs(3600);

async fn builder(probe: &Probe) -> Builder {
    Durable::builder().database_url(support::database_url().await).state(probe.clone())
}

async fn engine() -> (TestEngine, Probe) {
    let probe = Probe::default();
    (TestEngine::with(builder(&probe).await).await, probe)
}
