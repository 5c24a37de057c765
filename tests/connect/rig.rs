//! The faults that other tests rely on really happen.

use support::bouncer::Bouncer;
use support::cluster::{Cluster, connect};
use support::proxy::Proxy;
use tokio_postgres::{Client, NoTls};

async fn rows(client: &Client) -> i64 {
    client.query_typed_one("SELECT count(*) FROM t", &[]).await.unwrap().get(0)
}

#[tokio::test]
async fn a_cluster_keeps_its_commits_through_a_restart_and_a_crash() {
    let cluster = Cluster::start().await;
    connect(cluster.url()).await.batch_execute("CREATE TABLE t AS SELECT 1 AS n").await.unwrap();
    cluster.restart().await;
    connect(cluster.url()).await.batch_execute("INSERT INTO t VALUES (2)").await.unwrap();
    cluster.crash_restart().await;
    assert!(std::fs::read_to_string(cluster.file("server.log")).unwrap().contains("automatic recovery"));
    assert_eq!(rows(&connect(cluster.url()).await).await, 2);

    let url = cluster.url().to_owned();
    drop(cluster);
    assert!(tokio_postgres::connect(&url, NoTls).await.is_err());
}

#[tokio::test]
async fn a_cut_loses_the_reply_and_keeps_the_commit() {
    let cluster = Cluster::start().await;
    let proxy = Proxy::start(&cluster).await;
    let direct = connect(cluster.url()).await;
    direct.batch_execute("CREATE TABLE t (n text)").await.unwrap();

    proxy.drop_after_next("INSERT");
    assert!(connect(proxy.url()).await.execute("INSERT INTO t VALUES ($1)", &[&"prepared"]).await.is_err());
    assert_eq!(rows(&direct).await, 1);

    proxy.drop_after_next("needle");
    let mut client = connect(proxy.url()).await;
    let transaction = client.transaction().await.unwrap();
    transaction.execute("INSERT INTO t VALUES ($1)", &[&"needle"]).await.unwrap();
    assert!(transaction.commit().await.is_err());
    assert_eq!((rows(&direct).await, proxy.cuts()), (2, 2));
}

#[tokio::test]
async fn the_proxy_silences_drops_and_refuses() {
    let cluster = Cluster::start().await;
    let proxy = Proxy::start(&cluster).await;
    let (listener, other) = (connect(proxy.url()).await, connect(proxy.url()).await);
    listener.batch_execute("CREATE TABLE t (n int); LISTEN news").await.unwrap();

    proxy.black_hole_senders_of("LISTEN");
    let mut held = Box::pin(listener.batch_execute("INSERT INTO t VALUES (1)"));
    assert!(futures_util::poll!(&mut held).is_pending());
    connect(proxy.url()).await.batch_execute("LISTEN news").await.unwrap();
    assert_eq!(rows(&other).await, 0);
    proxy.black_hole(false);
    held.await.unwrap();

    proxy.refuse(true);
    assert!(tokio_postgres::connect(proxy.url(), NoTls).await.is_err());
    assert_eq!(rows(&other).await, 1);
    proxy.drop_connections();
    assert!(other.batch_execute("SELECT 1").await.is_err());
}

#[tokio::test]
#[cfg_attr(not(feature = "pgbouncer"), ignore = "needs PgBouncer; run it with --features pgbouncer")]
async fn the_bouncer_shares_backends_between_clients() {
    let cluster = Cluster::start().await;
    let bouncer = Bouncer::start(&cluster).await;
    let (mut clients, mut backends) = (Vec::new(), std::collections::HashSet::<i32>::new());
    for _ in 0..12 {
        let client = connect(bouncer.url()).await;
        backends.insert(client.query_typed_one("SELECT pg_backend_pid()", &[]).await.unwrap().get(0));
        clients.push(client);
    }
    assert!(backends.len() < clients.len());
}

#[tokio::test]
async fn the_shared_server_answers() {
    connect(&support::database_url().await).await.batch_execute("SELECT 1").await.unwrap();
}
