//! Postgres servers for tests: one that all share, and private ones to break.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use durable::local::Postgres;
use tempfile::TempDir;
use tokio::sync::{Mutex, OnceCell};
use tokio_postgres::{Client, NoTls};

use crate::daemon::{Daemon, free_port, run, scratch, unprivileged};

/// The password of the user `postgres` on every [`Cluster`].
pub const PASSWORD: &str = "cluster-secret";

/// The server that all tests and test processes of this checkout share. It runs until the last of them exits.
pub async fn database_url() -> String {
    static SERVER: OnceCell<Postgres> = OnceCell::const_new();
    let server = SERVER.get_or_init(|| async {
        Postgres::start(lasting_folder("suite")).await.unwrap_or_else(|error| panic!("{error}"))
    });
    server.await.url().to_owned()
}

/// A folder that is the same for all test processes of this checkout, this user and this Postgres.
fn lasting_folder(name: &str) -> PathBuf {
    let mut key = DefaultHasher::new();
    (env!("CARGO_MANIFEST_DIR"), durable::local::binaries().ok(), nix::unistd::geteuid()).hash(&mut key);
    std::env::temp_dir().join(format!("durable-{name}-{:016x}", key.finish()))
}

/// A new data folder to copy, which takes a tenth of the time that `initdb` does.
async fn template(bin: &Path) -> &'static Path {
    static TEMPLATE: OnceCell<PathBuf> = OnceCell::const_new();
    let make = async || {
        let folder = lasting_folder("template");
        if !folder.join("data/PG_VERSION").exists() {
            let (dir, mut initdb) = (scratch(), unprivileged("/bin/sh"));
            initdb.current_dir(dir.path()).args(["-c", r#"echo "$0" >password && exec "$@""#, PASSWORD]);
            initdb.arg(bin.join("initdb")).args(["-D", "data", "-U", "postgres", "--pwfile=password"]);
            initdb.args(["--auth=scram-sha-256", "--no-sync", "--encoding=UTF8", "--locale=C"]);
            run(initdb).await;
            // Another process may have been quicker.
            let _ = fs::rename(dir.path(), &folder);
        }
        folder.join("data")
    };
    TEMPLATE.get_or_init(make).await
}

/// A plain connection to `url`.
pub async fn connect(url: &str) -> Client {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await.expect("a connection");
    tokio::spawn(connection);
    client
}

/// The superuser's URL for a cluster, or for something in front of one, on a loopback port.
pub(crate) fn url_at(port: u16) -> String {
    format!("postgres://postgres:{PASSWORD}@127.0.0.1:{port}/postgres")
}

/// Makes `ca`, an unrelated `other-ca`, a `server` certificate for the name `localhost` only, and a `client`
/// certificate for the user `postgres`. The other certificates are the server's key in other guises, and
/// `revoked.crl` revokes `server`.
const CERTIFICATES: &str = r#"
set -e
umask 077
key() { openssl ecparam -name prime256v1 -genkey -noout -out "$1.key"; }
self_signed() { openssl req -x509 -days 2 -key "$2.key" -subj "/CN=$3" -out "$1.crt"; }
signed() {
    printf '%s\n' "$4" >extensions
    openssl req -new -key "$2.key" -subj "/CN=$3" |
        openssl x509 -req -days 2 -CA ca.crt -CAkey ca.key -CAcreateserial ${4:+-extfile extensions} -out "$1.crt"
}
for name in ca other-ca server client; do key $name; done
self_signed ca ca "Test CA"
self_signed other-ca other-ca "Other CA"
self_signed namesake-ca other-ca "Test CA"
self_signed self-signed server localhost
signed server server "Test server" subjectAltName=DNS:localhost
signed common-name server localhost basicConstraints=CA:FALSE
signed misnamed server localhost subjectAltName=DNS:elsewhere.invalid
signed version-1 server localhost ""
signed client client postgres ""
printf '[ca]\ndefault_ca=it\n[it]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\ndefault_crl_days=2\n' >ca.cnf
touch index
echo 01 >number
authority() { openssl ca -config ca.cnf -cert ca.crt -keyfile ca.key "$@"; }
authority -gencrl -out empty.crl
authority -revoke server.crt
authority -gencrl -out revoked.crl
"#;

/// How to set up a [`Cluster`].
#[derive(Default)]
#[must_use]
pub struct Options {
    tls: bool,
    settings: Vec<String>,
    hba: Option<String>,
}

impl Options {
    /// Turns TLS on. [`Cluster::file`] finds `ca.crt`, `other-ca.crt`, `client.crt` and `client.key`.
    pub fn tls(mut self) -> Self {
        self.tls = true;
        self.setting("ssl", "on")
            .setting("ssl_ca_file", "../ca.crt")
            .setting("ssl_key_file", "../server.key")
            .certificate("server")
    }

    /// Serves `common-name`, `misnamed`, `self-signed` or `version-1` instead of the ordinary certificate.
    pub fn certificate(self, name: &str) -> Self {
        self.setting("ssl_cert_file", &format!("../{name}.crt"))
    }

    /// Sets a server parameter.
    pub fn setting(mut self, name: &str, value: &str) -> Self {
        self.settings.push(format!("{name} = '{}'\n", value.replace('\'', "''")));
        self
    }

    /// Replaces `pg_hba.conf`. By default every role logs in with its password.
    pub fn hba(mut self, rules: &str) -> Self {
        self.hba = Some(rules.to_owned());
        self
    }

    /// Creates the cluster and waits until it accepts connections.
    pub async fn start(self) -> Cluster {
        let bin = tokio::task::spawn_blocking(durable::local::binaries).await.unwrap().unwrap();
        let dir = scratch();
        let data = dir.path().join("data");
        let mut copy = unprivileged("cp");
        copy.arg("-Rp").arg(template(&bin).await).arg(&data);
        run(copy).await;
        if self.tls {
            let mut openssl = unprivileged("/bin/sh");
            openssl.current_dir(dir.path()).args(["-c", CERTIFICATES]);
            run(openssl).await;
        }
        // Not SCRAM by default: an unoptimized client takes long over its hashing.
        let hba = self.hba.as_deref().unwrap_or("host all,replication all 127.0.0.1/32 password");
        fs::write(data.join("pg_hba.conf"), hba).unwrap();
        let base = "listen_addresses = '127.0.0.1'\nunix_socket_directories = ''\nmax_connections = 200\n";
        fs::write(data.join("postgresql.auto.conf"), format!("{base}{}", self.settings.concat())).unwrap();
        Cluster::launch(dir, bin).await
    }
}

impl Cluster {
    pub(crate) async fn launch(dir: TempDir, bin: PathBuf) -> Self {
        let mut cluster = Cluster { server: Mutex::new(None), dir, bin, port: 0, url: String::new() };
        let mut log = String::new();
        // Another test may take the port between our look and the server's bind.
        for _ in 0..3 {
            cluster.port = free_port();
            cluster.url = url_at(cluster.port);
            match cluster.spawn().await {
                Ok(server) => {
                    *cluster.server.get_mut() = Some(server);
                    return cluster;
                }
                Err(text) => log = text,
            }
        }
        panic!("Postgres did not start:\n{log}");
    }
}

/// A private, throw-away Postgres on a loopback port. Dropping it stops the server and deletes the data.
pub struct Cluster {
    server: Mutex<Option<Daemon>>,
    dir: TempDir,
    pub(crate) bin: PathBuf,
    port: u16,
    url: String,
}

impl Cluster {
    /// A cluster with default settings and no TLS.
    pub async fn start() -> Self {
        Self::options().start().await
    }

    /// For a cluster with TLS or other settings.
    pub fn options() -> Options {
        Options::default()
    }

    /// The superuser's URL, which has no query string.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// The port on 127.0.0.1, which stays the same across restarts.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The path of a certificate, a key or `server.log`.
    pub fn file(&self, name: &str) -> String {
        self.dir.path().join(name).display().to_string()
    }

    /// Ends all sessions and shuts down cleanly.
    pub async fn stop(&self) {
        self.signal("INT").await;
    }

    /// Stops without a checkpoint, so that the next start goes through crash recovery.
    pub async fn crash(&self) {
        self.signal("QUIT").await;
    }

    /// Starts a stopped cluster and waits until it accepts connections.
    pub async fn start_again(&self) {
        let mut server = self.server.lock().await;
        if server.is_none() {
            *server = Some(self.spawn().await.unwrap_or_else(|log| panic!("Postgres did not start again:\n{log}")));
        }
    }

    /// Starts a stopped cluster where its former clients do not find it.
    pub async fn on_another_port(self) -> Self {
        Self::launch(self.dir, self.bin).await
    }

    /// [`stop`](Self::stop), then [`start_again`](Self::start_again).
    pub async fn restart(&self) {
        self.stop().await;
        self.start_again().await;
    }

    /// [`crash`](Self::crash), then [`start_again`](Self::start_again).
    pub async fn crash_restart(&self) {
        self.crash().await;
        self.start_again().await;
    }

    async fn signal(&self, signal: &str) {
        let mut server = self.server.lock().await;
        if let Some(server) = server.take() {
            server.stop(signal).await;
        }
    }

    async fn spawn(&self) -> Result<Daemon, String> {
        let args = ["-D", &self.file("data"), "-p", &self.port.to_string()];
        let log = self.dir.path().join("server.log");
        Daemon::start(&self.bin.join("postgres"), &args, &log, "database system is ready to accept", "QUIT").await
    }
}
