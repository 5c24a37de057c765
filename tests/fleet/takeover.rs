//! One executor finishes another's runs, and the fence keeps the first one out.

use std::time::{Duration, SystemTime};

use support::proxy::Proxy;
use support::worker::{Fleet, Order, Setup};
use support::{Site, until};

use crate::{assert_result, assert_transfers, cluster, fleet, fleet_on, midway, open_bank, outlives, stale_after};

const HOUR: u64 = 3_600_000;

/// The worker `name` gave its own caller the run's real result.
async fn assert_caller_has_result(fleet: &Fleet, id: &str, name: &str) {
    let told = fleet.sees(id, "result", 1).await;
    assert_eq!((&*told.by, serde_json::from_str(&told.value).unwrap()), (name, fleet.result(id).await));
}

#[tokio::test]
async fn a_killed_executors_run_goes_on_elsewhere_without_waiting_for_its_heartbeat() {
    let fleet = fleet().await;
    let mut victim = midway(&fleet, "victim", Setup::default().recovery(stale_after(HOUR)), &[("r", "chain")]).await;
    let _heir = fleet.worker("heir", Setup::default()).await;
    // Deaths are judged more slowly just after the server has started.
    let settled = "select count(*) where pg_postmaster_start_time() < now() - interval '3 seconds'";
    until("the server has settled", async || fleet.site.count(settled).await == 1).await;
    let killed = SystemTime::now();
    victim.kill();
    assert_result(&fleet, "r", "abc").await;
    assert_eq!(fleet.doers("r", "a"), ["victim"]);
    assert_eq!(fleet.doers("r", "b"), ["victim", "heir"]);
    println!("from SIGKILL to the next step: {:?}", fleet.sees("r", "b", 2).await.at.duration_since(killed).unwrap());
}

#[tokio::test]
async fn a_live_executor_keeps_a_slow_step_from_a_replica_with_the_same_id() {
    let fleet = fleet().await;
    let replica = Setup { executor_id: Some("web".into()), ..Setup::default() }.recovery(stale_after(1500));
    let slow = midway(&fleet, "slow", replica.clone(), &[("r", "chain")]).await;
    let eager = fleet.worker("eager", replica).await;
    outlives(&fleet, "web", Duration::from_millis(2600)).await;
    eager.order(&Order::Recover(vec!["web".into()]));
    assert_eq!(fleet.sees("eager", "recovered", 1).await.value, "");
    slow.release("b");
    assert_result(&fleet, "r", "abc").await;
    assert_eq!(fleet.doers("r", "b"), ["slow"]);
    assert_eq!(fleet.recoveries("r").await, 0);
}

#[tokio::test]
async fn a_frozen_executor_cannot_write_after_takeover_and_its_caller_gets_the_real_result() {
    let fleet = fleet().await;
    let frozen = midway(&fleet, "frozen", Setup::default().recovery(stale_after(1000)), &[("r", "chain")]).await;
    frozen.freeze();
    let heir = fleet.spawn("heir", Setup::holding("b"));
    fleet.sees("r", "b", 2).await;

    // The heir has yet to commit step b, so its place in the journal is free.
    frozen.release("b");
    frozen.thaw();
    outlives(&fleet, "frozen", Duration::ZERO).await;
    assert_eq!(fleet.site.count("select count(*) from entries").await, 1);
    heir.release("b");
    assert_result(&fleet, "r", "abc").await;
    assert_eq!(fleet.doers("r", "c"), ["heir"]);
    assert_caller_has_result(&fleet, "r", "frozen").await;

    frozen.run("later", "chain", crate::abc());
    assert_result(&fleet, "later", "abc").await;
}

#[tokio::test]
async fn an_executor_that_lost_its_lock_while_frozen_starts_no_step_on_a_commit_from_before() {
    let fleet = fleet().await;
    let frozen = midway(&fleet, "frozen", Setup::default().recovery(stale_after(HOUR)), &[("r", "chain")]).await;
    let sql = fleet.site.sql().await;
    // Step b's commit waits for this lock, so that its answer reaches a process that is frozen.
    sql.batch_execute("begin; lock table entries in share mode").await.unwrap();
    frozen.release("b");
    let waiting = "select count(*) from pg_locks where relation = 'entries'::regclass and not granted
                   and waitstart < clock_timestamp() - interval '400 milliseconds'";
    until("the checkpoint waits", async || fleet.site.count(waiting).await == 1).await;
    frozen.freeze();
    let cut = "commit; select pg_terminate_backend(pid) from pg_locks
               where locktype = 'advisory' and classid = 'executors'::regclass";
    sql.batch_execute(cut).await.unwrap();

    let _heir = fleet.spawn("heir", Setup::default());
    fleet.result("r").await;
    frozen.thaw();
    assert_caller_has_result(&fleet, "r", "frozen").await;
    assert_eq!(fleet.doers("r", "b"), ["frozen"]);
    assert_eq!(fleet.doers("r", "c"), ["heir"]);
}

#[tokio::test]
async fn a_transaction_that_a_frozen_executor_left_open_is_ended_and_applied_once() {
    let fleet = fleet().await;
    let transfer = open_bank(&fleet).await;
    let frozen = fleet.spawn("frozen", Setup::holding("t").recovery(stale_after(1000)));
    frozen.run("r", "transfer", transfer);
    fleet.sees("r", "t", 1).await;
    frozen.freeze();

    let _heir = fleet.spawn("heir", Setup::default());
    assert_result(&fleet, "r", "ta").await;
    frozen.release("t");
    frozen.thaw();
    assert_caller_has_result(&fleet, "r", "frozen").await;
    assert_transfers(&fleet, 1).await;
}

#[tokio::test]
async fn a_checkpoint_that_a_partition_held_back_is_refused_when_it_arrives() {
    let cluster = cluster().await;
    let (fleet, proxy) = (fleet_on(Site::at(cluster.url())).await, Proxy::start(&cluster).await);
    let setup = Setup::default().url(proxy.url()).recovery(stale_after(1000));
    let cut_off = midway(&fleet, "cut off", setup, &[("r", "chain")]).await;
    proxy.black_hole(true);
    cut_off.release("b");
    let heir = fleet.spawn("heir", Setup::holding("b"));
    fleet.sees("r", "b", 2).await;

    proxy.black_hole(false);
    outlives(&fleet, "cut off", Duration::ZERO).await;
    assert_eq!(fleet.site.count("select count(*) from entries").await, 1);
    heir.release("b");
    assert_result(&fleet, "r", "abc").await;
    assert_eq!(fleet.doers("r", "c"), ["heir"]);
    assert_caller_has_result(&fleet, "r", "cut off").await;
}
