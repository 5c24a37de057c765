use durable::Durable;
use durable::testing::TestEngine;

use crate::order::{DAY, Payments, order};

async fn shop() -> (TestEngine, Payments) {
    let payments = Payments::default();
    (TestEngine::with(Durable::builder().state(payments.clone())).await, payments)
}

#[tokio::test]
async fn a_shipped_order_is_charged_once() {
    let (engine, payments) = shop().await;
    let run = order(4200).start().await.unwrap();
    engine.advance(6 * DAY).await;
    engine.send(run.id(), "shipped", "parcel-1").await.unwrap();
    assert_eq!(run.result().await.unwrap(), "parcel-1");
    assert_eq!(payments.amounts(), [4200]);
}

#[tokio::test]
async fn an_order_that_is_not_shipped_is_refunded() {
    let (_engine, payments) = shop().await;
    assert!(order(4200).await.is_err());
    assert_eq!(payments.amounts(), [4200, -4200]);
}

#[tokio::test]
async fn it_ends_the_same_after_a_crash_at_any_checkpoint() {
    let (engine, _) = shop().await;
    engine.check_crashes(|| order(4200)).await.unwrap();
}
