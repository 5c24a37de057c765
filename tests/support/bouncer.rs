//! PgBouncer in transaction mode.

use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use crate::cluster::{Cluster, PASSWORD, url_at};
use crate::daemon::{Daemon, free_port, scratch};

/// A PgBouncer on a loopback port, in front of a [`Cluster`]. Dropping it stops it.
pub struct Bouncer {
    _server: Daemon,
    _dir: TempDir,
    url: String,
}

impl Bouncer {
    /// Starts the installed `pgbouncer` and waits until it listens.
    pub async fn start(cluster: &Cluster) -> Self {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let program = std::env::split_paths(&path)
            .chain([PathBuf::from("/usr/sbin")])
            .map(|folder| folder.join("pgbouncer"))
            .find(|program| program.exists())
            .expect("pgbouncer is not installed; run `sudo apt-get install pgbouncer` or `brew install pgbouncer`");
        let dir = scratch();
        let (users, config) = (dir.path().join("users"), dir.path().join("pgbouncer.ini"));
        fs::write(&users, format!("\"postgres\" \"{PASSWORD}\"\n")).unwrap();

        let mut log = String::new();
        // Another test may take the port between our look and the bind.
        for _ in 0..3 {
            let port = free_port();
            // Round robin moves a client to another backend at every chance, which shows up reliance on a session.
            let settings = format!(
                "[databases]\n* = host=127.0.0.1 port={}\n\
                 [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
                 auth_type = plain\nauth_file = {}\npool_mode = transaction\nserver_round_robin = 1\n\
                 default_pool_size = 8\nmin_pool_size = 3\nmax_client_conn = 500\nserver_login_retry = 1\n",
                cluster.port(),
                users.display(),
            );
            fs::write(&config, settings).unwrap();
            let args = [config.to_str().unwrap()];
            match Daemon::start(&program, &args, &dir.path().join("log"), "process up", "KILL").await {
                Ok(server) => return Self { _server: server, _dir: dir, url: url_at(port) },
                Err(text) => log = text,
            }
        }
        panic!("PgBouncer did not start:\n{log}");
    }

    /// The superuser's URL through the pooler. It has no query string, and so does not say `pgbouncer=true`.
    pub fn url(&self) -> &str {
        &self.url
    }
}
