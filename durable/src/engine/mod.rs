//! The engine, in groups around the [`Core`] that their tasks share.
//!
//! | Module | Job |
//! |---|---|
//! | `setup` | the builder and its settings, launch and shutdown |
//! | `run` | starting and executing one run |
//! | `fleet` | who executes what: the lease, recovery, dispatch, timers, shares of limits and hints |
//! | `upkeep` | schedules and retention |
//! | `capacity` | how many runs, bytes and transactions this executor takes on |
//! | `watch`, `replies` | callers who await runs, and replies |
//! | `telemetry` | spans, metrics and observers |
//! | `hooks`, `harness` | the test kit's one seam, and what plugs into it |

mod capacity;
mod clock;
mod core;
mod fleet;
#[cfg(feature = "testing")]
pub(crate) mod harness;
mod hooks;
mod replies;
pub(crate) mod run;
mod setup;
pub(crate) mod telemetry;
mod upkeep;
mod watch;

pub(crate) use core::Core;
pub use core::Durable;
pub(crate) use fleet::{Share, recover_on_demand};
pub(crate) use run::start::{check_new_run, check_same_workflow};
pub(crate) use setup::Settings;
pub use setup::{Builder, Recovery};
pub use telemetry::{Observer, RunEvent, StepEvent};
pub(crate) use upkeep::prune;
pub(crate) use watch::Until;
