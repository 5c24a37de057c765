//! What a server's folder holds.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::Uid;

/// Only our own entries, in case the folder is shared with files that git should see.
const IGNORED: &str = "/.gitignore\n/data/\n/data.new/\n/server.log\n/socket-dir\n/start.lock\n";

/// Held by one starter at a time, in all processes.
pub(super) struct Folder {
    path: PathBuf,
    turn: File,
}

impl Folder {
    /// Creates the folder if need be, and waits for our turn in it.
    pub(super) fn enter(path: &Path) -> io::Result<Self> {
        let path = std::path::absolute(path)?;
        if let Some(parent) = path.parent() {
            fs::create_dir_all(parent)?;
        }
        DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        let (me, owner) = (Uid::effective(), fs::metadata(&path)?.uid());
        if !me.is_root() && owner != me.as_raw() {
            return Err(io::Error::other("the folder belongs to another user; choose one of your own"));
        }
        let turn = open_private(&path.join("start.lock"))?;
        turn.lock()?;
        if let Ok(mut ignore) = File::create_new(path.join(".gitignore")) {
            ignore.write_all(IGNORED.as_bytes())?;
        }
        Ok(Self { path, turn })
    }

    pub(super) fn data(&self) -> PathBuf {
        self.path.join("data")
    }

    /// The major version that wrote the data, if there is any.
    pub(super) fn major(&self) -> Option<u32> {
        fs::read_to_string(self.data().join("PG_VERSION")).ok()?.trim().parse().ok()
    }

    /// The log, locked, unless a server is running.
    ///
    /// Every process of a server has the log as its output and so shares the lock. It comes free when the last of them
    /// has ended, however that came about, and cannot go stale as a recorded process id can.
    pub(super) fn vacancy(&self) -> io::Result<Option<File>> {
        let log = open_private(&self.path.join("server.log"))?;
        match log.try_lock() {
            Ok(()) => Ok(Some(log)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub(super) fn log_tail(&self) -> String {
        let log = fs::read(self.path.join("server.log")).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<_> = log.lines().filter(|line| !line.is_empty()).collect();
        lines[lines.len().saturating_sub(8)..].join("\n")
    }

    /// Where the latest server has or had its socket.
    pub(super) fn socket_dir(&self) -> Option<PathBuf> {
        fs::read_to_string(self.path.join("socket-dir")).ok().map(PathBuf::from)
    }

    pub(super) fn set_socket_dir(&self, dir: &Path) -> io::Result<()> {
        let mut record = open_private(&self.path.join("socket-dir"))?;
        record.set_len(0)?;
        record.write_all(dir.as_os_str().as_bytes())
    }

    /// The status that the server with its socket in `socket_dir` gives in its pid file.
    pub(super) fn status(&self, socket_dir: &Path) -> Option<String> {
        let text = fs::read_to_string(self.data().join("postmaster.pid")).ok()?;
        let lines: Vec<_> = text.lines().collect();
        (Path::new(lines.get(4)?) == socket_dir).then(|| lines.get(7).unwrap_or(&"").trim().to_owned())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread has just forked holds a copy.
        let _ = self.turn.unlock();
    }
}

fn open_private(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).mode(0o600).custom_flags(nix::libc::O_NOFOLLOW).open(path)
}
