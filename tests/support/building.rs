//! For tests that run cargo.

use std::ffi::OsStr;
use std::process::Command;

/// A command without the variables that cargo has set for this test. Some build scripts watch those, so their crates would
/// be built again, under the feet of whoever else uses the target folder.
pub fn build_command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            command.env_remove(name);
        }
    }
    command
}
