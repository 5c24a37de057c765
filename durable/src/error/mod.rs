//! The errors that users return, and the engine's own.

mod catch_all;
mod engine;
pub(crate) mod panic;
pub(crate) mod sqlstate;
mod trace;

pub use catch_all::{Error, Result};
pub use engine::{EngineError, ErrorKind};
