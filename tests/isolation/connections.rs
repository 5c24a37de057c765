//! Pools that are used up, roles with few connections, lost answers, and servers that take no writes.

use deadpool_postgres::{Hook, HookError, Manager, Pool};
use durable::{ErrorKind, Status, Transaction, step, workflow};
use futures_util::FutureExt;
use futures_util::future::{join_all, try_join_all};
use support::cluster::{Cluster, PASSWORD, connect};
use support::proxy::Proxy;
use support::{Logs, Site, probe, reaches, soon, until};
use tokio_postgres::NoTls;

use crate::{listener, strangers_go_on};

/// A cluster with an ordinary role `app`, and its URL.
async fn with_role(setup: &str) -> (Cluster, String) {
    let cluster = Cluster::options().setting("fsync", "off").start().await;
    connect(cluster.url())
        .await
        .batch_execute(&format!("create role app login password '{PASSWORD}'; {setup}"))
        .await
        .unwrap();
    let url = cluster.url().replace("//postgres:", "//app:");
    (cluster, url)
}

#[tokio::test]
async fn the_applications_pool_may_be_used_up_and_its_hooks_apply_to_every_connection() {
    let setup = "create role keeper; grant create on database postgres to keeper; grant keeper to app; alter role app noinherit";
    let (cluster, url) = with_role(setup).await;
    let hook = Hook::async_fn(|client: &mut deadpool_postgres::ClientWrapper, _| {
        Box::pin(async move { client.batch_execute("set role keeper").await.map_err(HookError::Backend) })
    });
    let pool = Pool::builder(Manager::new(url.parse().unwrap(), NoTls)).max_size(2).post_create(hook).build().unwrap();
    let site = Site::at(cluster.url());
    let engine = soon(site.builder().pool(pool.clone()).launch()).await.unwrap();
    strangers_go_on(&engine).await;

    let _all = try_join_all([pool.get(), pool.get()]).await.unwrap();
    strangers_go_on(&engine).await;
    cluster.restart().await;
    strangers_go_on(&engine).await;
    let log = std::fs::read_to_string(cluster.file("server.log")).unwrap();
    assert!(!log.contains("permission denied"), "{log}");
}

#[tokio::test]
async fn requests_that_nobody_polls_keep_no_connection_from_others() {
    let engine = Site::new().await.engine().await;
    let mut neglected: Vec<_> = (0..100).map(|_| Box::pin(engine.counts()).fuse()).collect();
    // Far enough for some to have the pool's connections, and for others to stand in line for the reserve.
    for _ in 0..4 {
        neglected.iter_mut().for_each(|request| drop(request.now_or_never()));
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
    strangers_go_on(&engine).await;
}

#[step(transaction)]
async fn dawdle(tx: &Transaction<'_>) -> durable::Result<()> {
    Ok(tx.batch_execute("select pg_sleep(0.05)").await?)
}

#[workflow]
async fn dawdles() -> durable::Result<()> {
    dawdle().await
}

async fn works_under_load(engine: &durable::Durable) {
    soon(try_join_all((0..40).map(|_| engine.counts()))).await.unwrap();
    soon(try_join_all((0..20).map(|_| dawdles().on(engine)))).await.unwrap();
    join_all((0..5).map(|_| strangers_go_on(engine))).await;
}

#[tokio::test]
async fn a_role_with_few_connections_is_told_so_and_the_engines_own_come_first() {
    let (cluster, url) = with_role("grant create on database postgres to app; alter role app connection limit 5").await;
    let (logs, site, admin) = (Logs::collect(), Site::at(url), connect(cluster.url()).await);
    let error = site.builder().launch().await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Configuration && error.to_string().contains("at least 7 connections"),
        "{error}"
    );

    admin.batch_execute("alter role app connection limit 12").await.unwrap();
    let engine = site.engine().await;
    assert_eq!(logs.count("limit of 12, but this process needs 17 connections"), 1);
    works_under_load(&engine).await;
}

#[tokio::test]
async fn connections_that_others_have_taken_make_requests_share_and_none_fail() {
    let (cluster, url) =
        with_role("grant create on database postgres to app; alter role app connection limit 17").await;
    let (_others, site) = (join_all((0..7).map(|_| connect(&url))).await, Site::at(&url));
    let engine = site.engine().await;
    works_under_load(&engine).await;

    // The pool would now like the places of the engine's own too.
    let own = "select pg_terminate_backend(pid) from pg_stat_activity where application_name = 'durable'
               and (query like '%entries%' or query like 'LISTEN%')";
    connect(cluster.url()).await.batch_execute(own).await.unwrap();
    until("it has noticed", async || try_join_all((0..40).map(|_| engine.counts())).await.is_ok()).await;
    works_under_load(&engine).await;
}

#[tokio::test]
async fn an_error_says_whether_the_request_may_have_taken_effect() {
    let cluster = Cluster::options().setting("fsync", "off").start().await;
    let proxy = Proxy::start(&cluster).await;
    let site = Site::at(cluster.url());
    let (engine, client) =
        (site.engine().await, site.builder().database_url(proxy.url()).client_only().launch().await.unwrap());
    let run = listener(2).id("r").on(&engine).start().await.unwrap();

    proxy.drop_after_next("unanswered");
    let error = client.send("r", "word", "unanswered").await.unwrap_err();
    assert!(error.may_have_taken_effect() && error.to_string().contains("may or may not"), "{error}");
    proxy.refuse(true);
    proxy.drop_connections();
    until("no connection is left", async || {
        client.status("r").await.is_err_and(|error| error.to_string().contains("connect to"))
    })
    .await;
    assert!(!client.send("r", "word", "refused").await.unwrap_err().may_have_taken_effect());
    engine.send("r", "word", "last").await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), ["unanswered", "last"]);
}

#[derive(Debug, serde::Serialize, serde::Deserialize, thiserror::Error)]
#[error("it was not booked")]
struct NotBooked;

#[step(transaction)]
async fn book(tx: &Transaction<'_>) -> Result<(), NotBooked> {
    probe().hit("book");
    tx.batch_execute("insert into public.bookings values (1)").await.map_err(|_| NotBooked)
}

#[workflow]
async fn booking() -> durable::Result<()> {
    tokio::try_join!(async { Ok(book().await?) }, support::act("beside")).map(drop)
}

#[tokio::test]
async fn health_reports_a_spell_without_writes_which_only_delays_a_step_that_hides_its_cause() {
    let cluster = Cluster::options().setting("fsync", "off").start().await;
    let (site, admin) = (Site::at(cluster.url()), connect(cluster.url()).await);
    let engine = site.engine().await;
    let prepare = "set default_transaction_read_only = off; create table bookings (n integer);
                   create function refuse() returns trigger language plpgsql
                   as $$ begin raise 'could not extend file' using errcode = 'disk_full'; end $$";
    admin.batch_execute(prepare).await.unwrap();
    let reports = async |cause: &str| {
        let is_reported = async || engine.health().await.is_err_and(|error| error.to_string().contains(cause));
        until(&format!("health says {cause:?}"), is_reported).await;
    };
    let recovers = async || until("it is healthy", async || engine.health().await.is_ok()).await;

    for (read_only, then) in [("on", Some("read-only")), ("off", None)] {
        admin.batch_execute(&format!("alter system set default_transaction_read_only = {read_only}")).await.unwrap();
        admin.batch_execute("select pg_reload_conf()").await.unwrap();
        if let Some(cause) = then { reports(cause).await } else { recovers().await }
    }

    let spell = format!(
        "create trigger spell before insert on bookings execute function refuse();
         create trigger spell before insert on {}.entries execute function refuse()",
        site.schema
    );
    admin.batch_execute(&spell).await.unwrap();
    booking().id("r").on(&engine).start().await.unwrap();
    reports("could not extend file").await;
    site.probe.sees("book", 15).await;
    admin.batch_execute("drop function refuse cascade").await.unwrap();
    reaches(&engine, "r", Status::Success).await;
    recovers().await;
    assert_eq!(site.count("select count(*) from public.bookings").await, 1);
}
