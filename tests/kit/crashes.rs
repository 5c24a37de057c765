use std::sync::atomic::{AtomicBool, Ordering};

use durable::{step, workflow};
use support::{act, probe, soon};

use crate::{HOUR, engine};

#[workflow]
async fn courier() -> durable::Result<String> {
    act("ship").await
}

#[workflow]
async fn order(fail: bool) -> durable::Result<Vec<String>> {
    let (reserved, charged) = tokio::join!(act("reserve"), act("charge"));
    durable::compensate(async { act("refund").await });
    durable::sleep(HOUR).await;
    let shipped = courier().await?;
    if fail {
        return Err(durable::Error::msg("lost in the post"));
    }
    Ok(vec![reserved?, charged?, shipped])
}

#[workflow]
async fn chain() -> durable::Result<String> {
    Ok(act("a").await? + &act("b").await? + &act("c").await?)
}

#[step]
async fn raise(flag: &AtomicBool) {
    flag.store(true, Ordering::SeqCst);
}

/// Reads what a step did to memory, which replay does not do again.
#[workflow]
async fn leaky(branching: bool) -> durable::Result<bool> {
    let flag = AtomicBool::new(false);
    act("first").await?;
    raise(&flag).await;
    if branching && flag.load(Ordering::SeqCst) {
        act("only when raised").await?;
        return Ok(true);
    }
    Ok(branching || flag.load(Ordering::SeqCst))
}

#[workflow]
async fn ticket() -> durable::Result<(usize, Option<u32>)> {
    #[step]
    async fn draw() -> usize {
        probe().hit("draw")
    }
    Ok((draw().await, durable::recv("seat", HOUR).await))
}

#[tokio::test]
async fn each_checkpoint_gets_a_real_recovery_and_no_recorded_step_runs_again() {
    let (engine, probe) = engine().await;
    let mut recoveries = Vec::new();
    let scenario = async || {
        let value = chain().id("chain").await.unwrap();
        recoveries.push(engine.summary("chain").await.unwrap().recoveries);
        (value, probe.take())
    };
    let report = soon(engine.check_crashes_with(scenario)).await.unwrap();
    assert_eq!((report.crashes, &*report.outcome.0, report.outcome.1.len()), (3, "abc", 3));
    assert_eq!(recoveries, [0, 1, 1, 1, 0]);
}

#[tokio::test]
async fn a_deterministic_workflow_survives_with_its_sleeps_and_children() {
    let (engine, _) = engine().await;
    let report = soon(engine.check_crashes(|| order(false))).await.unwrap();
    assert_eq!(report.outcome.unwrap(), ["reserve", "charge", "ship"]);
    // Two steps, the start and end of the sleep and of the child, and the child's step.
    assert_eq!(report.crashes, 7);
}

#[tokio::test]
async fn a_failure_is_an_outcome_and_compensations_are_crashed_too() {
    let (engine, _) = engine().await;
    let report = soon(engine.check_crashes(|| order(true))).await.unwrap();
    assert!(report.outcome.unwrap_err().to_string().contains("lost in the post"));
    assert_eq!(report.crashes, 10);
}

#[tokio::test]
async fn an_outcome_that_a_crash_changes_fails_the_check() {
    let (engine, _) = engine().await;
    let error = soon(engine.check_crashes(|| leaky(false))).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "after a crash at checkpoint 2 (the result of \"raise\" in \"leaky\") the outcome is Ok(false), but without \
         one it is Ok(true)"
    );
}

#[tokio::test]
async fn a_replay_that_diverges_fails_the_check() {
    let (engine, _) = engine().await;
    let error = soon(engine.check_crashes(|| leaky(true))).await.unwrap_err().to_string();
    assert!(error.contains("checkpoint 3") && error.contains("no longer calls it"), "{error}");
}

#[tokio::test]
async fn an_outcome_that_varies_by_itself_is_not_blamed_on_a_crash() {
    let (engine, _) = engine().await;
    let error = soon(engine.check_crashes(ticket)).await.unwrap_err().to_string();
    assert!(error.starts_with("even without a crash"), "{error}");

    let seat_only = async || {
        let run = ticket().start().await.unwrap();
        engine.send(run.id(), "seat", &12).await.unwrap();
        run.result().await.unwrap().1
    };
    assert_eq!(soon(engine.check_crashes_with(seat_only)).await.unwrap().outcome, Some(12));
}

#[tokio::test]
async fn a_call_that_cannot_start_does_not_pass() {
    let (engine, _) = engine().await;
    let error = soon(engine.check_crashes(|| chain().id(""))).await.unwrap_err().to_string();
    assert!(error.contains("no outcome"), "{error}");
}
