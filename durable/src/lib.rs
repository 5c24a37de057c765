//! Durable execution on Postgres.

mod codec;
#[cfg(feature = "local")]
pub mod local;
mod store;
