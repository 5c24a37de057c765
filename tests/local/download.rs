//! Finding the programs, and fetching them from a mock on loopback.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use axum::http::{StatusCode, Uri};
use durable::local::Sources;
use sha2::{Digest, Sha256};
use tempfile::TempDir;

/// Packs a release, whose programs only know their version.
const PACK: &str = r#"
set -e
mkdir -p "$0/bin"
printf '#!/bin/sh\necho "postgres (PostgreSQL) 17.0"\n' | tee "$0/bin/postgres" >"$0/bin/initdb"
chmod +x "$0"/bin/*
tar -czf "$0.tar.gz" "$0"
"#;

#[derive(Clone, Copy, PartialEq)]
enum Serving {
    Release,
    Damage,
    Nothing,
}

struct Mock {
    dir: TempDir,
    url: String,
    downloads: Arc<AtomicUsize>,
}

impl Mock {
    async fn start(serving: Serving) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let downloads = Arc::new(AtomicUsize::new(0));
        let (shelf, count) = (dir.path().to_owned(), downloads.clone());
        let answer = move |uri: Uri| async move {
            let file = uri.path().rsplit('/').next().unwrap();
            if serving == Serving::Nothing {
                return Err(StatusCode::NOT_FOUND);
            }
            if let Some(name) = file.strip_suffix(".tar.gz.sha256") {
                let mut pack = tokio::process::Command::new("sh");
                assert!(pack.args(["-c", PACK, name]).current_dir(&shelf).status().await.unwrap().success());
                let digest = Sha256::digest(fs::read(shelf.join(format!("{name}.tar.gz"))).unwrap());
                let digest: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
                return Ok(format!("{digest} *{name}.tar.gz\n").into_bytes());
            }
            count.fetch_add(1, Ordering::SeqCst);
            let mut archive = fs::read(shelf.join(file)).unwrap();
            archive.extend((serving == Serving::Damage).then_some(0));
            Ok(archive)
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
        Self { dir, url, downloads }
    }

    fn sources(&self) -> Sources {
        Sources {
            chosen: None,
            installed: Vec::new(),
            cache: self.dir.path().join("cache"),
            releases: self.url.clone(),
        }
    }

    fn downloads(&self) -> usize {
        self.downloads.load(Ordering::SeqCst)
    }
}

async fn resolve(sources: Sources, major: Option<u32>) -> Result<PathBuf, String> {
    tokio::task::spawn_blocking(move || sources.resolve(major).map_err(|error| error.to_string())).await.unwrap()
}

#[tokio::test]
async fn missing_programs_are_downloaded_once() {
    let mock = Mock::start(Serving::Release).await;
    let (first, second) = tokio::join!(resolve(mock.sources(), None), resolve(mock.sources(), None));
    let bin = first.unwrap();
    assert!(bin.join("initdb").exists());
    assert_eq!(second.unwrap(), bin);
    assert_eq!(resolve(mock.sources(), Some(17)).await.unwrap(), bin);
    assert_eq!(mock.downloads(), 1);
}

#[tokio::test]
async fn installed_programs_are_preferred() {
    let mock = Mock::start(Serving::Release).await;
    let bin = durable::local::binaries().unwrap();
    let sources = Sources { installed: vec![mock.dir.path().to_owned(), bin.clone()], ..mock.sources() };
    assert_eq!(resolve(sources, None).await.unwrap(), bin);
    assert_eq!(mock.downloads(), 0);
}

#[tokio::test]
async fn a_damaged_download_is_not_kept() {
    let mock = Mock::start(Serving::Damage).await;
    for _ in 0..2 {
        let error = resolve(mock.sources(), None).await.unwrap_err();
        assert!(error.contains("checksum"), "{error}");
    }
    assert_eq!(mock.downloads(), 2);
}

#[tokio::test]
async fn a_failed_download_gives_the_install_command() {
    let mock = Mock::start(Serving::Nothing).await;
    let error = resolve(mock.sources(), None).await.unwrap_err();
    for part in ["404", "apt-get install postgresql", "brew install", "DATABASE_URL"] {
        assert!(error.contains(part), "{error}");
    }
}

#[tokio::test]
async fn data_of_another_version_and_a_wrong_choice_are_named() {
    let mock = Mock::start(Serving::Release).await;
    let bin = durable::local::binaries().unwrap();
    let choosing = |folder: &Path| Sources { chosen: Some(folder.to_owned()), ..mock.sources() };

    let error = resolve(Sources { installed: vec![bin.clone()], ..mock.sources() }, Some(10)).await.unwrap_err();
    assert!(error.contains("Postgres 10, which is not installed"), "{error}");
    let error = resolve(choosing(&bin), Some(10)).await.unwrap_err();
    assert!(error.contains("Postgres 10, but DURABLE_PG_BIN"), "{error}");
    let error = resolve(choosing(mock.dir.path()), None).await.unwrap_err();
    assert!(error.contains("DURABLE_PG_BIN") && error.contains("no `postgres`"), "{error}");
    assert_eq!(mock.downloads(), 0);
}
