//! Executors as real processes: killed, frozen, cut off and shut down.

mod backlog;
mod hoards;
mod leases;
mod limits;
mod outages;
mod poison;
mod policy;
mod recovery;
mod shutdown;
mod takeover;

use std::time::Duration;

use durable::Recovery;
use serde_json::{Value, json};
use support::cluster::Cluster;
use support::worker::{Fleet, Setup, Worker};
use support::{Site, until};

async fn fleet() -> Fleet {
    fleet_on(Site::new().await).await
}

async fn fleet_on(site: Site) -> Fleet {
    Fleet::new(env!("CARGO_BIN_EXE_worker"), site).await
}

/// A server to break. The machine stays up, so `fsync` would only make a restart slow.
async fn cluster() -> Cluster {
    Cluster::options().setting("fsync", "off").start().await
}

/// The input of a `chain` of the steps a, b and c.
fn abc() -> Value {
    json!({"labels": "abc"})
}

fn stale_after(millis: u64) -> Recovery {
    Recovery::default().stale_timeout(Duration::from_millis(millis))
}

/// An executor that notices deaths, but takes nothing over by itself.
fn bystander() -> Setup {
    Setup::default().recovery(Recovery::default().enabled(false))
}

/// A worker that has these (id, workflow) runs in the middle of step b, with step a committed.
async fn midway(fleet: &Fleet, name: &str, setup: Setup, runs: &[(&str, &str)]) -> Worker {
    let worker = fleet.worker(name, Setup { holds: vec!["b".into()], ..setup }).await;
    for (id, workflow) in runs {
        worker.run(id, workflow, if *workflow == "chain" { abc() } else { json!({}) });
        fleet.sees(id, "b", 1).await;
    }
    worker
}

/// Waits until some executor has declared the worker `name` dead.
async fn declared_dead(fleet: &Fleet, name: &str) {
    let rows = format!("select count(*) from executors where executor_id = '{name}'");
    until(&format!("{name} is declared dead"), async || fleet.site.count(&rows).await == 0).await;
}

/// Waits until the worker `name` has renewed its heartbeat `span` from now or later.
async fn outlives(fleet: &Fleet, name: &str, span: Duration) {
    let sql = fleet.site.sql().await;
    let from = std::time::SystemTime::now() + span;
    let beats = "select from executors where executor_id = $1 and heartbeat_at > $2";
    until(&format!("{name} lives on"), async || !sql.query(beats, &[&name, &from]).await.unwrap().is_empty()).await;
}

/// The run has succeeded with the outputs of the last executions of `labels`, and its workflow never saw another.
async fn assert_result(fleet: &Fleet, id: &str, labels: &str) {
    let result = fleet.result(id).await;
    assert_eq!(result.len(), labels.len(), "{id}: {result:?}");
    for (label, output) in labels.chars().zip(result) {
        assert_eq!(fleet.effects(id, &label.to_string()).pop().map(|effect| effect.value), Some(output.clone()));
        assert!(fleet.effects(id, &format!("{label} seen")).iter().all(|seen| seen.value == output), "{id} {label}");
    }
}

/// Two accounts, and the input of a transfer of 5 between them.
async fn open_bank(fleet: &Fleet) -> Value {
    let tables =
        "create table accounts (id integer primary key, balance integer); create table ledger (run text, output text);
                  insert into accounts values (1, 0), (2, 0)";
    fleet.site.sql().await.batch_execute(tables).await.unwrap();
    json!({"from": 1, "to": 2, "cents": 5, "millis": 0})
}

async fn assert_transfers(fleet: &Fleet, transfers: i64) {
    assert_eq!(fleet.site.count("select count(*) from ledger").await, transfers);
    assert_eq!(fleet.site.count("select balance::bigint from accounts where id = 2").await, 5 * transfers);
    assert_eq!(fleet.site.count("select sum(balance) from accounts").await, 0);
}
