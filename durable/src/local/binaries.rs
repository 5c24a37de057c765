//! Finds the Postgres programs.

use std::cmp::Reverse;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::unistd::Uid;

use super::{LocalError, download, variable};

/// Where packages put their versions: a folder, how an entry's name starts, and the way on to the programs.
const PACKAGES: &[(&str, &str, &str)] = &[
    ("/usr/lib/postgresql", "", "bin"),
    ("/usr", "pgsql-", "bin"),
    ("/usr/libexec", "postgresql", ""),
    ("/opt/homebrew/opt", "postgresql", "bin"),
    ("/usr/local/opt", "postgresql", "bin"),
    ("/home/linuxbrew/.linuxbrew/opt", "postgresql", "bin"),
    ("/Applications/Postgres.app/Contents/Versions", "", "bin"),
];

const INSTALL: &str = "`sudo apt-get install postgresql` (Debian, Ubuntu), `sudo dnf install postgresql-server` \
    (Fedora) or `brew install postgresql@17` (macOS)";

/// The folder of `postgres` and `initdb` that a new local server would use. Blocks, and may download.
pub fn binaries() -> Result<PathBuf, LocalError> {
    Sources::from_env().resolve(None)
}

/// Where to look for the programs, in order.
#[derive(Debug)]
pub struct Sources {
    /// The only folder to try, if set.
    pub chosen: Option<PathBuf>,
    /// Folders that may hold an installed Postgres.
    pub installed: Vec<PathBuf>,
    /// Where downloads are kept.
    pub cache: PathBuf,
    /// Where they come from.
    pub releases: String,
}

impl Sources {
    pub(super) fn from_env() -> Self {
        let mut installed: Vec<_> = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
        installed.retain(|folder| folder.is_absolute());
        for (parent, prefix, bin) in PACKAGES {
            installed.extend(newest_first(Path::new(parent), prefix, bin));
        }
        // Root's server runs as another user, who cannot read root's home.
        let cache = match Uid::effective().is_root() {
            true => PathBuf::from("/var/cache"),
            false => {
                variable("XDG_CACHE_HOME").unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".cache"))
            }
        };
        Self {
            chosen: variable("DURABLE_PG_BIN"),
            installed,
            cache: cache.join("durable-pg"),
            releases: std::env::var("DURABLE_PG_RELEASES").unwrap_or_else(|_| download::RELEASES.to_owned()),
        }
    }

    /// The first folder with working programs, of the major version `wanted` if there is data already.
    pub fn resolve(&self, wanted: Option<u32>) -> Result<PathBuf, LocalError> {
        if let Some(chosen) = &self.chosen {
            return match (inspect(chosen), wanted) {
                (Ok((_, major)), Some(wanted)) if major != wanted => Err(LocalError(format!(
                    "the data is from Postgres {wanted}, but DURABLE_PG_BIN holds Postgres {major}; \
                     change it, or delete the folder to start afresh"
                ))),
                (Ok((bin, _)), _) => Ok(bin),
                (Err(cause), _) => Err(LocalError(format!("DURABLE_PG_BIN is {chosen:?}, but {cause}"))),
            };
        }
        let cached = newest_first(&self.cache, "postgresql-", "bin");
        let mut found = self.installed.iter().chain(&cached).filter_map(|folder| inspect(folder).ok());
        if let Some((bin, _)) = found.find(|(_, major)| wanted.is_none_or(|wanted| wanted == *major)) {
            return Ok(bin);
        }
        if let Some(wanted) = wanted.filter(|&wanted| wanted != download::MAJOR) {
            return Err(LocalError(format!(
                "the data is from Postgres {wanted}, which is not installed; install that version, \
                 or delete the folder to start afresh"
            )));
        }
        match download::fetch(&self.releases, &self.cache).and_then(|bin| inspect(&bin)) {
            Ok((bin, _)) => Ok(bin),
            Err(cause) => Err(LocalError(format!(
                "Postgres is not installed, and fetching it failed: {cause}. Install it with {INSTALL}, \
                 or set DATABASE_URL"
            ))),
        }
    }
}

fn newest_first(parent: &Path, prefix: &str, bin: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(parent).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.retain(|name| name.starts_with(prefix));
    names.sort_by_key(|name| Reverse(first_number(name)));
    names.iter().map(|name| parent.join(name).join(bin)).collect()
}

/// The real folder of the programs, past any links, and their major version.
fn inspect(folder: &Path) -> Result<(PathBuf, u32), String> {
    let postgres = folder.join("postgres").canonicalize().map_err(|_| "there is no `postgres` program in it")?;
    let bin =
        postgres.parent().filter(|bin| bin.join("initdb").exists()).ok_or("there is no `initdb` program in it")?;
    let output = Command::new(&postgres).arg("--version").output();
    let output = output.map_err(|error| format!("{postgres:?} does not run: {error}"))?;
    match first_number(&String::from_utf8_lossy(&output.stdout)) {
        Some(major) => Ok((bin.to_owned(), major)),
        None => Err(format!("{postgres:?} does not run: {}", String::from_utf8_lossy(&output.stderr).trim())),
    }
}

fn first_number(text: &str) -> Option<u32> {
    text.split(|c: char| !c.is_ascii_digit()).find_map(|digits| digits.parse().ok())
}
