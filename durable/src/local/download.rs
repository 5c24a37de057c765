//! Fetches Postgres for a machine that has none.

use std::error::Error;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha2::{Digest, Sha256};

/// The builds that the `postgresql_embedded` crate uses.
pub(super) const RELEASES: &str = "https://github.com/theseus-rs/postgresql-binaries/releases/download";
pub(super) const MAJOR: u32 = 17;
const MINOR: u32 = 12;
const MAX_BYTES: u64 = 256 << 20;

/// Returns the folder of the programs, which appears in `cache` whole or not at all.
pub(super) fn fetch(releases: &str, cache: &Path) -> Result<PathBuf, String> {
    let version = format!("{MAJOR}.{MINOR}.0");
    let name = format!("postgresql-{version}-{}-{}", std::env::consts::ARCH, platform()?);
    let home = cache.join(&name);
    let in_cache = |error| format!("cannot write to {cache:?}: {error}");

    fs::create_dir_all(cache).map_err(in_cache)?;
    let turn = File::create(cache.join("download.lock")).map_err(in_cache)?;
    turn.lock().map_err(in_cache)?;
    if !home.exists() {
        let url = format!("{}/{version}/{name}.tar.gz", releases.trim_end_matches('/'));
        tracing::warn!(?cache, "Postgres is not installed; downloading {name}");
        let archive = download(&url).map_err(|error| format!("cannot download {name}: {error}"))?;
        let draft = tempfile::tempdir_in(cache).map_err(in_cache)?;
        tar::Archive::new(flate2::read::GzDecoder::new(archive.as_slice()))
            .unpack(draft.path())
            .and_then(|()| fs::rename(draft.path().join(&name), &home))
            .map_err(|error| format!("cannot unpack {name} into {cache:?}: {error}"))?;
    }
    Ok(home.join("bin"))
}

fn download(url: &str) -> Result<Vec<u8>, Box<dyn Error>> {
    let tls = ureq::tls::TlsConfig::builder().unversioned_rustls_crypto_provider(crate::crypto::provider()?).build();
    let agent = ureq::Agent::config_builder()
        .tls_config(tls)
        .timeout_connect(Some(Duration::from_secs(15)))
        .timeout_recv_response(Some(Duration::from_secs(30)))
        .timeout_global(Some(Duration::from_secs(600)))
        .build()
        .new_agent();
    let published = agent.get(format!("{url}.sha256")).call()?.body_mut().read_to_string()?;
    let archive = agent.get(url).call()?.body_mut().with_config().limit(MAX_BYTES).read_to_vec()?;
    let digest: String = Sha256::digest(&archive).iter().map(|byte| format!("{byte:02x}")).collect();
    if published.contains(&digest) { Ok(archive) } else { Err("it does not match its published checksum".into()) }
}

fn platform() -> Result<&'static str, String> {
    match std::env::consts::OS {
        "linux" if cfg!(target_env = "musl") => Ok("unknown-linux-musl"),
        "linux" => Ok("unknown-linux-gnu"),
        "macos" => Ok("apple-darwin"),
        other => Err(format!("there is no download for {other}")),
    }
}
