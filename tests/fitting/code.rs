//! Steps in the shapes that a service's code and tests have.

use std::sync::Arc;

use async_trait::async_trait;
use durable::{Status, step, with_state, workflow};
use support::{Site, act, probe, reaches, soon};

#[async_trait]
trait Gateway: Send + Sync {
    async fn charge(&self, card: &str, amount: (u64, u64)) -> durable::Result<String>;

    #[step]
    async fn thank(&self) {
        probe().hit("thank");
    }
}

struct Flaky;

#[async_trait]
impl Gateway for Flaky {
    #[step(max_attempts = 2, backoff = "1ms")]
    async fn charge(&self, card: &str, (units, cents): (u64, u64)) -> durable::Result<String> {
        if probe().hit("charge") == 1 {
            return Err(durable::Error::msg("busy"));
        }
        Ok(format!("{card} {units}.{cents}"))
    }
}

#[workflow]
async fn buys() -> durable::Result<String> {
    let gateway = durable::state::<Arc<dyn Gateway>>();
    let receipt = gateway.charge("visa", (4, 20)).await?;
    gateway.thank().await;
    act("end").await.map(|_| receipt)
}

#[tokio::test]
async fn steps_under_async_trait_are_retried_recorded_and_replayed() {
    let site = Site::new().await;
    let builder = || site.builder().state(Arc::new(Flaky) as Arc<dyn Gateway>);
    let doomed = support::Doomed::launch(builder()).await;
    site.probe.hold("end");
    buys().id("r").on(&doomed).start().await.unwrap();
    site.probe.sees("end", 1).await;
    doomed.crash().await;
    site.probe.release("end");
    let engine = builder().launch().await.unwrap();
    assert_eq!(soon(engine.handle::<String>("r").result()).await.unwrap(), "visa 4.20");
    assert_eq!(site.probe.effects(), ["charge", "charge", "thank", "end", "end"]);
}

#[step]
async fn describe() -> String {
    tokio::task::yield_now().await;
    format!("{} {}", durable::state::<u8>(), durable::state::<char>())
}

#[tokio::test]
async fn a_unit_test_gives_a_step_its_state() {
    let (one, other) = (with_state(1u8, describe()), with_state(2u8, describe()));
    assert_eq!(with_state('x', async { tokio::join!(one, other) }).await, ("1 x".into(), "2 x".into()));
}

#[step]
async fn cancel(id: &str) -> durable::Result<()> {
    Ok(durable::context().engine()?.cancel(id).await?)
}

#[workflow]
async fn cancels(id: Option<String>) -> durable::Result<()> {
    match id {
        Some(id) => cancel(&id).await,
        None => durable::recv::<()>("never", None).await.ok_or_else(|| "it timed out".into()),
    }
}

#[tokio::test]
async fn a_step_reaches_its_own_engine_among_several() {
    let engines = [Site::new().await.engine().await, Site::new().await.engine().await];
    for engine in &engines {
        cancels(None).id("victim").on(engine).start().await.unwrap();
    }
    soon(cancels(Some("victim".into())).on(&engines[1])).await.unwrap();
    reaches(&engines[1], "victim", Status::Cancelled).await;
    reaches(&engines[0], "victim", Status::Suspended).await;
}
