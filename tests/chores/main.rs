//! Schedules, retention and telemetry.

mod attributes;
mod measures;
mod observer;
mod retention;
mod schedules;
mod spans;
mod ticks;
mod traces;

use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
