//! The database goes away, or its answers do.

use std::time::Duration;

use durable::Status;
use support::proxy::Proxy;
use support::worker::Setup;
use support::{Site, reaches, soon, until};

use crate::backlog::{all_succeed, orphans};
use crate::{
    abc, assert_result, assert_transfers, bystander, cluster, declared_dead, fleet_on, midway, open_bank, outlives,
    stale_after,
};

#[tokio::test]
async fn a_postgres_restart_delays_runs_and_causes_no_takeover() {
    let cluster = cluster().await;
    let fleet = fleet_on(Site::at(cluster.url())).await;
    let committing = midway(&fleet, "committing", Setup::default(), &[("commit", "chain")]).await;
    let working = midway(&fleet, "working", Setup::default(), &[("work", "chain")]).await;
    let lapsing =
        midway(&fleet, "lapsing", Setup::default().recovery(stale_after(1000)), &[("lapse", "fragile")]).await;
    let incarnations = "select sum(incarnation) from executors";
    let before = fleet.site.count(incarnations).await;

    cluster.crash().await;
    committing.release("b");
    committing.run("start", "chain", abc());
    // The outage outlasts this worker's lease, so it has to drop its step.
    fleet.sees("lapse", "b dropped", 1).await;
    cluster.start_again().await;
    outlives(&fleet, "working", Duration::from_secs(3)).await;
    working.release("b");
    lapsing.release("b");

    for id in ["commit", "start", "work", "lapse"] {
        assert_result(&fleet, id, "abc").await;
        assert_eq!(fleet.recoveries(id).await, 0, "{id}");
    }
    assert_eq!(fleet.doers("commit", "b"), ["committing"]);
    assert_eq!(fleet.doers("work", "b"), ["working"]);
    assert_eq!(fleet.site.count(incarnations).await, before);
}

#[tokio::test]
async fn every_run_finishes_although_postgres_restarts_in_the_middle_of_recovery() {
    let cluster = cluster().await;
    let fleet = fleet_on(Site::at(cluster.url())).await;
    orphans(&fleet, 1200).await;
    // Recovery gets through its first pages, and no further than this row.
    let obstacle = fleet.site.sql().await;
    let late = "begin; insert into incidents (run_key, epoch, status) select max(key), 1, 'PENDING' from runs";
    obstacle.batch_execute(late).await.unwrap();
    let _heir = fleet.spawn("heir", Setup::default());
    until("recovery is under way", async || fleet.total("a") > 0).await;
    cluster.crash_restart().await;

    all_succeed(&fleet, 1200).await;
    assert_eq!(fleet.total("a"), 1200);
    assert_eq!(fleet.site.count("select max(recoveries)::bigint from runs").await, 1);
}

#[tokio::test]
async fn a_commit_whose_answer_is_lost_takes_effect_once() {
    let cluster = cluster().await;
    let (fleet, proxy) = (fleet_on(Site::at(cluster.url())).await, Proxy::start(&cluster).await);
    let transfer = open_bank(&fleet).await;
    let worker = fleet.worker("worker", Setup::default().url(proxy.url())).await;
    let _rival = fleet.worker("rival", Setup::default()).await;

    // Each pattern is first sent with the write that the run is named after.
    let cases = [
        ("lost start", "lost start", "chain", abc(), "abc"),
        ("checkpoint", "checkpoint b ", "chain", abc(), "abc"),
        ("finish", "[\"finish a ", "chain", abc(), "abc"),
        ("transaction", "transaction t ", "transfer", transfer, "ta"),
    ];
    for (cuts, (id, pattern, workflow, input, labels)) in (1..).zip(cases) {
        proxy.drop_after_next(pattern);
        worker.run(id, workflow, input);
        soon(proxy.wait_for_cuts(cuts)).await;
        fleet.sees(id, "result", 1).await;
        assert_result(&fleet, id, labels).await;
        assert!(labels.chars().all(|label| fleet.effects(id, &label.to_string()).len() == 1), "{id}");
        assert_eq!(fleet.recoveries(id).await, 0, "{id}");
    }
    assert_transfers(&fleet, 1).await;
}

#[tokio::test]
async fn a_recovery_whose_answer_is_lost_still_obeys_the_policy() {
    let cluster = cluster().await;
    let (fleet, proxy) = (fleet_on(Site::at(cluster.url())).await, Proxy::start(&cluster).await);
    midway(&fleet, "victim", Setup::default(), &[("fragile", "fragile"), ("sturdy", "chain")]).await.kill();
    let _witness = fleet.spawn("witness", bystander());
    declared_dead(&fleet, "victim").await;

    proxy.drop_after_next("recoveries + 1");
    let _heir = fleet.spawn("heir", Setup::default().url(proxy.url()));
    reaches(&fleet.client, "fragile", Status::Crashed).await;
    assert_result(&fleet, "sturdy", "abc").await;
    assert_eq!(proxy.cuts(), 1);
    assert_eq!(fleet.doers("fragile", "b"), ["victim"]);
    assert_eq!(fleet.recoveries("sturdy").await, 1);
}

#[tokio::test]
async fn a_black_holed_listener_reconnects_and_checks_its_waiters_again() {
    let cluster = cluster().await;
    let (fleet, proxy) = (fleet_on(Site::at(cluster.url())).await, Proxy::start(&cluster).await);
    let url = format!("{}?application_name=waiter", proxy.url());
    let never_polling = fleet.site.builder().database_url(url).client_only().poll_interval(Duration::from_secs(86_400));
    let waiter = never_polling.launch().await.unwrap();
    let listening = "select count(*) from pg_stat_activity where application_name = 'waiter' and query like 'LISTEN%'";
    until("it listens", async || fleet.site.count(listening).await == 1).await;
    let handle = waiter.call("chain", &abc()).id("r").start().await.unwrap();
    let result = tokio::spawn(handle.result());

    proxy.black_hole_senders_of("LISTEN");
    let _worker = fleet.spawn("worker", Setup::default());
    assert_eq!(soon(result).await.unwrap().unwrap(), serde_json::json!(fleet.result("r").await));
}
