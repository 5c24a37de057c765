//! SIGTERM, on which a worker calls `shutdown()`, and engines that execute nothing.

use std::time::Duration;

use durable::{ErrorKind, Status, workflow};
use serde_json::json;
use support::worker::Setup;
use support::{act, reaches, soon, until};

use crate::{abc, assert_result, bystander, fleet, midway};

/// Longer than any test waits, so an exit that sits out the grace period fails the test.
const FOR_EVER: Option<Duration> = Some(Duration::from_secs(3600));

#[tokio::test]
async fn shutdown_claims_nothing_more_commits_the_step_in_flight_and_hands_the_run_over() {
    let fleet = fleet().await;
    let setup = Setup { shutdown_grace: FOR_EVER, ..Setup::default() };
    let mut leaving = midway(&fleet, "leaving", setup, &[("r", "fragile")]).await;
    leaving.terminate();
    fleet.sees("leaving", "stopping", 1).await;
    fleet.client.call("chain", &abc()).id("enqueued").start().await.unwrap();
    leaving.run("local", "chain", abc());
    fleet.sees("local", "started", 1).await;
    leaving.release("b");
    assert!(leaving.exited().await.success());
    assert_eq!(fleet.site.count("select count(*) from runs where status = 'ENQUEUED'").await, 3);
    assert_eq!(fleet.site.count("select count(*) from executors").await, 0);

    // It recovers nothing, so what it executes was handed over.
    let _heir = fleet.spawn("heir", bystander());
    for id in ["r", "enqueued", "local"] {
        assert_result(&fleet, id, "abc").await;
        assert_eq!(fleet.doers(id, "a"), [if id == "r" { "leaving" } else { "heir" }]);
        assert_eq!(fleet.recoveries(id).await, 0);
    }
    assert_eq!(fleet.doers("r", "b"), ["leaving"]);
    assert_eq!(fleet.doers("r", "c"), ["heir"]);
}

#[tokio::test]
async fn twenty_restarts_that_each_cut_a_step_short_use_no_recovery_or_retry_attempt() {
    let fleet = fleet().await;
    fleet.client.call("patient", &json!({})).id("r").start().await.unwrap();
    for restart in 1..=20 {
        let setup = Setup { shutdown_grace: Some(Duration::from_millis(5)), ..Setup::holding("a") };
        let mut worker = fleet.spawn(&format!("worker {restart}"), setup);
        fleet.sees("r", "a", restart).await;
        worker.terminate();
        assert!(worker.exited().await.success());
    }
    let _last = fleet.spawn("last", bystander());
    fleet.result("r").await;
    assert_eq!(fleet.recoveries("r").await, 0);
    let attempts = fleet.effects("r", "attempt");
    assert_eq!(attempts.len(), 21);
    assert!(attempts.iter().all(|attempt| attempt.value.starts_with("1 ")), "{attempts:?}");
}

#[tokio::test]
async fn shutdown_does_not_wait_for_a_receive_or_a_months_sleep_and_keeps_their_deadlines() {
    const MONTH: Duration = Duration::from_secs(30 * 86_400);
    let fleet = fleet().await;
    let setup = Setup { shutdown_grace: FOR_EVER, suspend_after: Some(MONTH * 2), ..Setup::default() };
    let mut leaving = fleet.spawn("leaving", setup);
    leaving.run("sleep", "sleeper", json!({"millis": 0, "nap": MONTH.as_millis() as u64}));
    leaving.run("receive", "listener", json!({"messages": 1}));
    let begun = "select count(*) from entries where state = 2";
    until("both wait", async || fleet.site.count(begun).await == 2).await;
    leaving.terminate();
    assert!(leaving.exited().await.success());

    // Deadlines that began again would now be an hour later.
    fleet.site.skip(Duration::from_secs(3600)).await;
    let _heir = fleet.spawn("heir", bystander());
    for (id, wait) in [("sleep", MONTH), ("receive", Duration::from_secs(86_400))] {
        reaches(&fleet.client, id, Status::Suspended).await;
        let run = fleet.client.summary(id).await.unwrap();
        let off = run.wakes_at.unwrap().duration_since(run.created_at).unwrap().abs_diff(wait);
        assert!(off < Duration::from_secs(1800), "{run:?}");
    }
    fleet.client.send("receive", "word", "hello").await.unwrap();
    assert_eq!(fleet.result("receive").await, ["hello"]);
    fleet.site.skip(MONTH).await;
    assert_result(&fleet, "sleep", "ab").await;
}

#[workflow]
async fn known_here() -> durable::Result<String> {
    act("known here").await
}

#[tokio::test]
async fn a_client_only_engine_starts_and_inspects_runs_and_executes_none() {
    let fleet = fleet().await;
    let handle = known_here().on(&fleet.client).start().await.unwrap();
    let _worker = fleet.spawn("worker", Setup::default());
    soon(fleet.client.call("chain", &abc())).await.unwrap();
    assert_eq!(fleet.client.status(handle.id()).await.unwrap(), Status::Enqueued);
    assert!(fleet.site.probe.effects().is_empty());
    let refusal = fleet.client.recover_pending_workflows(&["worker"]).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Configuration);

    let _engine = fleet.site.engine().await;
    assert_eq!(soon(handle.result()).await.unwrap(), "known here");
}
