//! Choosing a server, logging in, and saying why that failed.

use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use durable::Recovery;
use support::cluster::{Cluster, PASSWORD, connect};
use support::proxy::Proxy;
use support::{Site, soon};

use crate::workload::double;
use crate::{assert_refused, launch};

fn several(ports: &[u16], parameters: &str) -> String {
    let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!("postgres://postgres:{PASSWORD}@{}/postgres?{parameters}", hosts.join(","))
}

#[tokio::test]
async fn hosts_that_refuse_or_never_answer_are_passed_over_and_named() {
    let cluster = Cluster::start().await;
    let (closed, silent) = (Proxy::start(&cluster).await, Proxy::start(&cluster).await);
    closed.refuse(true);
    silent.black_hole(true);

    launch(&several(&[closed.port(), silent.port(), cluster.port()], "connect_timeout=2")).await.unwrap();
    let error = launch(&several(&[closed.port(), silent.port()], "connect_timeout=2")).await.unwrap_err();
    assert!(error.contains(&format!("127.0.0.1:{}", closed.port())), "{error}");
    assert!(error.contains(&format!("127.0.0.1:{}: no answer within 2s", silent.port())), "{error}");
}

#[tokio::test]
async fn a_running_engine_moves_on_from_a_host_that_falls_silent() {
    let cluster = Cluster::start().await;
    let first = Proxy::start(&cluster).await;
    // The heartbeat gives up on a connection well before connect_timeout.
    let site = Site::at(several(&[first.port(), cluster.port()], "connect_timeout=5"));
    let recovery = Recovery::default().stale_timeout(Duration::from_secs(6));
    let engine = site.builder().recovery(recovery).launch().await.unwrap();

    first.black_hole(true);
    first.drop_connections();
    let direct = connect(cluster.url()).await;
    let locks = "SELECT FROM pg_locks WHERE locktype = 'advisory'";
    support::until("the lease is lost", async || direct.query(locks, &[]).await.unwrap().is_empty()).await;
    support::until("the lease is back", async || !direct.query(locks, &[]).await.unwrap().is_empty()).await;
    assert_eq!(soon(double(4).on(&engine)).await.unwrap(), 8);
}

#[tokio::test]
async fn target_session_attrs_finds_the_server_that_takes_writes() {
    let (standby, primary) = tokio::join!(Cluster::start(), Cluster::start());
    standby.stop().await;
    std::fs::write(standby.file("data/standby.signal"), "").unwrap();
    standby.start_again().await;

    for wanted in ["read-write", "primary"] {
        let parameters = format!("target_session_attrs={wanted}");
        launch(&several(&[standby.port(), primary.port()], &parameters)).await.unwrap();
        assert_refused(&several(&[standby.port()], &parameters), "target_session_attrs").await;
    }
    for wanted in ["read-only", "standby"] {
        assert_refused(&several(&[primary.port()], &format!("target_session_attrs={wanted}")), wanted).await;
    }
    launch(&several(&[primary.port()], "target_session_attrs=prefer-standby")).await.unwrap();
}

#[tokio::test]
async fn an_awkward_password_works_from_a_url_from_keywords_and_from_a_file() {
    let cluster = Cluster::start().await;
    connect(cluster.url()).await.batch_execute("ALTER ROLE postgres PASSWORD 'p@ss/w:rd ''é%'").await.unwrap();
    let port = cluster.port();
    let keywords = format!("host=127.0.0.1 port={port} user=postgres");

    launch(&format!("postgresql+psycopg://postgres:p%40ss%2Fw%3Ard%20'%C3%A9%25@127.0.0.1:{port}")).await.unwrap();
    launch(&format!(r"{keywords} password='p@ss/w:rd \'é%'")).await.unwrap();
    let mut file = tempfile::NamedTempFile::new().unwrap();
    writeln!(file, r"127.0.0.1:{port}:*:postgres:p@ss/w\:rd 'é%").unwrap();
    launch(&format!("{keywords} passfile='{}'", file.path().display())).await.unwrap();
}

#[tokio::test]
async fn the_password_file_has_a_socket_under_its_folder_or_under_localhost() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
    let sockets = folder.path().display().to_string();
    let rules = "local all all scram-sha-256\nhost all all 127.0.0.1/32 scram-sha-256";
    let cluster = Cluster::options().setting("unix_socket_directories", &sockets).hba(rules).start().await;
    for lines in [format!("{sockets}:*:*:*:{PASSWORD}\nlocalhost:*:*:*:another"), format!("localhost:*:*:*:{PASSWORD}")]
    {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        writeln!(file, "{lines}").unwrap();
        let (port, file) = (cluster.port(), file.path().display());
        launch(&format!("host={sockets} port={port} user=postgres passfile='{file}'")).await.unwrap();
    }
}

#[tokio::test]
async fn a_failed_login_names_the_cause_and_the_host() {
    let cluster = Cluster::start().await;
    let place = format!("127.0.0.1:{}", cluster.port());
    let wrong = cluster.url().replace(PASSWORD, &format!("{PASSWORD}!"));
    assert_refused(&wrong, &format!("{place}: password authentication failed")).await;
    assert_refused(&format!("{}?dbname=absent", cluster.url()), "database \"absent\" does not exist").await;
    cluster.stop().await;
    assert_refused(cluster.url(), "Connection refused").await;
}
