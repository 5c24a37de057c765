//! A clock that is corrected, and timers that must cost nothing while they cannot fire.

use std::time::Duration;

use durable::{Queue, Schedule, Status, workflow};
use support::{Site, act, reaches, soon, until};

use crate::{HOUR, doing};

#[tokio::test]
async fn schedules_and_rate_limits_go_on_after_the_clock_has_been_an_hour_ahead() {
    let site = Site::new().await;
    let engine =
        site.builder().queue(Queue::new("metered").rate_limit(1, Duration::from_millis(200))).launch().await.unwrap();
    engine.create_schedule(Schedule::new("often", "* * * * * *", doing("tick"))).await.unwrap();
    site.skip(HOUR).await;
    let is_ahead = "select count(*) from schedules where next_at > pg_catalog.now() + interval '30 minutes'";
    until("the schedule has followed", async || site.count(is_ahead).await == 1).await;
    soon(doing("ahead").queue("metered").on(&engine)).await.unwrap();

    site.skip(Duration::ZERO).await;
    soon(doing("back").queue("metered").on(&engine)).await.unwrap();
    site.probe.sees("tick", site.probe.count("tick") + 3).await;
}

#[workflow]
async fn undoes_slowly() -> durable::Result<()> {
    durable::compensate(async {
        durable::recv::<()>("go on", None).await;
        act("undo").await.map(drop)
    });
    durable::sleep(HOUR).await;
    Ok(())
}

/// How many rows and index entries of `runs` a sweep from `since` touches, and whether it is in a hurry to come again.
async fn sweep(site: &Site, since: &str) -> (i64, bool) {
    let sql = site.sql().await;
    sql.batch_execute("begin").await.unwrap();
    let hurries = sql.query_one(&format!("select overdue is not null from sweep({since})"), &[]).await.unwrap().get(0);
    let read = "select pg_stat_get_xact_tuples_returned('runs_wake'::regclass)";
    (sql.query_one(read, &[]).await.unwrap().get(0), hurries)
}

#[tokio::test]
async fn the_undo_of_a_timed_out_run_waits_for_its_slot_without_making_the_sweep_spin() {
    let site = Site::new().await;
    let engine = site.builder().queue(Queue::new("single").concurrency(1)).launch().await.unwrap();
    undoes_slowly().id("r").queue("single").timeout(Duration::from_secs(1)).on(&engine).start().await.unwrap();
    let waits = "select count(*) from runs where stopping is not null and status = 'SUSPENDED'";
    until("its undo waits", async || site.count(waits).await == 1).await;
    site.probe.hold("other");
    doing("other").queue("single").on(&engine).start().await.unwrap();
    site.probe.sees("other", 1).await;
    engine.send("r", "go on", &()).await.unwrap();
    assert!(!sweep(&site, "null").await.1);
    site.probe.release("other");
    reaches(&engine, "r", Status::TimedOut).await;
}

#[tokio::test]
async fn a_sweep_passes_over_the_dead_timers_that_an_old_snapshot_keeps_and_misses_no_late_one() {
    let site = Site::new().await;
    let (_client, snapshot, mut sql) = (site.client().await, site.sql().await, site.sql().await);
    snapshot.batch_execute("begin isolation level repeatable read; select from runs").await.unwrap();
    let timers = "insert into runs (id, workflow, status, input_codec, input, wake_at)
                  select n, 'elsewhere', 'SUSPENDED', 0, '{}', pg_catalog.now() - interval '1 minute'
                  from generate_series(1, 3000) n;
                  update runs set wake_at = null";
    sql.batch_execute(timers).await.unwrap();
    assert!(sweep(&site, "null").await.0 >= 3000);
    assert_eq!(sweep(&site, "pg_catalog.now()").await.0, 0);

    let (engine, late) = (site.engine().await, sql.transaction().await.unwrap());
    let run = doing("late").delay(Duration::from_millis(1)).on(&engine).start_in(&late).await.unwrap();
    late.batch_execute("select pg_sleep(2)").await.unwrap();
    late.commit().await.unwrap();
    soon(run.result()).await.unwrap();
}
