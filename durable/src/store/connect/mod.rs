//! From a connection string to a connection, the way libpq would make it.

mod cancel;
mod dial;
mod direct;
mod error;
#[cfg(all(test, feature = "local"))]
mod live_tests;
mod passfile;
mod password;
mod settings;
mod silence;
mod syntax;
mod target;
#[cfg(test)]
mod tests;
mod tls;
mod verify;

pub(crate) use cancel::cancel;
pub(crate) use direct::is_direct;
pub(crate) use error::ConnectError;
pub(crate) use password::PasswordProvider;
pub(crate) use target::Target;
