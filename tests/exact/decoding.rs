//! Whatever is recorded and no longer decodes pauses the run.

use std::collections::BTreeSet;
use std::sync::Mutex;

use durable::{Durable, Status, compensate, recv, workflow};
use serde::{Deserialize, Serialize};
use support::{Site, act, reaches};

use crate::{settled, settles_as};

/// The schemas whose deployed code cannot read an [`Order`]. Decoding may happen where there is no probe to ask.
static CHANGED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// A value whose type a deploy changes. It holds the schema of its test.
#[derive(Serialize, Deserialize)]
#[serde(try_from = "String")]
struct Order(String);

impl TryFrom<String> for Order {
    type Error = &'static str;

    fn try_from(schema: String) -> Result<Self, Self::Error> {
        if CHANGED.lock().unwrap().contains(&schema) { Err("an order has new fields") } else { Ok(Self(schema)) }
    }
}

/// Waits until the run `id` has suspended, and changes the type under it.
async fn deploy(site: &Site, engine: &Durable, id: &str) {
    let waits_for_a_message = async || {
        let run = engine.summary(id).await.unwrap();
        run.status == Status::Suspended && matches!(run.waiting[..], [durable::Waiting::Message { .. }])
    };
    support::until("the run waits for its message", waits_for_a_message).await;
    CHANGED.lock().unwrap().insert(site.schema.clone());
}

async fn roll_back_and_resume(site: &Site, engine: &Durable, id: &str) {
    CHANGED.lock().unwrap().remove(&site.schema);
    engine.resume(id).await.unwrap();
}

#[workflow]
async fn place(schema: String) -> durable::Result<Order> {
    act("place").await?;
    Ok(Order(schema))
}

#[workflow]
async fn buyer(schema: String, by_handle: bool) -> durable::Result<String> {
    let placed = if by_handle { place(schema).start().await?.result().await } else { place(schema).await };
    recv::<()>("go", None).await;
    act(if placed.is_ok() { "confirm" } else { "buy elsewhere" }).await
}

async fn pauses_instead_of_falling_back(by_handle: bool) {
    let site = Site::new().await;
    let engine = site.engine().await;
    buyer(site.schema.clone(), by_handle).id("b").on(&engine).start().await.unwrap();
    deploy(&site, &engine, "b").await;
    engine.send("b", "go", &()).await.unwrap();
    settled(&engine, "b").await;
    assert_eq!(site.probe.take(), ["place"]);
    settles_as(&engine, "b", Status::Paused).await;

    roll_back_and_resume(&site, &engine, "b").await;
    settles_as(&engine, "b", Status::Success).await;
    assert_eq!(site.probe.take(), ["confirm"]);
}

#[tokio::test]
async fn an_awaited_childs_result_that_no_longer_decodes_pauses_the_parent() {
    pauses_instead_of_falling_back(false).await;
}

#[tokio::test]
async fn a_handles_result_that_no_longer_decodes_pauses_the_parent() {
    pauses_instead_of_falling_back(true).await;
}

#[workflow]
async fn refundable(_order: Order) -> durable::Result<String> {
    act("charge").await?;
    compensate(async { act("refund").await });
    recv::<()>("go", None).await;
    act("ship").await
}

#[tokio::test]
async fn an_input_that_no_longer_decodes_pauses_a_run_that_has_an_undo() {
    let site = Site::new().await;
    let engine = site.engine().await;
    refundable(Order(site.schema.clone())).id("r").on(&engine).start().await.unwrap();
    deploy(&site, &engine, "r").await;
    engine.send("r", "go", &()).await.unwrap();
    settles_as(&engine, "r", Status::Paused).await;
    assert_eq!(site.probe.take(), ["charge"]);

    roll_back_and_resume(&site, &engine, "r").await;
    settles_as(&engine, "r", Status::Success).await;
    assert_eq!(site.probe.take(), ["ship"]);
}

#[tokio::test]
async fn an_input_that_no_longer_decodes_does_not_cost_a_cancelled_run_its_undo() {
    let site = Site::new().await;
    let engine = site.engine().await;
    refundable(Order(site.schema.clone())).id("r").on(&engine).start().await.unwrap();
    deploy(&site, &engine, "r").await;
    engine.cancel("r").await.unwrap();
    settles_as(&engine, "r", Status::Paused).await;

    roll_back_and_resume(&site, &engine, "r").await;
    reaches(&engine, "r", Status::Cancelled).await;
    assert_eq!(site.probe.effects(), ["charge", "refund"]);
}

#[workflow]
async fn final_sale(_order: Order) -> durable::Result<String> {
    act("charge").await?;
    recv::<()>("go", None).await;
    act("ship").await
}

#[tokio::test]
async fn an_input_that_no_longer_decodes_fails_a_run_that_has_no_undo() {
    let site = Site::new().await;
    let engine = site.engine().await;
    final_sale(Order(site.schema.clone())).id("f").on(&engine).start().await.unwrap();
    deploy(&site, &engine, "f").await;
    engine.send("f", "go", &()).await.unwrap();
    settles_as(&engine, "f", Status::Error).await;
    assert_eq!(site.probe.effects(), ["charge"]);
}
