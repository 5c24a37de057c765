//! `ask` and `tell` from one workflow to another.

use std::time::Duration;

use durable::testing::{Replayer, TestEngine};
use durable::{ErrorKind, Retention, Status, Waiting, step, workflow};
use support::{Doomed, Site, act, reaches, soon, until};

use crate::topics::{ADD, CLOSE, cart};
use crate::{HOUR, eager};

#[workflow]
async fn shopper(items: Vec<String>, closes: bool) -> durable::Result<Vec<usize>> {
    let mut counts = Vec::new();
    for item in &items {
        counts.push(durable::ask("cart", ADD, item).or_start(cart()).await?.map_err(durable::Error::msg)?);
    }
    if closes {
        durable::tell("cart", CLOSE, &()).await?;
    }
    act("leave").await?;
    Ok(counts)
}

fn items(words: &str) -> Vec<String> {
    words.split(' ').map(Into::into).collect()
}

#[tokio::test]
async fn a_workflow_waits_for_its_reply_out_of_memory_and_asks_once_through_a_crash() {
    let site = Site::new().await;
    let (doomed, client) = (Doomed::launch(site.builder()).await, site.client().await);
    site.probe.hold("jam");
    let run = shopper(items("tea jam tea"), true).id("s").on(&client).start().await.unwrap();
    site.probe.sees("jam", 1).await;
    reaches(&client, "s", Status::Suspended).await;
    let waiting = client.summary("s").await.unwrap().waiting;
    assert!(
        matches!(&waiting[..], [Waiting::Reply { id, topic, .. }] if id == "cart" && topic == "add"),
        "{waiting:?}"
    );
    doomed.crash().await;
    site.probe.release("jam");
    let _heir = site.engine().await;
    assert_eq!(soon(run.result()).await.unwrap(), [1, 2, 3]);
    assert_eq!(soon(client.handle::<Vec<String>>("cart").result()).await.unwrap(), ["tea", "jam", "tea"]);
    assert_eq!(client.summary("cart").await.unwrap().parent, None);
    for id in ["s", "cart"] {
        Replayer::new().check(&client.history(id).await.unwrap()).await.unwrap();
    }
}

#[tokio::test]
async fn a_suspended_asker_learns_of_the_end_and_its_retry_gets_the_reply_to_the_same_request() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    site.probe.hold("jam");
    let run = shopper(items("tea jam"), false).id("s").on(&engine).start().await.unwrap();
    site.probe.sees("jam", 1).await;
    reaches(&engine, "s", Status::Suspended).await;
    engine.cancel("cart").await.unwrap();
    let error = soon(run.result()).await.unwrap_err().to_string();
    assert!(error.contains("ended as CANCELLED"), "{error}");

    site.probe.release("jam");
    engine.retry("cart").await.unwrap();
    engine.retry("s").await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), [1, 2]);
    assert_eq!(site.probe.effects(), ["tea", "jam", "jam", "leave"]);
}

#[workflow]
async fn impatient() -> durable::Result<Result<usize, ErrorKind>> {
    let asked = durable::ask("cart", ADD, &"tea".into()).timeout(HOUR).or_start(cart()).await;
    Ok(asked.map(Result::unwrap).map_err(|error| error.kind()))
}

#[tokio::test]
async fn a_reply_beats_the_timeout_exactly_if_it_came_before_it_and_is_kept_for_a_paused_asker() {
    for (is_in_time, expected) in [(true, Ok(1)), (false, Err(ErrorKind::TimedOut))] {
        let site = Site::new().await;
        let engine = eager(&site).await;
        site.probe.hold("tea");
        let run = impatient().id("i").on(&engine).start().await.unwrap();
        site.probe.sees("tea", 1).await;
        reaches(&engine, "i", Status::Suspended).await;
        engine.pause("i").await.unwrap();
        if !is_in_time {
            site.skip(2 * HOUR).await;
        }
        site.probe.release("tea");
        engine.tell("cart", CLOSE, &()).await.unwrap();
        reaches(&engine, "cart", Status::Success).await;
        site.skip(2 * HOUR).await;
        engine.prune(Retention::default().status(Status::Success, Duration::ZERO)).await.unwrap();
        assert_eq!(engine.status("cart").await.unwrap(), Status::Success);
        engine.resume("i").await.unwrap();
        assert_eq!(soon(run.result()).await.unwrap(), expected);
        engine.prune(Retention::default().status(Status::Success, Duration::ZERO)).await.unwrap();
        until("all is gone", async || site.count("select count(*) from requests").await == 0).await;
    }
}

#[step]
async fn add_from_a_step() -> durable::Result<usize> {
    let key = durable::context().idempotency_key();
    durable::ask("cart", ADD, &"egg".into()).key(key).await?.map_err(durable::Error::msg)
}

#[workflow]
async fn both_ways() -> durable::Result<(usize, usize, usize)> {
    let ask = || durable::ask("cart", ADD, &"tea".into()).timeout(HOUR).or_start(cart());
    let (one, two) = tokio::try_join!(ask(), ask())?;
    Ok((one.clone().min(two.clone()).unwrap(), one.max(two).unwrap(), add_from_a_step().await?))
}

#[tokio::test]
async fn equal_asks_at_once_are_two_requests_and_the_test_clock_waits_for_replies() {
    let engine = TestEngine::with(durable::Durable::builder().state(support::Probe::default())).await;
    assert_eq!(soon(both_ways()).await.unwrap(), (1, 2, 3));
    drop(engine);
}
