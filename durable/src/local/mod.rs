//! A private Postgres for development and tests.
//!
//! With this feature on and no `DATABASE_URL`, the engine starts one by itself. Use [`Postgres`] to choose the folder,
//! or to have the URL for your own tables.

#[cfg(not(unix))]
compile_error!("the `local` feature needs Linux, macOS or another Unix; turn it off and set DATABASE_URL");

mod account;
mod binaries;
mod download;
mod error;
mod folder;
mod membership;
mod server;

use std::path::{Path, PathBuf};
use std::sync::Arc;

#[doc(hidden)]
pub use binaries::{Sources, binaries};
pub use error::LocalError;

use error::Context;

/// A share in the Postgres server that keeps its data in one folder.
///
/// Any number of handles and processes may use a folder at once. The first starts the server, and it stops when the
/// last is dropped or killed; the data stays. It listens only on a Unix socket that other users cannot reach.
///
/// ```no_run
/// # async fn example() -> Result<(), durable::local::LocalError> {
/// let postgres = durable::local::Postgres::start(".durable/postgres").await?;
/// println!("psql {}", postgres.url());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
#[must_use = "the server stops when its last handle is dropped"]
pub struct Postgres {
    url: String,
    _membership: Arc<membership::Membership>,
}

impl Postgres {
    /// Joins the server of `dir`, first creating the folder and starting the server if need be.
    ///
    /// The programs come from the folder in `DURABLE_PG_BIN`, or else from an installed Postgres, or else are
    /// downloaded once. The handle does not depend on the runtime that made it.
    pub async fn start(dir: impl AsRef<Path>) -> Result<Postgres, LocalError> {
        let dir = dir.as_ref().to_owned();
        let membership = tokio::task::spawn_blocking(move || server::join_or_start(&dir))
            .await
            .context(|| "cannot start the local Postgres".to_owned())??;
        Ok(Self { url: membership.url(), _membership: Arc::new(membership) })
    }

    /// The connection string, for the superuser. It holds for as long as this handle lives.
    pub fn url(&self) -> &str {
        &self.url
    }
}

/// Where the engine keeps its server when it is given no URL.
pub(crate) fn default_dir() -> PathBuf {
    variable("DURABLE_LOCAL_DIR")
        .unwrap_or_else(|| std::env::current_dir().unwrap_or_default().join(".durable/postgres"))
}

/// A path from the environment, where empty means unset.
fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}
