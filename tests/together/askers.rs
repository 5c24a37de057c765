//! Runs that ask other runs.

use std::time::Duration;

use durable::testing::TestEngine;
use durable::{Queue, Retention, Status, step, workflow};
use support::{Site, act, probe, reaches};

use crate::accounts::{ORDER, shop};
use crate::{HOUR, eager, soon, succeeds};

async fn order(item: &str) -> durable::Result<String> {
    durable::ask("s", ORDER, &item.into()).or_start(shop(99)).await?.map_err(durable::Error::msg)
}

#[workflow]
async fn basket(items: Vec<String>) -> durable::Result<Vec<String>> {
    let (mut got, mut failure) = (Vec::new(), None);
    for item in items {
        match act(&format!("check {item}")).await {
            Ok(_) => got.push(order(&item).await?),
            Err(error) => failure = Some(error),
        }
    }
    failure.map_or(Ok(got), Err)
}

fn abc() -> Vec<String> {
    ["a", "b", "c"].map(Into::into).into()
}

#[tokio::test]
async fn a_retried_loop_asks_for_the_failed_item_alone_and_gets_its_reply() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    site.probe.set("fail check a");
    soon(basket(abc()).id("r").on(&engine)).await.unwrap_err();
    site.probe.clear("fail check a");
    site.probe.take();
    engine.retry("r").await.unwrap();
    assert_eq!(succeeds::<Vec<String>>(&engine, "r").await, abc());
    assert_eq!(site.probe.effects(), ["check a", "a"]);
}

#[workflow]
async fn patient_basket(items: Vec<String>) -> durable::Result<Vec<String>> {
    let (mut got, mut failure) = (Vec::new(), None);
    for item in items {
        match durable::ask(&item, ORDER, &item).await {
            Ok(reply) => got.push(act(&format!("pack {}", reply.unwrap())).await?),
            Err(error) => failure = Some(error),
        }
    }
    failure.map_or(Ok(got), |error| Err(error.into()))
}

#[tokio::test]
async fn a_retry_makes_an_ask_again_whose_receiver_did_not_exist() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    for id in ["a", "c"] {
        shop(1).id(id).on(&engine).start().await.unwrap();
    }
    soon(patient_basket(abc()).id("r").on(&engine)).await.unwrap_err();
    shop(1).id("b").on(&engine).start().await.unwrap();
    site.probe.take();
    engine.retry("r").await.unwrap();
    assert_eq!(succeeds::<Vec<String>>(&engine, "r").await, ["pack a", "pack b", "pack c"]);
    assert_eq!(site.probe.effects(), ["b", "pack b"]);
}

#[workflow]
async fn buyer(item: String) -> durable::Result<String> {
    Ok(durable::ask("s", ORDER, &item).timeout(HOUR).or_start(shop(99)).await?.unwrap())
}

#[tokio::test]
async fn a_retry_after_a_timeout_gets_the_late_reply_though_a_prune_came_between() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    site.probe.hold("a");
    buyer("a".into()).id("r").on(&engine).start().await.unwrap();
    site.probe.sees("a", 1).await;
    reaches(&engine, "r", Status::Suspended).await;
    site.skip(2 * HOUR).await;
    soon(reaches(&engine, "r", Status::Error)).await;
    site.probe.release("a");
    soon(engine.ask("s", ORDER, &"b".into())).await.unwrap().unwrap();
    engine.prune(Retention::default().status(Status::Success, Duration::ZERO)).await.unwrap();
    engine.retry("r").await.unwrap();
    assert_eq!(succeeds::<String>(&engine, "r").await, "a");
    assert_eq!(site.probe.count("a"), 1);
}

#[workflow]
async fn regular(round: u32, mut got: Vec<String>) -> durable::Result<Vec<String>> {
    got.push(order(&round.to_string()).await?);
    if round == 2 { Ok(got) } else { durable::continue_as_new(regular(round + 1, got)).await }
}

#[tokio::test]
async fn each_round_of_an_asker_gets_its_own_reply_after_a_crash_at_each_checkpoint() {
    let engine = TestEngine::with(durable::Durable::builder().state(support::Probe::default())).await;
    let scenario = async || regular(0, Vec::new()).await.unwrap();
    assert_eq!(soon(engine.check_crashes_with(scenario)).await.unwrap().outcome, ["0", "1", "2"]);
}

#[step]
async fn choose() -> String {
    format!("choice {}", probe().hit("choose"))
}

#[workflow]
async fn chooser() -> durable::Result<(String, String)> {
    Ok((order("first").await?, order(&choose().await).await?))
}

#[tokio::test]
async fn a_rerun_asks_anew_only_downstream() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    soon(chooser().id("r").on(&engine)).await.unwrap();
    engine.rerun("r").dirty("choose").id("t").start().await.unwrap();
    assert_eq!(succeeds::<(String, String)>(&engine, "t").await, ("first".into(), "choice 2".into()));
    assert_eq!(site.probe.count("first"), 1);
}

#[workflow]
async fn traveller() -> durable::Result<()> {
    let clerk = shop(2).queue("one").start().await?;
    let id = clerk.id().to_owned();
    durable::ask(&id, ORDER, &"seat".into()).await?.unwrap();
    durable::compensate(async move { durable::ask(&id, ORDER, &"unseat".into()).await.map(drop) });
    act("pay").await.map(drop)
}

#[tokio::test]
async fn an_undo_asks_a_child_on_a_queue_with_one_slot() {
    let site = Site::new().await;
    let engine = site.builder().queue(Queue::new("one").concurrency(1)).launch().await.unwrap();
    site.probe.set("fail pay");
    soon(traveller().queue("one").on(&engine)).await.unwrap_err();
    assert_eq!(site.probe.effects(), ["seat", "pay", "unseat"]);
}

#[workflow]
async fn bargain_hunter() -> durable::Result<Vec<String>> {
    let mut got = Vec::new();
    for (slow, fast) in [("slow 1", "fast 1"), ("slow 2", "fast 2")] {
        got.push(tokio::select! {
            reply = durable::ask("slow", ORDER, &slow.into()).or_start(shop(9)) => reply?.unwrap(),
            reply = durable::ask("fast", ORDER, &fast.into()).or_start(shop(9)) => reply?.unwrap(),
        });
    }
    act("decide").await?;
    got.push(durable::ask("slow", ORDER, &"last".into()).await?.unwrap());
    Ok(got)
}

#[tokio::test]
async fn late_replies_to_lost_races_change_nothing_in_a_retry() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    site.probe.hold("slow 1");
    site.probe.set("fail decide");
    soon(bargain_hunter().id("r").on(&engine)).await.unwrap_err();
    site.probe.release("slow 1");
    soon(engine.ask("slow", ORDER, &"flush".into())).await.unwrap().unwrap();
    site.probe.clear("fail decide");
    engine.retry("r").await.unwrap();
    assert_eq!(succeeds::<Vec<String>>(&engine, "r").await, ["fast 1", "fast 2", "last"]);
    assert_eq!((site.probe.count("slow 1"), site.probe.count("slow 2")), (1, 1));
}
