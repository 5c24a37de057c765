//! Schedules, retention and telemetry.

mod attributes;
mod retention;
mod schedules;
mod ticks;

use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
