use std::time::Duration;

use durable::{RunError, Status, context, step, workflow};
use support::{Site, act, probe, reaches, soon};

#[step(max_attempts = 3, backoff = "5ms", retry_if = |error: &durable::Error| error.message() != "fatal")]
async fn flaky(failures: usize, message: &str) -> durable::Result<u32> {
    probe().hit(context().idempotency_key());
    if probe().hit("try") <= failures { Err(durable::Error::msg(message)) } else { Ok(context().attempt()) }
}

#[workflow]
async fn retries(failures: usize, message: String) -> durable::Result<u32> {
    flaky(failures, &message).await.map_err(|error| error.context("giving up"))
}

#[tokio::test]
async fn a_step_is_tried_again_under_one_idempotency_key() {
    let site = Site::new().await;
    assert_eq!(soon(retries(2, "busy".into()).on(&site.engine().await)).await.unwrap(), 3);
    assert_eq!(site.probe.count(&site.probe.effects()[0]), 3);
}

#[tokio::test]
async fn an_uncaught_step_error_reports_step_attempts_causes_and_backtrace() {
    let engine = Site::new().await.engine().await;
    let error = soon(retries(9, "busy".into()).id("r").on(&engine)).await.unwrap_err();
    assert_eq!(error.to_string(), r#"workflow "r" failed at "flaky" after 3 attempts: giving up: busy"#);
    let stored = engine.summary("r").await.unwrap().failure.unwrap();
    assert_eq!((stored.attempts, stored.error.causes()), (3, &["busy".to_owned()][..]));
    assert!(stored.error.backtrace().unwrap().contains("flaky"));
}

#[tokio::test]
async fn retry_if_stops_the_attempts() {
    let site = Site::new().await;
    soon(retries(9, "fatal".into()).on(&site.engine().await)).await.unwrap_err();
    assert_eq!(site.probe.count("try"), 1);
}

#[step]
async fn key(effect: &str) -> String {
    probe().hit(format!("{effect} {}", context().idempotency_key()));
    probe().pass(effect).await;
    context().idempotency_key()
}

#[workflow]
async fn keys() -> durable::Result<Vec<String>> {
    let (a, b) = tokio::join!(key("a"), key("a"));
    Ok(vec![a, b, durable::branch("side", async { key("a").await }).await, key("last").await])
}

#[tokio::test]
async fn idempotency_keys_differ_between_calls_and_runs_and_survive_a_crash() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("last");
    keys().id("first").on(&doomed).start().await.unwrap();
    site.probe.sees("last", 1).await;
    doomed.crash().await;
    site.probe.release("last");

    let engine = site.engine().await;
    let mut all = soon(keys().id("first").on(&engine)).await.unwrap();
    assert_eq!(site.probe.count(&format!("last {}", all[3])), 2);
    // Providers remember these, so no release may change them.
    assert_eq!(all[0], "90cfe18e-a10e-5846-bccb-5eaf683837db");
    all.extend(soon(keys().id("second").on(&engine)).await.unwrap());
    assert_eq!(all.iter().collect::<std::collections::HashSet<_>>().len(), 8);
}

#[step(timeout = "20ms", max_attempts = 2, backoff = "1ms")]
async fn hangs() -> durable::Result<()> {
    probe().hit("hang");
    std::future::pending().await
}

#[step]
async fn hangs_without_an_error_type() {
    let (token, probe) = (context().cancellation(), probe());
    tokio::spawn(async move {
        token.cancelled().await;
        probe.hit("token fired");
    });
    std::future::pending().await
}

#[workflow]
async fn impatient(typed: bool) -> durable::Result<String> {
    if !typed {
        hangs_without_an_error_type().await;
    }
    Ok(hangs().await.unwrap_err().to_string())
}

#[tokio::test]
async fn a_step_timeout_is_an_error_of_the_attempt() {
    let site = Site::new().await;
    assert_eq!(soon(impatient(true).on(&site.engine().await)).await.unwrap(), r#"step "hangs" timed out after 20ms"#);
    assert_eq!(site.probe.count("hang"), 2);
}

#[tokio::test]
async fn the_default_step_timeout_ends_the_run_if_the_step_cannot_return_it() {
    let site = Site::new().await;
    let engine = site.builder().step_timeout(Duration::from_millis(20)).launch().await.unwrap();
    let Err(RunError::Aborted(failure)) = soon(impatient(false).on(&engine)).await else { panic!("it did not abort") };
    assert_eq!(failure.step.as_deref(), Some("hangs_without_an_error_type"));
    site.probe.sees("token fired", 1).await;
}

#[step]
async fn outer() -> durable::Result<String> {
    act("inner").await
}

#[workflow]
async fn nested() -> durable::Result<String> {
    outer().await
}

#[step(max_attempts = 3)]
async fn double(n: u32) -> u32 {
    n * 2 * context().attempt()
}

#[tokio::test]
async fn a_step_is_a_plain_function_outside_a_workflow_and_inside_a_step() {
    assert_eq!(double(4).await, 8);
    let engine = Site::new().await.engine().await;
    assert_eq!(nested().id("n").on(&engine).await.unwrap(), "inner");
    let names: Vec<String> = engine.history("n").await.unwrap().operations.into_iter().map(|op| op.name).collect();
    assert_eq!(names, ["outer"]);
}

#[workflow]
async fn sees_result() -> durable::Result<()> {
    act("step").await?;
    probe().hit("seen");
    Ok(())
}

#[tokio::test]
async fn a_result_reaches_the_workflow_only_after_its_commit() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let sql = site.sql().await;
    sql.batch_execute("begin; lock table entries in exclusive mode").await.unwrap();
    sees_result().id("s").on(&engine).start().await.unwrap();
    let blocked = "select count(*) from pg_locks where relation = 'entries'::regclass and not granted";
    support::until("the checkpoint waits", async || site.count(blocked).await > 0).await;
    assert_eq!(site.probe.effects(), ["step"]);
    sql.batch_execute("commit").await.unwrap();
    reaches(&engine, "s", Status::Success).await;
    assert_eq!(site.probe.effects(), ["step", "seen"]);
}

#[step(max_attempts = 3, backoff = "1h")]
async fn slow_to_retry() -> durable::Result<u32> {
    probe().hit(format!("attempt {}", context().attempt()));
    Err(durable::Error::msg("not yet"))
}

#[workflow]
async fn backs_off() -> durable::Result<u32> {
    slow_to_retry().await
}

#[tokio::test]
async fn a_long_backoff_is_a_durable_wait_and_the_attempt_count_survives_a_crash() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    backs_off().id("b").on(&doomed).start().await.unwrap();
    reaches(&doomed, "b", Status::Suspended).await;
    doomed.crash().await;

    let engine = site.engine().await;
    site.skip(Duration::from_secs(3601)).await;
    site.probe.sees("attempt 2", 1).await;
    reaches(&engine, "b", Status::Suspended).await;
    site.skip(Duration::from_secs(2 * 3601)).await;
    assert_eq!(soon(engine.handle::<u32>("b").result()).await.unwrap_err().failure().unwrap().attempts, 3);
    assert_eq!(site.probe.effects(), ["attempt 1", "attempt 2", "attempt 3"]);
}
