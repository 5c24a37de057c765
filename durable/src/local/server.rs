//! Joins a folder's server, or starts it.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use super::account::Account;
use super::error::Context;
use super::folder::Folder;
use super::membership::Membership;
use super::{LocalError, Sources};

/// Long enough for a crash recovery, or for the last checkpoint of a server that is stopping.
const PATIENCE: Duration = Duration::from_secs(120);

/// Blocks until the server accepts connections.
pub(super) fn join_or_start(dir: &Path) -> Result<Membership, LocalError> {
    wait_to_join(dir).context(|| format!("cannot start the local Postgres in {dir:?}"))
}

fn wait_to_join(dir: &Path) -> io::Result<Membership> {
    let folder = Folder::enter(dir)?;
    let account = Account::for_data(&folder.data())?;
    let mut deadline = Instant::now() + PATIENCE;
    let (mut membership, mut started) = (None, false);
    while Instant::now() < deadline {
        if let Some(log) = folder.vacancy()? {
            if started {
                return Err(failure("the server stopped", &folder));
            }
            membership = Some(start(&folder, &account, &log)?);
            (started, deadline) = (true, Instant::now() + PATIENCE);
        } else if membership.is_none() {
            membership = folder.socket_dir().and_then(|socket_dir| Membership::join(socket_dir, &account));
        }
        if let Some(membership) =
            membership.take_if(|membership| folder.status(membership.socket_dir()).as_deref() == Some("ready"))
        {
            return Ok(membership);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Err(failure(&format!("the server was not ready within {PATIENCE:?}"), &folder))
}

fn start(folder: &Folder, account: &Account, log: &File) -> io::Result<Membership> {
    let bin = Sources::from_env().resolve(folder.major()).map_err(io::Error::other)?;
    let data = folder.data();
    log.set_len(0)?;
    if !data.exists() {
        initialize(folder, account, &bin, log)?;
    }
    account.give(&data)?;
    // A killed server of ours leaves its pid file, and Postgres would believe it if the id has been reused.
    if let Some(stale) = folder.socket_dir().filter(|socket_dir| folder.status(socket_dir).is_some()) {
        tracing::debug!(?stale, "the last local Postgres did not stop cleanly");
        fs::remove_file(data.join("postmaster.pid"))?;
    }

    let membership = Membership::first(account)?;
    let socket_dir = membership.socket_dir();
    folder.set_socket_dir(socket_dir)?;
    let mut command = account.shell(include_str!("supervise.sh"), &data)?;
    command.arg(socket_dir).arg(bin.join("postgres")).arg("-k").arg(socket_dir);
    command.args(["--listen_addresses=", "--port=5432", "--unix_socket_permissions=0700", "--max_connections=300"]);
    command.arg(format!("--hba_file={}/hba.conf", socket_dir.display()));
    command.arg(format!("--ident_file={}/ident.conf", socket_dir.display()));
    run(command, "the server", folder, log)?;
    tracing::info!(?data, url = membership.url(), "starting a local Postgres");
    Ok(membership)
}

/// Works under another name, so that an interrupted first start leaves nothing that looks like data.
fn initialize(folder: &Folder, account: &Account, bin: &Path, log: &File) -> io::Result<()> {
    let draft = folder.data().with_extension("new");
    if draft.exists() {
        fs::remove_dir_all(&draft)?;
    }
    DirBuilder::new().mode(0o700).create(&draft)?;
    account.give(&draft)?;
    let mut command = account.shell(r#"exec "$@""#, &draft)?;
    command.arg(bin.join("initdb")).args(["--username=postgres", "--auth=reject", "--encoding=UTF8", "--locale=C"]);
    run(command, &format!("initdb, as the user {},", account.name()), folder, log)?;
    fs::rename(draft, folder.data())
}

fn run(mut command: Command, what: &str, folder: &Folder, log: &File) -> io::Result<()> {
    let status = command.stdout(log.try_clone()?).stderr(log.try_clone()?).status()?;
    if status.success() { Ok(()) } else { Err(failure(&format!("{what} failed"), folder)) }
}

fn failure(what: &str, folder: &Folder) -> io::Error {
    io::Error::other(format!("{what}; server.log ends with:\n{}", folder.log_tail()))
}
