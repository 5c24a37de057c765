//! Launching, executing runs, and the loops that keep a fleet going.

mod builder;
mod clock;
mod connections;
mod core;
mod dispatch;
mod hints;
mod launch;
mod lease;
pub(crate) mod memory;
mod policy;
mod quarantine;
pub(crate) mod recovery;
mod residents;
pub(crate) mod retention;
pub(crate) mod retry;
#[cfg(feature = "testing")]
pub(crate) mod rig;
pub(crate) mod run;
mod schedules;
mod settings;
mod shutdown;
mod start;
pub(crate) mod telemetry;
mod timers;
pub(crate) mod turns;
mod watch;

pub use builder::Builder;
pub(crate) use core::Core;
pub use core::Durable;
pub use policy::Recovery;
pub(crate) use settings::Settings;
pub(crate) use start::{check_new_run, check_same_workflow};
pub use telemetry::{Observer, RunEvent, StepEvent};
pub(crate) use watch::Until;
