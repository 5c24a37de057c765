//! A run that kills its process, and a step that blocks it.

use std::time::Duration;

use durable::{Status, WarningKind};
use serde_json::json;
use support::worker::{Fleet, Setup, Worker};
use support::{reaches, until};

use crate::backlog::all_succeed;
use crate::{assert_result, bystander, declared_dead, fleet, stale_after};

/// Starts a new process whenever the last has died, until `poison` is given up. Returns all of them.
async fn supervise(fleet: &Fleet, first: Worker) -> Vec<Worker> {
    let mut workers = vec![first];
    while !fleet.client.status("poison").await.is_ok_and(Status::is_finished) {
        let last = workers.last_mut().unwrap();
        let is_over =
            async || last.exit_status().is_some() || fleet.client.status("poison").await.is_ok_and(Status::is_finished);
        until("the process dies", is_over).await;
        if last.exit_status().is_some() {
            workers.push(fleet.spawn(&format!("process {}", workers.len()), Setup::default()));
        }
    }
    workers
}

async fn dies_alone(neighbours: usize, labels: &str, millis: u64) {
    let fleet = fleet().await;
    let first = fleet.worker("first", Setup::holding("a")).await;
    (0..neighbours).for_each(|n| first.run(&format!("n{n}"), "neighbour", json!({"labels": labels, "millis": millis})));
    until("all are at work", async || fleet.total("a") == neighbours).await;
    first.run("poison", "poison", json!({"after": 200}));
    let workers = supervise(&fleet, first).await;

    all_succeed(&fleet, neighbours as i64).await;
    let history = fleet.client.history("poison").await.unwrap();
    assert_eq!(history.run.status, Status::MaxRecoveryAttemptsExceeded);
    let is_accusation =
        |warning: &durable::Warning| warning.kind == WarningKind::Suspect && warning.message.contains("only run");
    assert!(history.warnings.iter().any(is_accusation), "{:?}", history.warnings);
    let log: String = workers.iter().map(Worker::output).collect();
    assert!(log.lines().any(|line| line.contains("kill its executor") && line.contains("id=\"poison\"")), "{log}");
    let most = fleet.site.count("select max(recoveries)::bigint from runs where id <> 'poison'").await;
    println!("{} deaths; a neighbour was recovered at most {most} times", workers.len() - 1);
    assert!(most <= 12, "{most}");
}

#[tokio::test]
async fn a_run_that_kills_its_process_is_given_up_alone_among_a_thousand() {
    dies_alone(1000, "a", 1000).await;
}

#[tokio::test]
async fn neighbours_that_get_further_between_deaths_are_not_charged_for_them() {
    dies_alone(20, "abcdefghijklmnopqrstuvwxyz", 150).await;
}

#[tokio::test]
async fn so_many_guilty_runs_that_every_group_holds_some_are_all_given_up() {
    let fleet = fleet().await;
    for n in 0..8 {
        fleet.client.call("poison", &json!({"after": 200})).id(format!("p{n}")).start().await.unwrap();
    }
    let (left, mut deaths) = ("select count(*) from runs where status <> 'MAX_RECOVERY_ATTEMPTS_EXCEEDED'", 0);
    while fleet.site.count(left).await > 0 {
        assert!(deaths < 32, "the trials do not narrow");
        let mut worker = fleet.spawn(&format!("process {deaths}"), Setup::default());
        until("the process dies", async || worker.exit_status().is_some() || fleet.site.count(left).await == 0).await;
        deaths += 1;
    }
}

#[tokio::test]
async fn a_suspect_is_not_cleared_by_time_in_which_it_could_start_no_step() {
    let fleet = fleet().await;
    fleet.client.call("slow_poison", &json!({"millis": 0})).id("poison").start().await.unwrap();
    for name in ["first", "second"] {
        fleet.spawn(name, Setup::default()).exited().await;
    }
    // It now takes longer to replay than it has ever lasted.
    let slower = r#"update runs set input = '{"millis": 3000}'; update incidents set at = at + interval '1 hour'"#;
    fleet.site.sql().await.batch_execute(slower).await.unwrap();
    fleet.spawn("third", Setup::default()).exited().await;
    assert_eq!(fleet.site.count("select count(*) from runs where company = 1").await, 1, "it did not die on trial");
}

#[tokio::test]
async fn the_history_of_a_bystander_names_the_suspect() {
    let fleet = fleet().await;
    for name in ["first", "second"] {
        let mut worker = fleet.spawn(name, Setup::default());
        worker.run("poison", "poison", json!({"after": 1500}));
        worker.exited().await;
    }
    let mut third = fleet.spawn("third", Setup::holding("a"));
    third.run("bystander", "neighbour", json!({"labels": "a", "millis": 0}));
    third.exited().await;
    let _fourth = fleet.spawn("fourth", Setup::default());
    reaches(&fleet.client, "bystander", Status::Success).await;
    let incidents = fleet.client.history("bystander").await.unwrap().incidents;
    assert_eq!(incidents.iter().map(|incident| incident.suspect.as_deref()).collect::<Vec<_>>(), [Some("poison")]);
}

#[tokio::test]
async fn a_step_that_blocks_the_only_thread_runs_once_and_is_named() {
    let fleet = fleet().await;
    let blocked = fleet.worker("blocked", Setup::default().recovery(stale_after(1000))).await;
    let _rival = fleet.worker("rival", Setup::default()).await;
    blocked.run("r", "blocker", json!({"millis": Duration::from_secs(5).as_millis()}));
    until("it is named", async || blocked.output().contains("\"hog\" blocks its thread")).await;
    assert_eq!(fleet.total("a"), 0);
    assert_result(&fleet, "r", "ha").await;
    assert_eq!((fleet.doers("r", "h"), fleet.recoveries("r").await), (vec!["blocked".to_owned()], 0));
    let warnings = fleet.client.history("r").await.unwrap().warnings;
    assert_eq!(warnings.iter().map(|warning| warning.kind).collect::<Vec<_>>(), [WarningKind::BlockedThread]);
}

#[tokio::test]
async fn a_suspect_gets_its_turn_while_executors_die_of_something_else() {
    let fleet = fleet().await;
    let _coroner = fleet.worker("coroner", bystander()).await;
    let mut first = fleet.worker("first", Setup::holding("a")).await;
    first.run("suspect", "chain", json!({"labels": "a"}));
    fleet.sees("suspect", "a", 1).await;
    first.kill();
    for times in 2..=3 {
        let mut worker = fleet.worker(&format!("witness {times}"), Setup::holding("a")).await;
        fleet.sees("suspect", "a", times).await;
        worker.run(&format!("survivor {times}"), "chain", json!({"labels": "abcdefghijklmnopqrstuvwxyz"}));
        fleet.sees(&format!("survivor {times}"), "a", 1).await;
        worker.kill();
        declared_dead(&fleet, &worker.name).await;
    }
    // Each of these dies before its trials are due, with a survivor in memory that has got a step further.
    for (life, step) in ('b'..='k').map(String::from).enumerate() {
        let mut worker = fleet.worker(&step, Setup::holding(&step)).await;
        fleet.sees("survivor 3", &step, 1).await;
        tokio::time::sleep(Duration::from_millis(700)).await;
        if fleet.client.status("suspect").await.unwrap() == Status::Success {
            return assert!(life > 0, "it has not had to wait");
        }
        worker.kill();
        declared_dead(&fleet, &worker.name).await;
    }
    panic!("the suspect never had a turn");
}

#[tokio::test]
async fn a_slow_suspect_does_not_hold_up_the_trials_of_the_others() {
    let fleet = fleet().await;
    let holding = |steps: &[&str]| Setup { holds: steps.iter().map(|&step| step.into()).collect(), ..Setup::default() };
    let mut first = fleet.worker("first", holding(&["a", "s"])).await;
    first.run("slow", "chain", json!({"labels": "s"}));
    fleet.sees("slow", "s", 1).await;
    (0..11).for_each(|n| first.run(&format!("n{n}"), "chain", json!({"labels": "a"})));
    until("all are at work", async || fleet.total("a") == 11).await;
    first.kill();
    let mut second = fleet.worker("second", holding(&["a", "s"])).await;
    until("all are at work again", async || fleet.total("a") == 22 && fleet.total("s") == 2).await;
    second.kill();
    // They have lasted so long that a trial takes a minute.
    fleet.site.sql().await.batch_execute("update incidents set at = at - interval '1 hour'").await.unwrap();
    let _third = fleet.worker("third", holding(&["s"])).await;
    all_succeed(&fleet, 11).await;
    assert_eq!(fleet.site.count("select count(*) from runs where id = 'slow' and company > 1").await, 1);
}

#[tokio::test]
async fn a_run_that_has_moved_on_while_its_thread_was_blocked_begins_no_step_there() {
    let fleet = fleet().await;
    let blocked = fleet.worker("blocked", Setup::default()).await;
    let slow =
        "create function slow() returns trigger language plpgsql as $$ begin perform pg_sleep(1); return null; end $$;
                create trigger slow after insert on entries for each row when (new.seq = 1) execute function slow()";
    fleet.site.sql().await.batch_execute(slow).await.unwrap();
    blocked.run("r", "chain", json!({"labels": "ab"}));
    fleet.sees("r", "a", 1).await;
    // The answer to that checkpoint arrives while the thread is blocked.
    blocked.run("hog", "blocker", json!({"millis": 5000}));
    fleet.sees("hog", "h", 1).await;
    let _rival = fleet.worker("rival", Setup::default()).await;
    until("the checkpoint commits", async || fleet.site.count("select count(*) from entries").await > 0).await;
    fleet.client.cancel("r").await.unwrap();
    fleet.client.retry("r").await.unwrap();
    assert_result(&fleet, "hog", "ha").await;
    assert_result(&fleet, "r", "ab").await;
    assert_eq!(fleet.doers("r", "b").len(), 1);
}
