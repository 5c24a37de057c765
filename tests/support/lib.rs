//! What the integration tests share.

pub mod bouncer;
pub mod cluster;
mod daemon;
pub mod proxy;

pub use cluster::database_url;
