//! Steps under `#[async_trait]`, in a run and in a unit test.

use std::sync::Arc;

use async_trait::async_trait;
use durable::testing::TestEngine;
use durable::{step, with_state, workflow};
use support::{Probe, Site, probe, soon};

use crate::shop::{ShopError, asked_for};

#[async_trait]
trait Store: Send + Sync {
    type Item;
    async fn bump(&mut self, by: u32) -> u32;
    async fn longest<'a>(&'a self, left: &'a str, right: &str) -> String;
    async fn traced(&self, token: String, _: u8, items: Vec<u8>) -> Result<usize, ShopError>;
    async fn traced_above(&self, id: u8) -> Result<u8, ShopError>;
    async fn shared(self: Arc<Self>, name: String) -> Result<Self::Item, ShopError>;
    async fn show<T: ToString + Send + Sync>(&self, value: T) -> String;
    async fn make(id: u32) -> anyhow::Result<u32>;
}

struct Memory(u32);

fn first_attempt_is_busy() -> Result<(), ShopError> {
    if durable::context().attempt() == 1 { Err(ShopError::Busy(std::time::Duration::from_secs(60))) } else { Ok(()) }
}

#[async_trait]
impl Store for Memory {
    type Item = String;

    #[step]
    #[allow(deprecated)]
    async fn bump(&mut self, by: u32) -> u32 {
        self.0 += by;
        by
    }

    #[step(timeout = "1h")]
    async fn longest<'a>(&'a self, left: &'a str, right: &str) -> String {
        if left.len() > right.len() {
            return left.into();
        }
        right.into()
    }

    #[step(max_attempts = 2, retry_after = asked_for, skip(token), record_inputs)]
    #[tracing::instrument(skip(self, token), err)]
    async fn traced(&self, token: String, _: u8, mut items: Vec<u8>) -> Result<usize, ShopError> {
        items.extend(token.into_bytes());
        first_attempt_is_busy()?;
        Ok(items.len())
    }

    #[tracing::instrument(skip(self), ret)]
    #[step]
    async fn traced_above(&self, id: u8) -> Result<u8, ShopError> {
        Ok(id)
    }

    #[step(max_attempts = 2, retry_if = |error| matches!(error, ShopError::Busy(_)))]
    async fn shared(self: Arc<Self>, name: String) -> Result<Self::Item, ShopError> {
        first_attempt_is_busy()?;
        Ok(name)
    }

    #[step]
    async fn show<T: ToString + Send + Sync>(&self, value: T) -> String {
        probe().hit("show");
        value.to_string()
    }

    #[step]
    async fn make(id: u32) -> anyhow::Result<u32> {
        anyhow::ensure!(id > 0, "no id");
        Ok(id)
    }
}

#[workflow]
async fn uses_the_store() -> durable::Result<String> {
    let mut store = Memory(0);
    let first = (store.bump(2).await, store.longest("ab", "c").await, store.show(1.5).await, Memory::make(3).await?);
    let traced = (store.traced("key".into(), 0, vec![1]).await?, store.traced_above(5).await?);
    Ok(format!("{first:?} {traced:?} {}", Arc::new(store).shared("x".into()).await?))
}

#[tokio::test]
async fn methods_of_every_shape_survive_a_crash_at_each_checkpoint() {
    let engine = TestEngine::with(Site::new().await.builder()).await;
    assert_eq!(soon(uses_the_store().id("r")).await.unwrap(), r#"(2, "ab", "1.5", 3) (4, 5) x"#);
    let history = engine.history("r").await.unwrap();
    let input = history.operations[4].input.as_ref().unwrap().to_string();
    assert!(history.operations.len() == 7 && input.contains(r#""items":[1]"#) && !input.contains("key"), "{input}");
    soon(engine.check_crashes(uses_the_store)).await.unwrap();
}

#[tokio::test]
async fn a_unit_test_gives_a_method_its_state() {
    let probe = Probe::default();
    assert_eq!(with_state(probe.clone(), Memory(0).show(7)).await, "7");
    assert_eq!(probe.effects(), ["show"]);
}
