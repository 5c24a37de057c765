//! `Recovery`, and `resumable = false`.

use std::time::Duration;

use durable::{ErrorKind, Filter, Recovery, Status};
use support::worker::Setup;
use support::{Site, reaches};

use crate::{abc, assert_result, fleet, midway};

#[tokio::test]
async fn without_auto_resume_runs_wait_as_crashed_unless_they_are_too_old() {
    let fleet = fleet().await;
    let runs = [("one", "chain"), ("two", "chain"), ("old", "chain")];
    let mut victim = midway(&fleet, "victim", Setup::default(), &runs).await;
    victim.run("done", "chain", serde_json::json!({"labels": "a"}));
    fleet.result("done").await;
    victim.kill();
    let age = "update runs set created_at = now() - interval '2 hours' where id in ('old', 'done')";
    fleet.site.sql().await.batch_execute(age).await.unwrap();
    let version_of_done = "select xmin::text::bigint from runs where id = 'done'";
    let before = fleet.site.count(version_of_done).await;

    let policy = serde_json::from_str(r#"{"auto_resume": false, "max_resume_age": "1h", "stale_timeout": "5m"}"#);
    let _heir = fleet.spawn("heir", Setup::default().recovery(policy.unwrap()));
    reaches(&fleet.client, "one", Status::Crashed).await;
    reaches(&fleet.client, "two", Status::Crashed).await;
    reaches(&fleet.client, "old", Status::Cancelled).await;
    let reason = fleet.client.summary("old").await.unwrap().failure.unwrap().to_string();
    assert!(reason.contains("max_resume_age of 1h"), "{reason}");
    assert_eq!(fleet.total("b"), 3);

    assert_eq!(fleet.client.list(Filter::new().status(Status::Crashed)).await.unwrap().runs.len(), 2);
    fleet.client.resume("one").await.unwrap();
    assert_result(&fleet, "one", "abc").await;
    assert_eq!(fleet.doers("one", "a"), ["victim"]);
    assert_eq!(fleet.client.status("two").await.unwrap(), Status::Crashed);
    assert_eq!(fleet.client.resume("done").await.unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(fleet.site.count(version_of_done).await, before);
}

#[tokio::test]
async fn with_auto_resume_only_old_and_unresumable_runs_are_held_back() {
    let fleet = fleet().await;
    let runs = [("young", "chain"), ("old", "chain"), ("fragile", "fragile")];
    midway(&fleet, "victim", Setup::default(), &runs).await.kill();
    fleet.client.call("chain", &abc()).id("never begun").start().await.unwrap();
    let age = "update runs set created_at = now() - interval '2 hours' where id in ('old', 'never begun')";
    fleet.site.sql().await.batch_execute(age).await.unwrap();

    let policy = Recovery::default().max_resume_age(Duration::from_secs(3600));
    let _heir = fleet.spawn("heir", Setup::default().recovery(policy));
    assert_result(&fleet, "young", "abc").await;
    assert_result(&fleet, "never begun", "abc").await;
    reaches(&fleet.client, "old", Status::Cancelled).await;
    reaches(&fleet.client, "fragile", Status::Crashed).await;
    assert_eq!(fleet.doers("old", "b"), ["victim"]);
    assert_eq!(fleet.doers("fragile", "b"), ["victim"]);
}

#[tokio::test]
async fn a_policy_that_makes_no_sense_is_refused_by_name() {
    let site = Site::new().await;
    for (policy, setting) in [
        (r#"{"stale_timeout": "0s"}"#, "stale_timeout"),
        (r#"{"stale_timeout": "5years"}"#, "stale_timeout"),
        (r#"{"max_resume_age": "0s"}"#, "max_resume_age"),
    ] {
        let error = site.builder().recovery(serde_json::from_str(policy).unwrap()).launch().await.unwrap_err();
        assert!(error.to_string().contains(setting), "{error}");
    }
    for policy in [r#"{"stale_timeout": "soon"}"#, r#"{"stale_timeout": "-1s"}"#, r#"{"autoresume": false}"#] {
        assert!(serde_json::from_str::<Recovery>(policy).is_err(), "{policy}");
    }
    let defaults = r#"{"enabled": true, "stale_timeout": "30s", "auto_resume": true, "max_resume_age": null}"#;
    assert_eq!(serde_json::from_str::<Recovery>(defaults).unwrap(), Recovery::default());
}
