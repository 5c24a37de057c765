//! Runs that have had mail, and are in a step when the server changes.

use durable::{Handle, Status, workflow};
use support::standby::Standby;
use support::{act, reaches, soon};

use crate::together_failover::Pair;
use crate::{HOUR, doing, strangers_go_on};

#[workflow]
async fn approved_payment(after: String) -> durable::Result<()> {
    match after.as_str() {
        "message" => drop(durable::recv::<String>("approval", None).await),
        "event" => drop(durable::wait_for_event::<String>("approval", "all", None).await),
        _ => drop(doing("check").queue("checks").await?),
    }
    act(&format!("pay after {after}")).await?;
    act("receipt").await.map(drop)
}

const CAUSES: [&str; 3] = ["message", "event", "child"];

async fn paying(pair: &Pair) -> Vec<Handle<()>> {
    let mut runs = Vec::new();
    for after in CAUSES {
        pair.site.probe.hold(&format!("pay after {after}"));
        runs.push(approved_payment(after.into()).id(after).on(&pair.engine).start().await.unwrap());
    }
    pair.engine.send("message", "approval", "yes").await.unwrap();
    pair.engine.emit("approval", "all", "yes").await.unwrap();
    for after in CAUSES {
        pair.site.probe.sees(&format!("pay after {after}"), 1).await;
    }
    runs
}

async fn each_pays_once(pair: &Pair, runs: Vec<Handle<()>>) {
    strangers_go_on(&pair.engine).await;
    for (after, run) in CAUSES.into_iter().zip(runs) {
        pair.site.probe.release(&format!("pay after {after}"));
        soon(run.result()).await.unwrap();
    }
    assert_eq!(CAUSES.map(|after| pair.site.probe.count(&format!("pay after {after}"))), [1; 3]);
}

#[tokio::test]
async fn a_restart_repeats_no_step_of_a_run_that_has_had_mail() {
    let pair = Pair::new().await;
    let runs = paying(&pair).await;
    pair.primary.restart().await;
    pair.works().await;
    each_pays_once(&pair, runs).await;
}

#[tokio::test]
async fn a_synchronous_failover_repeats_no_step_of_a_run_that_has_had_mail() {
    let mut pair = Pair::new().await;
    let standby = Standby::synchronous(&pair.primary).await;
    let runs = paying(&pair).await;
    pair.fail_over(standby).await;
    each_pays_once(&pair, runs).await;
}

#[workflow]
async fn busy_parent() -> durable::Result<Vec<String>> {
    act("first").await?;
    let child = async { Ok(doing("child").id("child").await?) };
    tokio::select! {
        biased;
        ended = child => ended,
        _ = act("busy") => Ok(Vec::new()),
    }
}

#[tokio::test]
async fn a_busy_parent_whose_child_was_lost_starts_it_again() {
    let mut pair = Pair::new().await;
    let (engine, probe) = (pair.engine.clone(), pair.site.probe.clone());
    ["first", "child", "busy"].into_iter().for_each(|effect| probe.hold(effect));
    let run = busy_parent().on(&engine).start().await.unwrap();
    probe.sees("first", 1).await;
    let standby = pair.lag().await;
    probe.release("first");
    probe.sees("child", 1).await;
    pair.fail_over(standby).await;

    probe.release("child");
    reaches(&engine, "child", Status::Success).await;
    assert_eq!(soon(run.result()).await.unwrap(), ["child"]);
}

/// A long step that a message or a timer can cut short.
#[workflow]
async fn stoppable_job(name: String, has_had_mail: bool) -> durable::Result<String> {
    if has_had_mail {
        durable::recv::<()>("begin", None).await;
    }
    tokio::select! {
        biased;
        _ = durable::recv::<()>("stop", None) => Ok("stopped".into()),
        () = durable::sleep(HOUR) => Ok("too slow".into()),
        done = act(&name) => done,
    }
}

async fn restarted_during_a_job(has_had_mail: bool) -> (Pair, Handle<String>) {
    let pair = Pair::new().await;
    pair.site.probe.hold("job");
    let run = stoppable_job("job".into(), has_had_mail).id("r").on(&pair.engine).start().await.unwrap();
    if has_had_mail {
        pair.engine.send("r", "begin", &()).await.unwrap();
    }
    pair.site.probe.sees("job", 1).await;
    strangers_go_on(&pair.engine).await;
    pair.primary.restart().await;
    pair.works().await;
    strangers_go_on(&pair.engine).await;
    (pair, run)
}

#[tokio::test]
async fn after_a_restart_a_message_still_stops_a_long_step() {
    let (pair, run) = restarted_during_a_job(false).await;
    pair.engine.send("r", "stop", &()).await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), "stopped");
}

#[tokio::test]
async fn after_a_restart_a_timer_still_stops_a_long_step() {
    let (pair, run) = restarted_during_a_job(true).await;
    pair.site.skip(2 * HOUR).await;
    assert_eq!(soon(run.result()).await.unwrap(), "too slow");
}

#[tokio::test]
async fn after_a_restart_a_message_that_came_before_the_end_of_a_step_still_wins() {
    let (pair, run) = restarted_during_a_job(true).await;
    pair.engine.send("r", "stop", &()).await.unwrap();
    for _ in 0..5 {
        strangers_go_on(&pair.engine).await;
    }
    pair.site.probe.release("job");
    assert_eq!(soon(run.result()).await.unwrap(), "stopped");
}
