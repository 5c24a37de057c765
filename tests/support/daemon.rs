//! A server process that cannot outlive its test.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::unistd::{Uid, User};
use tempfile::TempDir;

/// Passes on the signal named on its input, or the one in `$1` when the test's process is gone.
const GUARD: &str = r#"
fallback=$1; shift
exec 3<&0
"$@" 3<&- &
server=$!
(read -r signal <&3; while kill "-${signal:-$fallback}" "$server"; do sleep 1; done) >/dev/null 2>&1 &
watcher=$!
wait "$server"
kill "$watcher"
"#;

pub(crate) struct Daemon(Child);

impl Daemon {
    /// Runs `program` until its log says `ready`, or returns the log if it exits first. Dropping sends `last_signal`.
    pub(crate) async fn start(
        program: &Path,
        args: &[&str],
        log: &Path,
        ready: &str,
        last_signal: &str,
    ) -> Result<Self, String> {
        let output = File::create(log).unwrap();
        let mut command = unprivileged("/bin/sh");
        command.args(["-c", GUARD, "guard", last_signal]).arg(program).args(args);
        command.stdin(Stdio::piped()).stdout(output.try_clone().unwrap()).stderr(output).process_group(0);
        let mut daemon = Self(command.spawn().unwrap());
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            let exited = daemon.0.try_wait().unwrap().is_some();
            let text = String::from_utf8_lossy(&fs::read(log).unwrap()).into_owned();
            if exited || Instant::now() > deadline {
                return Err(text);
            }
            if text.contains(ready) {
                return Ok(daemon);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    pub(crate) async fn stop(mut self, signal: &str) {
        if let Some(mut input) = self.0.stdin.take() {
            let _ = writeln!(input, "{signal}");
        }
        while self.0.try_wait().unwrap().is_none() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // Waiting closes the guard's input first.
        let _ = self.0.wait();
    }
}

/// Postgres and PgBouncer both refuse to run as root.
fn stand_in() -> Option<User> {
    let find = |name| User::from_name(name).unwrap();
    Uid::effective().is_root().then(|| find("postgres").or_else(|| find("nobody")).expect("an unprivileged user"))
}

/// A command that runs as the servers' user.
pub(crate) fn unprivileged(program: impl Into<PathBuf>) -> Command {
    let mut command = Command::new(program.into());
    command.current_dir("/").env("LC_ALL", "C");
    if let Some(user) = stand_in() {
        command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    }
    command
}

/// A temporary folder that belongs to the servers' user.
pub(crate) fn scratch() -> TempDir {
    let dir = tempfile::Builder::new().prefix("durable-test-").tempdir().unwrap();
    if let Some(user) = stand_in() {
        std::os::unix::fs::chown(dir.path(), Some(user.uid.as_raw()), Some(user.gid.as_raw())).unwrap();
    }
    dir
}

/// Runs `command` to a successful end.
pub(crate) async fn run(command: Command) {
    let description = format!("{command:?}");
    let output = tokio::process::Command::from(command).output().await.expect(&description);
    assert!(output.status.success(), "{description}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Below the range that outgoing connections draw from, so that none takes the port while its server restarts.
pub(crate) fn free_port() -> u16 {
    std::iter::repeat_with(|| 10_000 + (uuid::Uuid::new_v4().as_u128() % 22_000) as u16)
        .take(100)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .expect("a free loopback port")
}
