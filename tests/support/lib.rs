//! What the integration tests share.

pub mod bouncer;
mod building;
pub mod cluster;
mod daemon;
#[cfg(doctest)]
mod manual;
pub mod proxy;
pub mod standby;
pub mod worker;

pub use cluster::database_url;
mod logs;
mod probe;
mod site;
mod transitions;

pub use building::build_command;
pub use logs::Logs;
pub use probe::{Probe, act};
pub use site::{Doomed, PATIENCE, Site, probe, reaches, soon, until};
