//! Configuring an engine, bringing it up and taking it down.

mod builder;
mod connections;
mod drivers;
mod launch;
mod policy;
mod settings;
mod shutdown;

pub use builder::Builder;
pub use policy::Recovery;
pub(crate) use settings::Settings;
