//! Counts a server's users in a way that SIGKILL cannot upset.
//!
//! Each user holds a named pipe open. The kernel closes it however the process ends, and when none is left,
//! `supervise.sh` reads the end of the file and stops the server.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::sys::stat::Mode;

use super::account::Account;

/// Keeps a server running.
#[derive(Debug)]
pub(super) struct Membership {
    socket_dir: PathBuf,
    _pipe: File,
}

impl Membership {
    /// Makes the socket folder for a new server, and becomes its first member.
    pub(super) fn first(account: &Account) -> io::Result<Self> {
        // Not beside the data nor in TMPDIR: a socket's path has about 100 bytes, and the server must reach it.
        let dir = tempfile::Builder::new()
            .prefix("durable-pg-")
            .rand_bytes(12)
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in("/tmp")?;
        nix::unistd::mkfifo(&dir.path().join("users"), Mode::S_IRUSR | Mode::S_IWUSR)?;
        File::create(dir.path().join("open"))?;
        // The folder's mode keeps other users out, and these rules would if it did not.
        fs::write(dir.path().join("hba.conf"), "local all postgres peer map=owner\nlocal all all scram-sha-256\n")?;
        fs::write(
            dir.path().join("ident.conf"),
            format!("owner root postgres\nowner \"{}\" postgres\n", account.name()),
        )?;
        let pipe = open_pipe(dir.path())?;
        account.give(dir.path())?;
        Ok(Self { socket_dir: dir.keep(), _pipe: pipe })
    }

    /// Joins a running server, unless it is about to stop.
    pub(super) fn join(socket_dir: PathBuf, account: &Account) -> Option<Self> {
        if !account.owns(&socket_dir) {
            return None;
        }
        // The order matters. The supervisor removes the sign before its last look at the pipe, so if the sign is
        // still there now, that look will find us; the line we write tells it to put the sign back.
        let mut pipe = open_pipe(&socket_dir).ok()?;
        pipe.write_all(b"\n").ok()?;
        socket_dir.join("open").exists().then_some(Self { socket_dir, _pipe: pipe })
    }

    pub(super) fn socket_dir(&self) -> &Path {
        &self.socket_dir
    }

    pub(super) fn url(&self) -> String {
        let dir = self.socket_dir.to_string_lossy();
        format!("postgresql://postgres@{}:5432/postgres", dir.replace('/', "%2F"))
    }
}

fn open_pipe(socket_dir: &Path) -> io::Result<File> {
    // With `read`, opening does not wait for the supervisor.
    File::options().read(true).write(true).custom_flags(nix::libc::O_NOFOLLOW).open(socket_dir.join("users"))
}
