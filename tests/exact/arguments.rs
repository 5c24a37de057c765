//! Arguments that differ on replay: calls that swap places pause the run, and mere drift only warns.

use std::collections::HashMap;
use std::time::Duration;

use durable::{Durable, Status, WarningKind, recv, sleep, step, workflow};
use support::{Site, act, probe, reaches, soon};

use crate::ledger::pay;
use crate::{pauses_at, settled, settles_as};

/// Enough that two maps all but never have them in one order.
const PAYEES: [&str; 10] = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j"];

#[step]
async fn balances() -> HashMap<String, u64> {
    PAYEES.into_iter().map(|who| (who.to_owned(), 100)).collect()
}

#[workflow]
async fn over_a_map() -> durable::Result<()> {
    for who in balances().await.into_keys() {
        pay(&who).await?;
        sleep(Duration::from_millis(300)).await;
    }
    Ok(())
}

#[tokio::test]
async fn a_loop_over_a_hash_map_pauses_before_anyone_is_paid_twice() {
    let site = Site::new().await;
    let engine = site.builder().suspend_after(Duration::ZERO).launch().await.unwrap();
    over_a_map().id("m").on(&engine).start().await.unwrap();
    settled(&engine, "m").await;
    let payments = PAYEES.map(|who| site.probe.count(who));
    assert!(payments.iter().all(|&times| times <= 1), "{payments:?}");
    pauses_at(&engine, "m", "pay").await;
}

/// Suspends the run `id`, and wakes it with `flag` set.
async fn replay_with(site: &Site, engine: &Durable, id: &str, flag: &str) {
    reaches(engine, id, Status::Suspended).await;
    site.probe.set(flag);
    engine.send(id, "go", &()).await.unwrap();
    settled(engine, id).await;
}

#[workflow]
async fn in_turn() -> durable::Result<[String; 2]> {
    let [first, second] = if probe().is_set("swapped") { ["b", "a"] } else { ["a", "b"] };
    let first = pay(first).await?;
    recv::<()>("go", None).await;
    Ok([first, pay(second).await?])
}

#[tokio::test]
async fn a_call_with_the_arguments_that_another_recorded_pauses_until_the_order_is_restored() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let handle = in_turn().id("t").on(&engine).start().await.unwrap();
    replay_with(&site, &engine, "t", "swapped").await;
    assert_eq!(["a", "b"].map(|who| site.probe.count(who)), [1, 0]);
    pauses_at(&engine, "t", "pay").await;

    site.probe.clear("swapped");
    engine.resume("t").await.unwrap();
    settles_as(&engine, "t", Status::Success).await;
    assert_eq!(["a", "b"].map(|who| site.probe.count(who)), [1, 1]);
    assert_eq!(soon(handle.result()).await.unwrap(), ["a", "b"]);
}

#[step]
async fn upload(page: u32, token: &str) -> durable::Result<String> {
    act(&format!("page {page} with the {token} token")).await
}

async fn two_pages() -> durable::Result<String> {
    let token = if probe().is_set("rotated") { "new" } else { "old" };
    upload(1, token).await?;
    recv::<()>("go", None).await;
    upload(2, token).await
}

#[workflow]
async fn lenient() -> durable::Result<String> {
    two_pages().await
}

#[workflow(strict_arguments)]
async fn strict() -> durable::Result<String> {
    two_pages().await
}

#[tokio::test]
async fn arguments_that_only_drift_give_a_warning_and_the_run_goes_on() {
    let site = Site::new().await;
    let engine = site.engine().await;
    lenient().id("d").on(&engine).start().await.unwrap();
    replay_with(&site, &engine, "d", "rotated").await;
    assert_eq!(site.probe.effects(), ["page 1 with the old token", "page 2 with the new token"]);
    settles_as(&engine, "d", Status::Success).await;

    let warnings = engine.history("d").await.unwrap().warnings;
    let [warning] = &warnings[..] else { panic!("wanted one warning: {warnings:?}") };
    assert!(matches!(warning.kind, WarningKind::ArgumentsDrifted) && warning.message.contains("upload"), "{warning:?}");
}

async fn pauses_at_the_first_difference(site: &Site, engine: &Durable, call: durable::Call<String>) {
    call.id("s").on(engine).start().await.unwrap();
    replay_with(site, engine, "s", "rotated").await;
    assert_eq!(site.probe.take(), ["page 1 with the old token"]);
    pauses_at(engine, "s", "upload").await;

    site.probe.clear("rotated");
    engine.resume("s").await.unwrap();
    settles_as(engine, "s", Status::Success).await;
    assert_eq!(site.probe.take(), ["page 2 with the old token"]);
}

#[tokio::test]
async fn strict_arguments_on_a_workflow_pause_it_at_the_first_difference() {
    let site = Site::new().await;
    pauses_at_the_first_difference(&site, &site.engine().await, strict()).await;
}

#[tokio::test]
async fn strict_arguments_on_the_builder_pause_any_workflow_at_the_first_difference() {
    let site = Site::new().await;
    let engine = site.builder().strict_arguments(true).launch().await.unwrap();
    pauses_at_the_first_difference(&site, &engine, lenient()).await;
}
