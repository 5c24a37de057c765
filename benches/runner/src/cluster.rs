//! A throw-away Postgres on loopback TCP.

use anyhow::{Context, Result, ensure};
use std::{
    fs,
    net::TcpListener,
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::Command,
};
use tempfile::TempDir;

const SETTINGS: &str = "
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
max_connections = 300
shared_buffers = 1GB
max_wal_size = 8GB
fsync = on
synchronous_commit = on
shared_preload_libraries = 'pg_stat_statements'
";

/// Stops the server and removes its files when dropped.
pub struct Cluster {
    pub url: String,
    folder: TempDir,
    binaries: PathBuf,
    /// Postgres refuses to run as root.
    account: Option<(u32, u32)>,
}

impl Cluster {
    pub fn start(parent: &Path) -> Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("durable-bench-")
            .permissions(fs::Permissions::from_mode(0o700))
            .tempdir_in(parent)
            .context("cannot make the server's folder; choose another --data-dir")?;
        let path = folder.path().to_owned();
        let password: String = (0..32).map(|_| fastrand::alphanumeric()).collect();
        fs::write(path.join("password"), &password)?;
        let account = if fs::metadata(&path)?.uid() == 0 { Some((id("-u")?, id("-g")?)) } else { None };
        if let Some((user, group)) = account {
            chown(path.join("password"), Some(user), Some(group))?;
            chown(&path, Some(user), Some(group))?;
        }
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let url = format!("postgres://postgres:{password}@127.0.0.1:{port}/postgres");
        let cluster = Self { url, folder, binaries: binaries()?, account };

        // SCRAM's deliberate slowness would count against subjects with large pools.
        cluster.run("initdb", "-D data -U postgres -A md5 --pwfile password -E UTF8 --locale C --no-sync")?;
        let file = path.join("data/postgresql.conf");
        fs::write(&file, format!("{}{SETTINGS}port = {port}\n", fs::read_to_string(&file)?))?;
        cluster
            .run("pg_ctl", "-D data -l log -w start")
            .with_context(|| fs::read_to_string(path.join("log")).unwrap_or_default())?;
        Ok(cluster)
    }

    fn run(&self, program: &str, arguments: &str) -> Result<()> {
        let mut command = Command::new(self.binaries.join(program));
        command.args(arguments.split(' ')).current_dir(self.folder.path());
        if let Some((user, group)) = self.account {
            command.uid(user).gid(group);
        }
        let output = command.output().with_context(|| format!("cannot run {program}"))?;
        ensure!(output.status.success(), "{program} failed: {}", String::from_utf8_lossy(&output.stderr));
        Ok(())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if let Err(error) = self.run("pg_ctl", "-D data -m immediate -w stop") {
            eprintln!("cannot stop the server: {error:#}");
        }
    }
}

fn id(flag: &str) -> Result<u32> {
    let output = Command::new("id").args([flag, "postgres"]).output()?;
    let id = String::from_utf8_lossy(&output.stdout).trim().parse();
    id.context("there is no postgres account to run the server as; run as another user than root, or pass --url")
}

/// The first installation on `PATH`, or else Debian's newest.
fn binaries() -> Result<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut debian: Vec<_> = versions.map(|version| version.path().join("bin")).collect();
    debian.sort();
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default())
        .chain(debian.into_iter().rev())
        .find(|folder| folder.join("initdb").exists())
        .context("found no Postgres; put initdb on PATH, or pass --url")
}
