//! Parents with very many children. `FAMILY=100000` sets their number.

use std::time::{Duration, Instant};

use durable::{Builder, Durable, ErrorKind, Retention, Status, workflow};
use futures_util::{StreamExt, TryStreamExt, stream};
use support::{Doomed, Site, act, probe, reaches, soon, until};

use crate::{HOUR, listener};

/// Long enough for its run to be suspended.
const NAP: Duration = Duration::from_millis(300);

fn width() -> i64 {
    std::env::var("FAMILY").map_or(2500, |children| children.parse().expect("FAMILY is a number"))
}

#[workflow]
async fn brood(children: i64) -> durable::Result<()> {
    durable::compensate(async { act("undo").await.map(drop) });
    let starts = stream::iter(0..children).map(|_| listener(1).delay(HOUR).start());
    starts.buffer_unordered(200).try_for_each(|_| async { Ok(()) }).await?;
    probe().hit("started");
    durable::recv::<()>("never", None).await;
    Ok(())
}

/// Each start is one of the parent's operations.
fn roomy(site: &Site) -> Builder {
    site.builder().max_operations(u32::try_from(width()).unwrap() + 10)
}

/// Starts the family, and says how long that took.
async fn family(site: &Site, engine: &Durable) {
    let began = Instant::now();
    brood(width()).id("parent").timeout(HOUR / 2).on(engine).start().await.unwrap();
    site.probe.sees("started", 1).await;
    println!("starting {} children took {:.1?}", width(), began.elapsed());
    reaches(engine, "parent", Status::Suspended).await;
}

async fn going(site: &Site) -> i64 {
    site.count("select count(*) from runs where parent_key is not null and finished_at is null").await
}

#[workflow]
async fn nap() -> durable::Result<()> {
    durable::sleep(NAP).await;
    Ok(())
}

/// Awaits `work`, beside sleeps that must all end.
async fn timed(what: &str, engine: &Durable, work: impl Future<Output = ()>) {
    let (began, mut latest) = (Instant::now(), Duration::ZERO);
    let sleeps = async {
        loop {
            let began = Instant::now();
            soon(nap().on(engine)).await.unwrap();
            latest = latest.max(began.elapsed().saturating_sub(NAP));
        }
    };
    tokio::select! {
        () = work => {}
        () = sleeps => {}
    }
    println!("{what} took {:.1?}; other runs took at most {latest:.0?} longer than their sleeps", began.elapsed());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_wide_family_is_cancelled_before_its_parent_is_undone_and_is_then_pruned() {
    let site = Site::new().await;
    let engine = roomy(&site).launch().await.unwrap();
    family(&site, &engine).await;
    site.probe.hold("undo");
    let undoing = async {
        site.probe.sees("undo", 1).await;
        assert_eq!(going(&site).await, 0);
    };
    let cancel = async {
        engine.cancel("parent").await.unwrap();
        assert_eq!(going(&site).await, 0);
    };
    tokio::join!(timed("cancelling", &engine, cancel), undoing);
    site.probe.release("undo");
    reaches(&engine, "parent", Status::Cancelled).await;

    site.skip(HOUR).await;
    let everything = Retention::default().older_than(HOUR / 2);
    let left = "select count(*) from runs where workflow <> 'nap'";
    tokio::select! {
        _ = engine.prune(everything.clone()) => {}
        () = until("some have gone", async || site.count(left).await < width()) => {}
    }
    timed("pruning", &engine, async { drop(engine.prune(everything).await.unwrap()) }).await;
    assert_eq!(site.count(left).await, 0);
    assert_eq!(site.count("select (select count(*) from inbox) + (select count(*) from mailboxes)").await, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_wide_family_times_out() {
    let site = Site::new().await;
    let engine = roomy(&site).launch().await.unwrap();
    family(&site, &engine).await;
    site.skip(HOUR * 3 / 4).await;
    timed("timing out", &engine, reaches(&engine, "parent", Status::TimedOut)).await;
    assert_eq!((going(&site).await, site.probe.count("undo")), (0, 1));
}

#[tokio::test]
async fn a_cancel_that_is_cut_short_is_finished_by_an_executor_and_no_retry_comes_between() {
    let site = Site::new().await;
    let doomed = Doomed::launch(roomy(&site)).await;
    family(&site, &doomed).await;
    doomed.crash().await;
    let (client, sql) = (site.client().await, site.sql().await);
    sql.batch_execute("begin; select from runs where key = (select max(key) from runs) for update").await.unwrap();
    tokio::select! {
        _ = client.terminate("parent") => panic!("it has not waited for the locked child"),
        () = until("the others are stopped", async || going(&site).await == 1) => {}
    }
    assert_eq!(client.retry("parent").await.unwrap_err().kind(), ErrorKind::Conflict);
    sql.batch_execute("commit").await.unwrap();

    let _engine = site.engine().await;
    until("all are stopped", async || going(&site).await == 0).await;
    assert_eq!(site.count("select count(*) from inbox").await, width());
}

#[workflow]
async fn line(depth: u32) -> durable::Result<()> {
    match depth {
        0 => drop(act("leaf").await?),
        _ => drop(futures_util::future::try_join_all((0..7).map(|_| line(depth - 1))).await?),
    }
    Ok(())
}

#[tokio::test]
async fn a_deep_family_is_cancelled_whole_and_can_be_retried() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.hold("leaf");
    let run = line(3).id("root").on(&engine).start().await.unwrap();
    site.probe.sees("leaf", 343).await;
    engine.cancel("root").await.unwrap();
    assert_eq!(site.count("select count(*) from runs where status = 'CANCELLED'").await, 400);
    site.probe.release("leaf");
    engine.retry("root").await.unwrap();
    soon(run.result()).await.unwrap();
}
