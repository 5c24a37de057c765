//! The operating-system user that the server runs as.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, lchown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::unistd::{Uid, User};

pub(super) struct Account {
    user: User,
    /// We are root, which Postgres refuses to run as, so `user` is someone else.
    borrowed: bool,
}

impl Account {
    pub(super) fn for_data(data: &Path) -> io::Result<Self> {
        let me = Uid::effective();
        if !me.is_root() {
            let missing = || io::Error::other(format!("Postgres needs an entry for user id {me} in /etc/passwd"));
            return Ok(Self { user: User::from_uid(me)?.ok_or_else(missing)?, borrowed: false });
        }
        // Staying with the data's owner lets one run under sudo leave the folder usable without it.
        let owner = fs::metadata(data).ok().map(|data| Uid::from_raw(data.uid())).filter(|owner| !owner.is_root());
        let user = owner
            .and_then(|owner| User::from_uid(owner).ok()?)
            .or_else(|| ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok()?))
            .ok_or_else(|| io::Error::other("Postgres does not run as root; create a user named postgres for it"))?;
        Ok(Self { user, borrowed: true })
    }

    pub(super) fn name(&self) -> &str {
        &self.user.name
    }

    pub(super) fn owns(&self, path: &Path) -> bool {
        fs::symlink_metadata(path).is_ok_and(|found| found.uid() == self.user.uid.as_raw())
    }

    /// Hands over `path` and all that is under it. The folder goes last, so its new owner cannot swap entries meanwhile.
    pub(super) fn give(&self, path: &Path) -> io::Result<()> {
        if !self.borrowed || self.owns(path) {
            return Ok(());
        }
        if fs::symlink_metadata(path)?.is_dir() {
            for entry in fs::read_dir(path)? {
                self.give(&entry?.path())?;
            }
        }
        lchown(path, Some(self.user.uid.as_raw()), Some(self.user.gid.as_raw()))
    }

    /// Runs a shell script as this user, with `PGDATA` leading to `data` and none of the caller's own `PG*` settings.
    pub(super) fn shell(&self, script: &str, data: &Path) -> io::Result<Command> {
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(format!("exec 5<&0 </dev/null\n{script}")).arg("durable-postgres");
        command.env_clear().env("PATH", "/usr/bin:/bin").env("LC_ALL", "C");
        for name in ["PATH", "LD_LIBRARY_PATH"] {
            if let Some(mut value) = std::env::var_os(name) {
                if name == "PATH" {
                    value.push(":/usr/bin:/bin");
                }
                command.env(name, value);
            }
        }
        // In a group of its own, Ctrl-C does not take the database from a program that is still shutting down.
        command.current_dir("/").process_group(0).stdin(File::open(data)?).env("PGDATA", data);
        if self.borrowed {
            command.uid(self.user.uid.as_raw()).gid(self.user.gid.as_raw());
            // The user may be barred from a parent such as /root. A descriptor opened by root leads past that.
            if cfg!(target_os = "linux") {
                command.env("PGDATA", "/proc/self/fd/5");
            }
        }
        Ok(command)
    }
}
