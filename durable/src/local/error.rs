//! Why there is no local server.

use std::fmt::Display;

/// The local Postgres could not be found, set up or started. The message says why, and what to do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct LocalError(pub(super) String);

pub(super) trait Context<T> {
    /// Puts what was being done in front of the cause.
    fn context(self, doing: impl FnOnce() -> String) -> Result<T, LocalError>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, doing: impl FnOnce() -> String) -> Result<T, LocalError> {
        self.map_err(|cause| LocalError(format!("{}: {cause}", doing())))
    }
}
