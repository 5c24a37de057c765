//! The errors that users return, and those that callers get.

mod catch_all;
mod engine;
mod failure;
pub(crate) mod panic;
mod run;

pub use catch_all::{Error, Result};
pub use engine::{EngineError, ErrorKind};
pub(crate) use failure::Cause;
pub use failure::{FailedCompensation, Failure};
pub use run::RunError;
