//! Who may use the server, and how long it lives.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use durable::local::Postgres;
use nix::unistd::Uid;
use support::cluster::connect;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

/// Tells a copy of this program to use the folder named, until it is killed.
const HOLD: &str = "DURABLE_TEST_HOLD";
/// A user id that is neither root's nor the server's.
const STRANGER: u32 = 1;

async fn ask(url: &str, sql: &str) -> String {
    connect(url).await.query_one(sql, &[]).await.unwrap().get(0)
}

async fn started_at(url: &str) -> String {
    ask(url, "SELECT pg_postmaster_start_time()::text").await
}

async fn socket_dir(url: &str) -> PathBuf {
    ask(url, "SHOW unix_socket_directories").await.into()
}

/// Waits until no process has the server's log as its output any more.
async fn stopped(dir: &Path) {
    let log = File::open(dir.join("server.log")).unwrap();
    let free = async {
        while log.try_lock().is_err() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(120), free).await.expect("the server is still running");
}

async fn kill(signal: &str, pid: &str) -> bool {
    Command::new("sh").args(["-c", r#"kill "$0" "$1""#, signal, pid]).output().await.unwrap().status.success()
}

fn server_pid(dir: &Path) -> String {
    fs::read_to_string(dir.join("data/postmaster.pid")).unwrap().lines().next().unwrap().to_owned()
}

/// Another process that uses `dir`, and the URL that it got.
async fn user(mut program: Command, dir: &Path) -> (Child, String) {
    program.args([
        "--exact",
        "server::the_server_outlives_its_starter_and_goes_with_the_last_killed_user",
        "--nocapture",
    ]);
    let mut child = program.env(HOLD, dir).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    loop {
        if let Some((_, url)) = lines.next_line().await.unwrap().expect("the user failed").split_once("url=") {
            return (child, url.to_owned());
        }
    }
}

fn this_program() -> Command {
    Command::new(std::env::current_exe().unwrap())
}

#[tokio::test]
async fn the_server_outlives_its_starter_and_goes_with_the_last_killed_user() {
    if let Some(dir) = std::env::var_os(HOLD) {
        let postgres = Postgres::start(dir).await.unwrap();
        println!("url={}", postgres.url());
        let _ = std::io::stdin().read_line(&mut String::new());
        return;
    }
    let dir = tempfile::tempdir().unwrap();
    let (mut first, url) = user(this_program(), dir.path()).await;
    let (mut second, same) = user(this_program(), dir.path()).await;
    assert_eq!(url, same);
    let sockets = socket_dir(&url).await;

    first.kill().await.unwrap();
    let third = Postgres::start(&dir).await.unwrap();
    assert_eq!(third.url(), url);
    drop(third);
    connect(&url).await.batch_execute("CREATE TABLE t ()").await.unwrap();

    let pid = server_pid(dir.path());
    second.kill().await.unwrap();
    stopped(dir.path()).await;
    assert!(!kill("-0", &pid).await);
    assert!(!sockets.exists());
}

#[tokio::test]
async fn an_engine_without_a_url_keeps_its_runs_under_the_current_directory() {
    #[durable::workflow]
    async fn draw() -> durable::Result<String> {
        Ok(durable::uuid().await.to_string())
    }

    if std::env::var_os(HOLD).is_some() {
        let _engine = durable::Durable::builder().launch().await.unwrap();
        return println!("drew={}", draw().id("once").await.unwrap());
    }
    let project = tempfile::tempdir().unwrap();
    let run = async || {
        let mut program = this_program();
        program.args(["--nocapture", "an_engine_without_a_url"]).env(HOLD, "").current_dir(&project);
        let output = program.env_remove("DATABASE_URL").env_remove("DURABLE_LOCAL_DIR").output().await.unwrap();
        stopped(&project.path().join(".durable/postgres")).await;
        String::from_utf8_lossy(&output.stdout).split_once("drew=").expect("a result").1[..36].to_owned()
    };
    assert_eq!(run().await, run().await);
}

#[tokio::test]
async fn data_is_kept_when_the_server_stops_and_when_it_is_killed() {
    let dir = tempfile::tempdir().unwrap();
    let postgres = Postgres::start(&dir).await.unwrap();
    connect(postgres.url()).await.batch_execute("CREATE TABLE t AS SELECT 'stop' AS word").await.unwrap();
    drop(postgres);
    stopped(dir.path()).await;

    let killed = Postgres::start(&dir).await.unwrap();
    connect(killed.url()).await.batch_execute("INSERT INTO t VALUES ('kill')").await.unwrap();
    assert!(kill("-KILL", &server_pid(dir.path())).await);
    stopped(dir.path()).await;

    let postgres = Postgres::start(&dir).await.unwrap();
    assert_eq!(ask(postgres.url(), "SELECT string_agg(word, ' ' ORDER BY word) FROM t").await, "kill stop");
    assert_eq!(ask(postgres.url(), "SHOW fsync").await, "on");
    assert_eq!(ask(postgres.url(), "SHOW max_connections").await, "300");
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_starts_and_stops_always_give_a_server_that_stays() {
    let dir = tempfile::tempdir().unwrap();
    let racers = (0..3).map(|seed| {
        let dir = dir.path().to_owned();
        tokio::spawn(async move {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..25 {
                let postgres = Postgres::start(&dir).await.unwrap();
                assert_eq!(started_at(postgres.url()).await, started_at(postgres.url()).await);
                drop(postgres);
                // Jitter, so that starts land in every phase of a stop.
                tokio::time::sleep(Duration::from_millis(random.u64(..60))).await;
            }
        })
    });
    futures_util::future::try_join_all(racers).await.unwrap();
    for _ in 0..25 {
        let postgres = Postgres::start(&dir).await.unwrap();
        assert_eq!(started_at(postgres.url()).await, started_at(postgres.url()).await);
    }
    stopped(dir.path()).await;
}

#[test]
fn a_handle_outlives_the_runtime_that_made_it() {
    let dir = tempfile::tempdir().unwrap();
    let runtime = || tokio::runtime::Runtime::new().unwrap();
    let postgres = runtime().block_on(Postgres::start(&dir)).unwrap();
    assert_eq!(runtime().block_on(ask(postgres.url(), "SELECT 'here'")), "here");
    drop(postgres);
    runtime().block_on(stopped(dir.path()));
}

#[tokio::test]
async fn a_long_odd_path_under_a_private_parent_works_and_git_ignores_it() {
    let project = tempfile::tempdir().unwrap();
    fs::set_permissions(&project, PermissionsExt::from_mode(0o700)).unwrap();
    let dir = project.path().join("it's a \"$dir\" é, 100%").join("x".repeat(200));
    let postgres = Postgres::start(&dir).await.unwrap();
    connect(postgres.url()).await.batch_execute("CREATE DATABASE other").await.unwrap();

    let git = Command::new("sh").args(["-c", "git init -q && git status --porcelain"]).current_dir(&project).output();
    let git = git.await.unwrap();
    assert!(git.status.success());
    assert_eq!(String::from_utf8_lossy(&git.stdout), "");
}

#[tokio::test]
async fn other_users_are_shut_out() {
    let parent = tempfile::tempdir().unwrap();
    fs::set_permissions(&parent, PermissionsExt::from_mode(0o755)).unwrap();
    let dir = parent.path().join("postgres");
    let postgres = Postgres::start(&dir).await.unwrap();
    let sockets = socket_dir(postgres.url()).await;

    assert_eq!(ask(postgres.url(), "SHOW listen_addresses").await, "");
    for path in [&dir, &dir.join("data"), &sockets] {
        assert_eq!(fs::metadata(path).unwrap().mode() & 0o077, 0, "{path:?}");
    }
    // Only root can become someone else and try the door.
    if Uid::effective().is_root() {
        let psql = || Command::new("psql");
        let args = ["-Xw", "-c", "SELECT 1", postgres.url()];
        assert!(psql().args(args).output().await.unwrap().status.success());
        let refused = psql().args(args).uid(STRANGER).gid(STRANGER).current_dir("/").output().await.unwrap();
        assert!(String::from_utf8_lossy(&refused.stderr).contains("Permission denied"), "{refused:?}");
    }
}

#[tokio::test]
async fn an_ordinary_user_runs_the_server_as_itself() {
    let home = tempfile::tempdir().unwrap();
    let mut program = this_program();
    if Uid::effective().is_root() {
        let copy = home.path().join("program");
        let copied = Command::new("cp").arg(std::env::current_exe().unwrap()).arg(&copy).status().await.unwrap();
        assert!(copied.success());
        std::os::unix::fs::chown(&home, Some(STRANGER), Some(STRANGER)).unwrap();
        program = Command::new(copy);
        program.uid(STRANGER).gid(STRANGER).current_dir(&home);
    }
    let dir = home.path().join("postgres");
    let (mut child, url) = user(program, &dir).await;
    assert_eq!(fs::metadata(dir.join("data")).unwrap().uid(), fs::metadata(&home).unwrap().uid());
    assert_eq!(Postgres::start(&dir).await.unwrap().url(), url);
    assert_eq!(ask(&url, "SELECT 'here'").await, "here");
    child.kill().await.unwrap();
    stopped(&dir).await;
}

#[tokio::test]
async fn a_failed_start_quotes_the_log_and_can_be_tried_again() {
    let dir = tempfile::tempdir().unwrap();
    // What a first start leaves when it is interrupted.
    fs::create_dir_all(dir.path().join("data.new/base")).unwrap();
    drop(Postgres::start(&dir).await.unwrap());
    stopped(dir.path()).await;

    let settings = dir.path().join("data/postgresql.auto.conf");
    fs::write(&settings, "no_such_setting = 1\n").unwrap();
    let error = Postgres::start(&dir).await.unwrap_err().to_string();
    assert!(error.contains("no_such_setting"), "{error}");
    fs::write(&settings, "").unwrap();
    assert_eq!(ask(Postgres::start(&dir).await.unwrap().url(), "SELECT 'here'").await, "here");
}
