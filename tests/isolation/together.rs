//! Unpolled steps, small budgets, wide families and poison, each with other features.

use std::time::Duration;

use deadpool_postgres::{Manager, Pool};
use durable::{Builder, Durable, Queue, Status, Transaction, step, workflow};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};
use support::bouncer::Bouncer;
use support::cluster::Cluster;
use support::{Doomed, Site, act, probe, reaches, soon, until};
use tokio_postgres::NoTls;

use crate::strangers_go_on;

struct Ledger(String);

fn keeping_a_ledger(site: &Site, builder: Builder) -> Builder {
    builder.state(Ledger(site.schema.clone()))
}

pub async fn with_ledger(site: &Site, builder: Builder) -> Durable {
    let engine = keeping_a_ledger(site, builder).launch().await.unwrap();
    site.sql().await.batch_execute("create table ledger (entry text)").await.unwrap();
    engine
}

pub async fn booked(site: &Site) -> Vec<String> {
    let rows = site.sql().await.query("select entry from ledger order by 1", &[]).await.unwrap();
    rows.iter().map(|row| row.get(0)).collect()
}

#[step(transaction)]
pub async fn post(tx: &Transaction<'_>, entry: &str) -> durable::Result<()> {
    let schema = durable::state::<Ledger>().0.clone();
    tx.batch_execute(&format!("insert into {schema}.ledger values ('{entry}'); select pg_sleep(0.02)")).await?;
    probe().pass(entry).await;
    Ok(())
}

#[workflow]
async fn approvals(name: String) -> durable::Result<()> {
    let entries: Vec<_> = (0..6).map(|n| format!("{name} {n}")).collect();
    let mut posts = stream::iter(entries).map(|entry| async move { post(&entry).await }).buffer_unordered(6);
    while let Some(posted) = posts.next().await {
        posted?;
        act("asking").await?;
        durable::recv::<()>("approved", None).await;
        post(&format!("{name} approved")).await?;
    }
    Ok(())
}

async fn approves_through_a_pause(site: &Site, engine: &Durable) {
    let runs = try_join_all(["a", "b"].map(|id| approvals(id.into()).id(id).on(engine).start())).await.unwrap();
    site.probe.sees("asking", 2).await;
    strangers_go_on(engine).await;
    soon(engine.pause("a")).await.unwrap();
    soon(engine.resume("a")).await.unwrap();
    for id in ["a", "b"].repeat(6) {
        soon(engine.send(id, "approved", &())).await.unwrap();
    }
    soon(try_join_all(runs.iter().map(|run| run.result()))).await.unwrap();
    let of = |id| (0..6).map(move |n| format!("{id} {n}")).chain(vec![format!("{id} approved"); 6]);
    assert_eq!(booked(site).await, of("a").chain(of("b")).collect::<Vec<_>>());
}

#[tokio::test]
#[cfg_attr(not(feature = "pgbouncer"), ignore = "needs PgBouncer; run it with --features pgbouncer")]
async fn unpolled_steps_behind_pgbouncer_are_booked_once_through_a_pause() {
    let cluster = Cluster::options().setting("fsync", "off").start().await;
    let (bouncer, site) = (Bouncer::start(&cluster).await, Site::at(cluster.url()));
    let engine = with_ledger(&site, site.builder().database_url(bouncer.url())).await;
    approves_through_a_pause(&site, &engine).await;
}

#[tokio::test]
async fn unpolled_steps_on_the_applications_small_pool_are_booked_once_and_leave_it_usable() {
    let site = Site::new().await;
    let pool = Pool::builder(Manager::new(site.url.parse().unwrap(), NoTls)).max_size(3).build().unwrap();
    let engine = with_ledger(&site, site.builder().pool(pool.clone())).await;
    approves_through_a_pause(&site, &engine).await;
    for client in soon(try_join_all((0..3).map(|_| pool.get()))).await.unwrap() {
        client.batch_execute("select 1").await.unwrap();
    }
}

#[step(transaction, timeout = "3s")]
async fn post_in_time(tx: &Transaction<'_>, item: u32) -> durable::Result<()> {
    let schema = durable::state::<Ledger>().0.clone();
    let pause = 0.2 * f64::from(item);
    Ok(tx.batch_execute(&format!("insert into {schema}.ledger values ('{item}'); select pg_sleep({pause})")).await?)
}

#[workflow]
async fn slow_between() -> durable::Result<()> {
    let mut posts = stream::iter(0..2).map(post_in_time).buffer_unordered(2);
    while let Some(posted) = posts.next().await {
        posted?;
        durable::sleep(Duration::from_secs(4)).await;
    }
    Ok(())
}

#[tokio::test]
async fn a_step_with_a_timeout_that_is_left_unpolled_for_longer_is_run_again() {
    let site = Site::new().await;
    let engine = with_ledger(&site, site.builder()).await;
    soon(slow_between().on(&engine)).await.unwrap();
    assert_eq!(booked(&site).await, ["0", "1"]);
}

#[workflow]
async fn doubler(text: String) -> durable::Result<String> {
    durable::sleep(Duration::from_millis(250)).await;
    Ok(text.repeat(2))
}

#[workflow]
async fn heavy_rounds(text: String, mut lengths: Vec<usize>) -> durable::Result<Vec<usize>> {
    let children = try_join_all((0..3).map(|_| doubler(text.clone()).queue("one").into_future())).await?;
    let word = tokio::select! {
        biased;
        word = durable::recv::<String>("word", None) => word,
        event = durable::wait_for_event::<String>("heavy", "all", None) => event,
    };
    lengths.push(children.concat().len() + word.unwrap_or_default().len());
    act(&format!("round {}", lengths.len())).await?;
    if lengths.len() == 3 { Ok(lengths) } else { durable::continue_as_new(heavy_rounds(text, lengths)).await }
}

#[tokio::test]
async fn large_children_mail_and_rounds_survive_a_crash_a_retry_and_a_rerun_under_the_smallest_budget() {
    let site = Site::new().await;
    let builder = || site.builder().memory_budget(1).queue(Queue::new("one").concurrency(1));
    let (doomed, client) = (Doomed::launch(builder()).await, builder().client_only().launch().await.unwrap());
    site.probe.hold("round 2");
    site.probe.set("fail round 3");
    let run = heavy_rounds("x".repeat(100_000), Vec::new()).id("r").on(&client).start().await.unwrap();
    for size in [50_000, 60_000] {
        client.send("r", "word", &"x".repeat(size)).await.unwrap();
    }
    site.probe.sees("round 2", 1).await;
    doomed.crash().await;
    site.probe.release("round 2");
    let engine = builder().launch().await.unwrap();
    engine.emit("heavy", "all", &"x".repeat(70_000)).await.unwrap();
    soon(run.result()).await.unwrap_err();

    site.probe.clear("fail round 3");
    soon(engine.retry("r")).await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), [650_000, 660_000, 670_000]);
    let again = soon(engine.rerun("r").dirty("act").start_as::<Vec<usize>>()).await.unwrap();
    assert_eq!(soon(again.result()).await.unwrap(), [650_000, 660_000, 670_000]);
}

#[workflow]
async fn seat(number: u32) -> durable::Result<()> {
    durable::compensate(async move { post_quickly(number).await });
    durable::recv::<()>("never", None).await;
    Ok(())
}

#[step(transaction)]
async fn post_quickly(tx: &Transaction<'_>, number: u32) -> durable::Result<()> {
    let schema = durable::state::<Ledger>().0.clone();
    Ok(tx.batch_execute(&format!("insert into {schema}.ledger values ('{number}')")).await?)
}

#[workflow]
async fn seats(count: u32) -> durable::Result<()> {
    durable::compensate(post_quickly(count));
    try_join_all((0..count).map(|number| seat(number).queue("seats").into_future())).await?;
    Ok(())
}

#[tokio::test]
async fn each_of_a_wide_family_on_a_limited_queue_is_undone_once_through_a_crash() {
    let site = Site::new().await;
    let client = with_ledger(&site, site.builder().client_only()).await;
    let builder = || keeping_a_ledger(&site, site.builder().queue(Queue::new("seats").concurrency(400)));
    let doomed = Doomed::launch(builder()).await;
    seats(1200).id("parent").on(&client).start().await.unwrap();
    let suspended = "select count(*) from runs where status = 'SUSPENDED'";
    until("all wait", async || site.count(suspended).await == 1201).await;
    let crash = async {
        until("some are undone", async || site.count("select count(*) from ledger").await > 0).await;
        doomed.crash().await;
    };
    tokio::join!(soon(client.cancel("parent")), crash).0.unwrap();

    let _engine = builder().launch().await.unwrap();
    let cancelled = "select count(*) from runs where status = 'CANCELLED'";
    until("all have ended", async || site.count(cancelled).await == 1201).await;
    assert_eq!(site.count("select count(distinct entry) from ledger").await, 1201);
    assert_eq!(booked(&site).await.len(), 1201);
}

#[workflow(max_recovery_attempts = 3)]
async fn deadly_child() -> durable::Result<()> {
    act("deadly").await.map(drop)
}

#[workflow(max_recovery_attempts = 3)]
async fn anxious_parent() -> durable::Result<()> {
    durable::compensate(post("undo"));
    post("do").await?;
    let child = async { Ok::<_, durable::Error>(deadly_child().id("deadly").await?) };
    tokio::select! {
        biased;
        ended = child => ended,
        watched = act("watching") => watched.map(drop),
    }
}

#[tokio::test]
async fn a_parent_that_works_until_its_deadly_child_ends_is_undone_and_not_given_up() {
    let site = Site::new().await;
    let client = with_ledger(&site, site.builder().client_only()).await;
    ["deadly", "watching"].into_iter().for_each(|effect| site.probe.hold(effect));
    anxious_parent().id("parent").on(&client).start().await.unwrap();
    let is_over = async || client.status("parent").await.unwrap().is_finished();
    while !is_over().await {
        let deaths = site.probe.count("deadly");
        let doomed = Doomed::launch(keeping_a_ledger(&site, site.builder())).await;
        until("it dies or the parent ends", async || site.probe.count("deadly") > deaths || is_over().await).await;
        doomed.crash().await;
    }
    reaches(&client, "parent", Status::Error).await;
    assert_eq!(client.status("deadly").await.unwrap(), Status::MaxRecoveryAttemptsExceeded);
    assert_eq!(booked(&site).await, ["do", "undo"]);
}

#[step(transaction)]
async fn post_and_block(tx: &Transaction<'_>) -> durable::Result<()> {
    let schema = durable::state::<Ledger>().0.clone();
    tx.batch_execute(&format!("insert into {schema}.ledger values ('undo')")).await?;
    probe().hit("blocking");
    std::thread::sleep(Duration::from_secs(6));
    Ok(())
}

#[workflow]
async fn blocks_in_its_undo() -> durable::Result<()> {
    durable::compensate(post_and_block());
    durable::recv::<()>("never", None).await;
    Ok(())
}

#[tokio::test]
#[cfg_attr(not(feature = "pgbouncer"), ignore = "needs PgBouncer; run it with --features pgbouncer")]
async fn a_transactional_undo_that_blocks_the_only_thread_runs_once_behind_pgbouncer() {
    let cluster = Cluster::options().setting("fsync", "off").start().await;
    let (bouncer, site) = (Bouncer::start(&cluster).await, Site::at(cluster.url()));
    let client = with_ledger(&site, site.builder().client_only()).await;
    let recovery: durable::Recovery = serde_json::from_str(r#"{"stale_timeout": "2s"}"#).unwrap();
    let builder = || keeping_a_ledger(&site, site.builder().database_url(bouncer.url()).recovery(recovery.clone()));
    let _both = (Doomed::launch(builder()).await, Doomed::launch(builder()).await);
    blocks_in_its_undo().id("r").on(&client).start().await.unwrap();
    reaches(&client, "r", Status::Suspended).await;
    client.cancel("r").await.unwrap();
    reaches(&client, "r", Status::Cancelled).await;
    assert_eq!((booked(&site).await.len(), site.probe.count("blocking")), (1, 1));
    let warnings = client.history("r").await.unwrap().warnings;
    assert!(warnings.iter().any(|warning| warning.message.contains("post_and_block")), "{warnings:?}");
}
