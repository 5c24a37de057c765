//! The edges of a lease: lost locks, slow claims, frozen claimers, and what the dead leave behind.

use std::time::Duration;

use durable::Status;
use serde_json::json;
use support::proxy::Proxy;
use support::worker::{Fleet, Order, Setup};
use support::{Site, reaches, until};

use crate::backlog::all_succeed;
use crate::{
    abc, assert_result, assert_transfers, cluster, declared_dead, fleet, fleet_on, midway, open_bank, outlives,
    stale_after,
};

const HOUR: u64 = 3_600_000;

#[tokio::test]
async fn a_connection_that_is_replaced_between_heartbeats_takes_the_lock_again() {
    let fleet = fleet().await;
    let worker = midway(&fleet, "worker", Setup::default().recovery(stale_after(HOUR)), &[("r", "chain")]).await;
    let _rival = fleet.worker("rival", Setup::default()).await;
    let lock = "from pg_locks where locktype = 'advisory' and classid = 'executors'::regclass
                and objid = (select incarnation from executors where executor_id = 'worker')";
    for _ in 0..8 {
        assert_eq!(fleet.site.count(&format!("select count(pg_terminate_backend(pid, 5000)) {lock}")).await, 1);
        until("it has its lock again", async || fleet.site.count(&format!("select count(*) {lock}")).await == 1).await;
        outlives(&fleet, "worker", Duration::ZERO).await;
    }
    worker.release("b");
    assert_result(&fleet, "r", "abc").await;
    assert_eq!((fleet.doers("r", "b").len(), fleet.recoveries("r").await), (1, 0));
}

/// Has the run `r` claimed, and keeps its journal from being read until the returned transaction ends.
async fn slowly_claimed(fleet: &Fleet) -> tokio_postgres::Client {
    fleet.client.pause("r").await.unwrap();
    let obstacle = fleet.site.sql().await;
    obstacle.batch_execute("begin; lock table entries").await.unwrap();
    let resume = "update runs set status = 'ENQUEUED', changed = xid() where id = 'r'";
    fleet.site.sql().await.batch_execute(resume).await.unwrap();
    reaches(&fleet.client, "r", Status::Pending).await;
    obstacle
}

#[tokio::test]
async fn a_claim_that_is_only_slow_is_not_released_as_a_stray() {
    let cluster = cluster().await;
    let (fleet, proxy) = (fleet_on(Site::at(cluster.url())).await, Proxy::start(&cluster).await);
    let worker = midway(&fleet, "worker", Setup::default().url(proxy.url()), &[("r", "chain")]).await;
    // After a lost answer it looks for strays every second.
    proxy.drop_after_next("lost start");
    worker.run("lost start", "chain", json!({"labels": "a"}));
    fleet.result("lost start").await;

    let obstacle = slowly_claimed(&fleet).await;
    let epoch = fleet.site.count("select epoch from runs where id = 'r'").await;
    outlives(&fleet, "worker", Duration::from_millis(2500)).await;
    assert_eq!(fleet.site.count("select epoch from runs where id = 'r'").await, epoch);
    worker.release("b");
    obstacle.batch_execute("commit").await.unwrap();
    assert_result(&fleet, "r", "abc").await;
    assert_eq!(fleet.doers("r", "c").len(), 1);
}

#[tokio::test]
async fn a_run_that_arrives_for_an_incarnation_since_declared_dead_is_dropped_and_recovered() {
    let fleet = fleet().await;
    let worker = midway(&fleet, "worker", Setup::default(), &[("r", "chain")]).await;
    let obstacle = slowly_claimed(&fleet).await;
    fleet.site.sql().await.batch_execute("delete from executors").await.unwrap();
    until("it carries on", async || fleet.site.count("select count(*) from executors").await == 1).await;
    worker.release("b");
    obstacle.batch_execute("commit").await.unwrap();
    assert_result(&fleet, "r", "abc").await;
    assert_eq!((fleet.doers("r", "b").len(), fleet.doers("r", "c").len(), fleet.recoveries("r").await), (2, 1, 1));
}

#[tokio::test]
async fn an_executor_that_is_given_anothers_number_again_finishes_its_runs_and_fences_it() {
    let fleet = fleet().await;
    let first = midway(&fleet, "first", Setup::default(), &[("r", "chain")]).await;
    let number = fleet.site.count("select sum(incarnation) from executors").await;
    first.freeze();
    // What a failover does that loses the registration.
    let lose = format!("delete from executors; alter table executors alter incarnation restart with {number}");
    fleet.site.sql().await.batch_execute(&lose).await.unwrap();

    let _heir = fleet.worker("heir", Setup::default()).await;
    assert_eq!(fleet.site.count("select sum(incarnation) from executors").await, number);
    assert_result(&fleet, "r", "abc").await;
    first.thaw();
    first.release("b");
    until("it carries on", async || fleet.site.count("select count(*) from executors").await == 2).await;
    assert_eq!(fleet.doers("r", "c"), ["heir"]);
    assert_eq!(fleet.site.count("select count(*) from entries").await, 3);
}

#[tokio::test]
async fn a_dead_executors_transaction_is_ended_though_whoever_declared_it_dead_is_gone() {
    let fleet = fleet().await;
    let transfer = open_bank(&fleet).await;
    let frozen = fleet.spawn("frozen", Setup::holding("t").recovery(stale_after(HOUR)));
    frozen.run("r", "transfer", transfer);
    fleet.sees("r", "t", 1).await;
    frozen.freeze();
    fleet.site.sql().await.batch_execute("delete from executors").await.unwrap();

    let _heir = fleet.spawn("heir", Setup::default());
    assert_result(&fleet, "r", "ta").await;
    assert_transfers(&fleet, 1).await;
}

#[tokio::test]
async fn thousands_of_runs_on_one_thread_keep_a_short_lease_and_go_on_after_it_has_lapsed() {
    let cluster = cluster().await;
    let (fleet, proxy) = (fleet_on(Site::at(cluster.url())).await, Proxy::start(&cluster).await);
    let worker = fleet.worker("worker", Setup::holding("b").url(proxy.url()).recovery(stale_after(1500))).await;
    (0..2000).for_each(|n| worker.run(&format!("r{n}"), "chain", abc()));
    until("all are at work", async || fleet.total("b") == 2000).await;
    assert_eq!(fleet.total("b dropped"), 0);

    proxy.refuse(true);
    proxy.drop_connections();
    until("it says so", async || worker.output().contains("steps in flight are dropped")).await;
    until("they are dropped", async || fleet.total("b dropped") == 2000).await;
    worker.release("b");
    proxy.refuse(false);
    all_succeed(&fleet, 2000).await;
    assert_eq!((fleet.total("a"), fleet.total("c")), (2000, 2000));
    assert_eq!(fleet.site.count("select sum(recoveries) from runs").await, 0);
}

#[tokio::test]
async fn a_step_does_not_start_on_an_answer_that_was_held_up_while_its_run_changed_hands() {
    let fleet = fleet().await;
    let frozen = midway(&fleet, "frozen", Setup::default().recovery(stale_after(HOUR)), &[("r", "chain")]).await;
    let sql = fleet.site.sql().await;
    let slow = "create function dawdle() returns trigger language plpgsql as $$ begin perform pg_sleep(1); return null; end $$;
                create trigger dawdle after insert on entries for each row when (new.seq = 2) execute function dawdle()";
    sql.batch_execute(slow).await.unwrap();
    frozen.release("b");
    let dawdling = "select count(*) from pg_stat_activity a where wait_event = 'PgSleep'
                    and pid in (select pid from pg_locks where relation = 'entries'::regclass)";
    until("the checkpoint is under way", async || fleet.site.count(dawdling).await == 1).await;
    frozen.freeze();
    fleet.client.pause("r").await.unwrap();
    fleet.client.resume("r").await.unwrap();
    let _heir = fleet.spawn("heir", Setup::default());
    fleet.result("r").await;
    outlives(&fleet, "heir", Duration::from_secs(1)).await;
    frozen.thaw();
    fleet.sees("r", "result", 1).await;
    assert_eq!(fleet.doers("r", "c"), ["heir"]);
}

#[tokio::test]
async fn an_executor_that_freezes_in_a_claim_does_not_keep_others_from_claiming() {
    let fleet = fleet().await;
    let sql = fleet.site.sql().await;
    // The answer to the claim does not fit in the socket, so its backend is never idle.
    let prepare = "
        select count(start_workflow('chain', jsonb_build_object('labels', 'a', 'padding', repeat('x', 10000))))
        from generate_series(1, 200);
        create function dawdle() returns trigger language plpgsql as $$ begin perform pg_sleep(1); return null; end $$;
        create trigger dawdle before update of executor_id, slot on runs
        for each statement when (current_setting('application_name') = 'claimer') execute function dawdle()";
    sql.batch_execute(prepare).await.unwrap();
    let frozen = fleet.spawn("claimer", Setup::default().recovery(stale_after(1000)));
    let claiming = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'
                    and pid in (select pid from pg_locks where classid = 'queues'::regclass)";
    until("it is claiming", async || fleet.site.count(claiming).await == 1).await;
    frozen.freeze();
    let _heir = fleet.spawn("heir", Setup::default());
    all_succeed(&fleet, 200).await;
}

#[tokio::test]
async fn a_heartbeat_from_a_clock_that_has_been_set_back_does_not_keep_a_frozen_executor_alive() {
    let fleet = fleet().await;
    let frozen = midway(&fleet, "frozen", Setup::default().recovery(stale_after(1000)), &[("r", "chain")]).await;
    frozen.freeze();
    fleet
        .site
        .sql()
        .await
        .batch_execute("update executors set heartbeat_at = now() + interval '1 hour'")
        .await
        .unwrap();
    let _heir = fleet.spawn("heir", Setup::default());
    assert_result(&fleet, "r", "abc").await;
}

#[tokio::test]
async fn a_dead_versions_run_frees_its_slot_and_takes_its_turn_when_that_version_is_back() {
    let fleet = fleet().await;
    let version = |version: &str, setup| Setup { app_version: Some(version.into()), ..setup };
    let single =
        |id: &str| Order::Run { id: id.into(), workflow: "chain".into(), input: abc(), queue: Some("single".into()) };
    let mut old = fleet.spawn("old", version("1", Setup::holding("b")));
    old.order(&single("stranded"));
    fleet.sees("stranded", "b", 1).await;
    old.kill();
    let new = fleet.spawn("new", version("2", Setup::holding("b")));
    new.order(&single("next"));
    fleet.sees("next", "b", 1).await;
    declared_dead(&fleet, "old").await;
    assert_eq!(new.output().matches("freed the slots").count(), 1);

    let _again = fleet.spawn("again", version("1", Setup::default()));
    reaches(&fleet.client, "stranded", Status::Enqueued).await;
    outlives(&fleet, "again", Duration::ZERO).await;
    assert_eq!(fleet.doers("stranded", "b"), ["old"]);
    new.release("b");
    assert_result(&fleet, "stranded", "abc").await;
}
