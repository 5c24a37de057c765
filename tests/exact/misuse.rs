//! Misuse works, or gives a warning or an error that names the cause. Nothing hangs.

use std::time::Duration;

use durable::{Status, WarningKind, compensate, recv, step, workflow};
use futures_util::future::BoxFuture;
use support::{Probe, Site, act, probe, reaches, soon};
use tokio::task::yield_now;

use crate::ledger::pay;
use crate::{settled, settles_as};

#[workflow]
async fn yields_in_one_arm() -> durable::Result<[String; 2]> {
    let left = async {
        yield_now().await;
        pay("a").await
    };
    let right = async {
        act("look up b").await?;
        pay("b").await
    };
    let (left, right) = tokio::join!(left, right);
    recv::<()>("go", None).await;
    Ok([left?, right?])
}

#[tokio::test]
async fn a_yield_in_one_arm_of_a_join_does_not_swap_receipts_on_replay() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let handle = yields_in_one_arm().id("y").on(&engine).start().await.unwrap();
    reaches(&engine, "y", Status::Suspended).await;
    engine.send("y", "go", &()).await.unwrap();
    settles_as(&engine, "y", Status::Success).await;
    assert_eq!(["a", "b"].map(|who| site.probe.count(who)), [1, 1]);
    assert_eq!(soon(handle.result()).await.unwrap(), ["a", "b"]);
}

#[workflow]
async fn yields_before_its_undo() -> durable::Result<String> {
    act("charge").await?;
    yield_now().await;
    compensate(async { act("refund").await });
    act("ship").await
}

#[tokio::test]
async fn a_yield_between_a_step_and_its_undo_does_not_lose_the_undo() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.hold("ship");
    yields_before_its_undo().id("y").on(&engine).start().await.unwrap();
    site.probe.sees("ship", 1).await;
    engine.cancel("y").await.unwrap();
    settled(&engine, "y").await;
    assert_eq!(site.probe.effects(), ["charge", "ship", "refund"]);
    settles_as(&engine, "y", Status::Cancelled).await;
}

/// The macro refuses this in a workflow's own body, but cannot see it here.
async fn doze() {
    tokio::time::sleep(Duration::from_millis(50)).await;
}

#[workflow]
async fn dozes() -> durable::Result<String> {
    act("before").await?;
    doze().await;
    act("after").await
}

#[tokio::test]
async fn a_body_that_something_foreign_wakes_goes_on_with_a_warning() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(dozes().id("d").on(&engine)).await.unwrap();
    assert_eq!(site.probe.effects(), ["before", "after"]);
    let warnings = engine.history("d").await.unwrap().warnings;
    assert!(warnings.iter().any(|warning| matches!(warning.kind, WarningKind::ForeignWake)), "{warnings:?}");
}

/// Likewise.
async fn on_a_task<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    tokio::spawn(work).await.unwrap()
}

/// It is given the probe, since a spawned task has no engine to ask.
#[step]
async fn wire_money(probe: Probe) {
    probe.hit("wired");
}

#[workflow]
async fn calls_from_a_task() -> durable::Result<()> {
    let probe = Probe::clone(&probe());
    on_a_task(async move { wire_money(probe).await }).await;
    Ok(())
}

/// Keeps each line of the log as an effect.
struct Log(Probe);

impl std::io::Write for Log {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        self.0.hit(String::from_utf8_lossy(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_step_called_from_a_spawned_task_is_named_in_the_log_and_the_history() {
    let (site, log) = (Site::new().await, Probe::default());
    let lines = log.clone();
    let subscriber = tracing_subscriber::fmt().with_env_filter("warn").with_writer(move || Log(lines.clone()));
    // The test's runtime has one thread, so this hears all of its tasks and no other test's.
    let _listening = tracing::subscriber::set_default(subscriber.finish());
    let engine = site.engine().await;
    soon(calls_from_a_task().id("t").on(&engine)).await.unwrap();
    assert_eq!(site.probe.effects(), ["wired"]);
    assert!(log.effects().iter().any(|line| line.contains("wire_money")), "the log has {:?}", log.effects());

    let warnings = engine.history("t").await.unwrap().warnings;
    let escaped = warnings.iter().find(|warning| matches!(warning.kind, WarningKind::EscapedStep));
    assert!(escaped.is_some_and(|warning| warning.message.contains("wire_money")), "{warnings:?}");
}

/// Checks that `call` ends as `ERROR` with a message that names `operation`, having repeated nothing.
async fn fails_naming(call: durable::Call<()>, operation: &str) {
    let site = Site::new().await;
    let engine = site.engine().await;
    call.id("m").on(&engine).start().await.unwrap();
    settles_as(&engine, "m", Status::Error).await;
    assert!(site.probe.count("wired") <= 1, "{:?}", site.probe.effects());
    let message = format!("{:#}", engine.summary("m").await.unwrap().failure.unwrap().error);
    assert!(message.contains(operation), "{message}");
}

#[workflow]
async fn hands_a_step_to_a_task() -> durable::Result<()> {
    on_a_task(wire_money(Probe::clone(&probe()))).await;
    Ok(())
}

#[tokio::test]
async fn a_step_polled_by_a_spawned_task_fails_the_run_with_its_name() {
    fails_naming(hands_a_step_to_a_task(), "wire_money").await;
}

#[workflow]
async fn hands_a_timer_to_a_task() -> durable::Result<()> {
    on_a_task(durable::sleep(Duration::from_millis(10))).await;
    Ok(())
}

#[tokio::test]
async fn a_sleep_polled_by_a_spawned_task_fails_the_run_with_its_name() {
    fails_naming(hands_a_timer_to_a_task(), "sleep").await;
}

#[step]
async fn wrap(inner: BoxFuture<'static, ()>) {
    inner.await;
}

#[workflow]
async fn hands_a_step_to_a_step() -> durable::Result<()> {
    wrap(Box::pin(wire_money(Probe::clone(&probe())))).await;
    Ok(())
}

#[tokio::test]
async fn a_step_polled_inside_another_fails_the_run_with_its_name() {
    fails_naming(hands_a_step_to_a_step(), "wire_money").await;
}
