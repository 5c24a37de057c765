//! What becomes of the runs of a process that is gone.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use durable::{Filter, Status, Stranded};
use serde_json::json;
use support::reaches;
use support::worker::{Order, Setup};

use crate::{abc, assert_result, assert_transfers, bystander, declared_dead, fleet, midway, open_bank, outlives};

#[tokio::test]
async fn a_kill_at_any_step_boundary_repeats_only_the_step_that_had_not_committed() {
    let fleet = fleet().await;
    let transfer = open_bank(&fleet).await;
    let mut cases = Vec::new();
    for (workflow, input, labels) in [("chain", abc(), "abc"), ("transfer", transfer, "ta")] {
        for label in labels.chars() {
            // Before the body, after the effect, and after the commit.
            for (point, executions) in
                [(format!("before {label}"), 1), (format!("after {label}"), 2), (format!("before {label} seen"), 1)]
            {
                let id = format!("{workflow} {point}");
                let setup = Setup { dies_at: Some(point), executor_id: Some("web".into()), ..bystander() };
                let mut victim = fleet.spawn(&id, setup);
                victim.run(&id, workflow, input.clone());
                assert_eq!(victim.exited().await.signal(), Some(9), "{id}");
                cases.push((id, labels, label, executions));
            }
        }
    }

    let _restarted = fleet.spawn("restarted", Setup { executor_id: Some("web".into()), ..Setup::default() });
    for (id, labels, killed_at, executions) in cases {
        assert_result(&fleet, &id, labels).await;
        for label in labels.chars() {
            let expected = if label == killed_at { executions } else { 1 };
            assert_eq!(fleet.effects(&id, &label.to_string()).len(), expected, "{id}: step {label}");
        }
        assert_eq!(fleet.recoveries(&id).await, 1, "{id}");
    }
    assert_transfers(&fleet, 6).await;
}

#[tokio::test]
async fn an_interrupted_step_keeps_its_idempotency_key_and_its_attempt_number() {
    let fleet = fleet().await;
    let mut victim = fleet.spawn("victim", Setup::dying_at("after a"));
    victim.run("r", "patient", json!({}));
    victim.exited().await;
    let _heir = fleet.spawn("heir", Setup::default());
    fleet.result("r").await;
    let attempts = fleet.effects("r", "attempt");
    assert_eq!(attempts.len(), 2);
    assert_eq!(attempts[0].value, attempts[1].value);
}

#[tokio::test]
async fn recovery_on_demand_takes_the_named_executors_runs_and_runs_nothing_twice() {
    let fleet = fleet().await;
    let mut named = midway(&fleet, "named", bystander(), &[("one", "chain"), ("two", "chain")]).await;
    let mut other = midway(&fleet, "other", bystander(), &[("left", "chain")]).await;
    let operator = fleet.worker("operator", bystander()).await;
    named.kill();
    other.kill();

    operator.order(&Order::Recover(vec!["named".into()]));
    operator.order(&Order::Recover(vec!["named".into()]));
    fleet.sees("operator", "recovered", 2).await;
    let mut answers: Vec<_> = fleet.effects("operator", "recovered").into_iter().map(|effect| effect.value).collect();
    answers.sort();
    assert_eq!(answers, ["", "one two"]);
    for id in ["one", "two"] {
        assert_eq!(fleet.doers(id, "a"), ["named"]);
        assert_eq!(fleet.doers(id, "c"), ["operator"]);
    }

    // With `enabled` off, the other dead executor's run waits to be listed and resumed by id.
    declared_dead(&fleet, "other").await;
    let incomplete = fleet.client.list(Filter::incomplete()).await.unwrap().runs;
    assert_eq!(incomplete.iter().map(|run| (&*run.id, run.status)).collect::<Vec<_>>(), [("left", Status::Pending)]);
    assert_eq!(fleet.doers("left", "b"), ["other"]);
    fleet.client.resume("left").await.unwrap();
    assert_result(&fleet, "left", "abc").await;
}

#[tokio::test]
async fn a_damaged_row_in_a_recovered_batch_harms_no_neighbour() {
    let fleet = fleet().await;
    let runs = [("first", "chain"), ("bad input", "chain"), ("bad journal", "chain"), ("last", "chain")];
    midway(&fleet, "victim", Setup::default(), &runs).await.kill();
    let damage = r#"update runs set input = '{"labels": 7}' where id = 'bad input';
                    update entries set kind = 99 where run_key = (select key from runs where id = 'bad journal')"#;
    fleet.site.sql().await.batch_execute(damage).await.unwrap();

    let heir = fleet.spawn("heir", Setup::default());
    assert_result(&fleet, "first", "abc").await;
    assert_result(&fleet, "last", "abc").await;
    reaches(&fleet.client, "bad input", Status::Error).await;
    let failure = fleet.client.summary("bad input").await.unwrap().failure.unwrap();
    assert!(failure.to_string().contains("input cannot be decoded"), "{failure}");
    reaches(&fleet.client, "bad journal", Status::Paused).await;
    assert_eq!(heir.output().matches("cannot be loaded").count(), 1);
    assert_eq!(fleet.recoveries("bad input").await, 1);
}

#[tokio::test]
async fn runs_that_nobody_can_take_are_listed_use_no_attempt_and_go_on_once_somebody_can() {
    let fleet = fleet().await;
    let with_instance = Setup { instances: vec!["eu".into()], ..bystander() };
    let runs = [("instance", "Mailer/eu::campaign"), ("name", "chain"), ("neighbour", "chain")];
    let mut victim = midway(&fleet, "victim", with_instance, &runs).await;
    let version = |version: &str| Setup { app_version: Some(version.into()), ..Setup::default() };
    midway(&fleet, "old", version("1.0"), &[("version", "chain")]).await.kill();
    victim.kill();
    fleet.site.sql().await.batch_execute("update runs set workflow = 'removed' where id = 'name'").await.unwrap();

    let heir = fleet.spawn("heir", Setup { instances: vec!["us".into()], ..Setup::default() });
    assert_result(&fleet, "neighbour", "abc").await;
    outlives(&fleet, "heir", Duration::from_millis(1200)).await;
    let stranded = fleet.client.list(Filter::new().stranded()).await.unwrap().runs;
    assert_eq!(
        stranded.iter().map(|run| (&*run.id, run.stranded, run.recoveries)).collect::<Vec<_>>(),
        [
            ("version", Some(Stranded::UnknownVersion), 0),
            ("name", Some(Stranded::UnknownWorkflow), 0),
            ("instance", Some(Stranded::UnknownInstance), 0)
        ]
    );
    for id in ["instance", "name"] {
        assert_eq!(heir.output().matches(&format!("id=\"{id}\"")).count(), 1, "{}", heir.output());
    }

    heir.order(&Order::Register("eu".into()));
    assert_eq!(fleet.result("instance").await.last().unwrap(), "eu");
    let _old_again = fleet.spawn("old again", version("1.0"));
    assert_result(&fleet, "version", "abc").await;
    assert_eq!(fleet.doers("version", "c"), ["old again"]);
}

#[tokio::test]
async fn a_run_that_keeps_killing_its_process_is_given_up_and_its_error_workflow_runs_once() {
    let fleet = fleet().await;
    let mut first = fleet.spawn("first", Setup::dying_at("after b"));
    first.run("r", "mortal", json!({}));
    first.exited().await;
    fleet.spawn("second", Setup::dying_at("after b")).exited().await;

    let _heirs = [fleet.spawn("third", Setup::default()), fleet.spawn("fourth", Setup::default())];
    reaches(&fleet.client, "r", Status::MaxRecoveryAttemptsExceeded).await;
    assert_eq!(fleet.sees("r", "mourned", 1).await.value, "MAX_RECOVERY_ATTEMPTS_EXCEEDED");
    assert_eq!(fleet.doers("r", "b"), ["first", "second"]);

    fleet.client.resume("r").await.unwrap();
    assert_result(&fleet, "r", "abc").await;
    assert_eq!(fleet.site.count("select count(*) from runs where workflow = 'mourn'").await, 1);
    assert_eq!(fleet.total("mourned"), 1);
}

#[tokio::test]
async fn after_a_redeploy_unchanged_workflows_resume_and_an_incompatible_edit_is_reported() {
    let fleet = fleet().await;
    midway(&fleet, "old", Setup::default(), &[("same", "chain"), ("changed", "edited")]).await.kill();
    let mut new = fleet.spawn("new", Setup { edited: true, ..Setup::default() });
    assert_result(&fleet, "same", "abc").await;
    reaches(&fleet.client, "changed", Status::Paused).await;
    let reason = fleet.client.summary("changed").await.unwrap().pause_reason.unwrap();
    assert!(reason.contains("\"work\"") && reason.contains("\"other_work\""), "{reason}");
    assert_eq!(fleet.total("other"), 0);

    new.terminate();
    new.exited().await;
    let _fixed = fleet.spawn("fixed", Setup::default());
    fleet.client.resume("changed").await.unwrap();
    assert_result(&fleet, "changed", "ab").await;
    assert_eq!(fleet.doers("changed", "a"), ["old"]);
}

#[tokio::test]
async fn a_parent_finishes_although_the_process_died_just_after_its_child_committed() {
    let fleet = fleet().await;
    let setup = |id: &str| Setup { dies_at: Some(format!("ended {id}.right")), ..bystander() };
    let mut first = fleet.spawn("first", setup("resident"));
    first.run("resident", "parent", json!({"millis": 0}));
    first.exited().await;

    let mut second = fleet.spawn("second", Setup { holds: vec!["y".into()], ..setup("suspended") });
    second.run("suspended", "parent", json!({"millis": 0}));
    reaches(&fleet.client, "suspended", Status::Suspended).await;
    second.release("y");
    second.exited().await;

    let _heir = fleet.spawn("heir", Setup::default());
    for id in ["resident", "suspended"] {
        let child = format!("{id}.right");
        assert_eq!(fleet.result(id).await[3..5], fleet.result(&child).await);
        assert_eq!(fleet.effects(&child, "y").len(), 1);
        assert_eq!(fleet.doers(id, "b"), ["heir"]);
    }
}
