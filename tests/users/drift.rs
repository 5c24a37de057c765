//! Hash order, rotated tokens and patches. A flag stands for what differs between two processes.

use durable::{Status, patched, recv, workflow};
use futures_util::future::join_all;
use support::probe;

use crate::kit::*;

fn hash_order() -> [&'static str; 3] {
    if probe().is_set("restarted") { ["b", "c", "a"] } else { ABC }
}

#[workflow]
async fn slip(who: String) -> durable::Result<String> {
    pay(&who).await
}

#[durable::step]
async fn nth_payment(_nth: usize, who: &str) -> durable::Result<String> {
    effect(&format!("pay {who}")).await
}

#[workflow]
async fn over_a_map(how: String) -> durable::Result<()> {
    for (n, who) in hash_order().into_iter().enumerate() {
        match &*how {
            "uuid" => transfer(who, durable::uuid().await.to_string()).await?,
            "index" => nth_payment(n, who).await?,
            "child" => slip(who.into()).await?,
            _ => pay(who).await?,
        };
        if n == 0 {
            recv::<()>("go", None).await;
        }
    }
    Ok(())
}

async fn reordered(how: &str) -> Case {
    let case = Case::failing(&[]).await;
    begin!(case, over_a_map(how.into()));
    case.sees("did pay a", 1).await;
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    case.suspends().await;
    case.site.probe.set("restarted");
    case.engine.send("r", "go", &()).await.unwrap();
    case.is(Status::Paused).await;
    case
}

#[tokio::test]
async fn a_loop_over_a_map_with_a_uuid_pauses_before_paying_twice() {
    let case = reordered("uuid").await;
    case.engine.retry("r").by_arguments("transfer").await.unwrap();
    assert!(case.question().await.is_some(), "{}", case.story("r").await);
    case.did(&["pay a", "pay c"]).await;
}

#[tokio::test]
async fn a_loop_over_a_map_with_an_index_pauses_before_paying_twice() {
    let case = reordered("index").await;
    case.engine.retry("r").by_arguments("nth_payment").await.unwrap();
    assert!(case.question().await.is_some(), "{}", case.story("r").await);
    case.did(&["pay a", "pay c"]).await;
}

#[tokio::test]
async fn children_over_a_map_go_on_by_their_arguments() {
    let case = reordered("child").await;
    case.engine.retry("r").by_arguments("slip").same_as("go", 1).await.unwrap();
    case.succeeds(&PAID).await;
}

#[tokio::test]
async fn a_payee_who_took_anothers_receipt_is_paid_after_by_arguments() {
    let case = reordered("plain").await;
    case.engine.retry("r").by_arguments("pay").same_as("go", 1).await.unwrap();
    case.succeeds(&PAID).await;
}

#[workflow(strict_arguments)]
async fn all_at_once() -> durable::Result<Vec<String>> {
    all(join_all(hash_order().map(|who| pay(who))).await)
}

#[tokio::test]
async fn payments_in_flight_over_a_map_do_not_swap_keys() {
    let case = Case::failing(&[]).await;
    PAID.iter().for_each(|label| case.site.probe.hold(label));
    begin!(case, all_at_once());
    case.sees("pay c", 1).await;
    case.engine.pause("r").await.unwrap();
    case.is(Status::Paused).await;
    case.site.probe.set("restarted");
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    PAID.iter().for_each(|label| case.site.probe.release(label));
    case.engine.resume("r").await.unwrap();
    if case.settled("r").await == Status::Paused {
        case.engine.retry("r").by_arguments("pay").await.unwrap();
    }
    case.succeeds(&PAID).await;
}

#[workflow]
async fn with_a_token() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ABC {
        let token = probe().is_set("restarted").to_string();
        results.push(match reserve(who).await {
            Ok(_) => transfer(who, token).await,
            Err(error) => Err(error),
        });
    }
    all(results)
}

#[tokio::test]
async fn a_retry_with_a_fresh_token_keeps_every_key() {
    let case = failed!(with_a_token(), ["pay b"]);
    case.site.probe.set("restarted");
    case.retry().await;
    for _ in 0..2 {
        if let Some(step) = case.question().await {
            case.engine.retry("r").same_as(step.as_str(), 1).await.unwrap();
        }
    }
    case.succeeds(&PAID).await;
}

#[workflow]
async fn patched_loop() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ABC {
        if probe().is_set("deployed") && patched("screen").await {
            reserve(who).await?;
        }
        results.push(transfer(who, durable::uuid().await.to_string()).await);
    }
    all(results)
}

#[tokio::test]
async fn a_patch_at_the_head_of_a_retried_loop_pays_nobody_twice() {
    let case = failed!(patched_loop(), ["pay a"]);
    case.site.probe.set("deployed");
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[workflow]
async fn patch_removed() -> durable::Result<String> {
    if probe().is_set("cleaned up") || patched("screen").await {
        reserve("a").await?;
    }
    recv::<()>("go", None).await;
    pay("a").await
}

#[tokio::test]
async fn a_patch_can_be_removed_under_a_run_that_took_the_new_side() {
    let case = Case::failing(&[]).await;
    begin!(case, patch_removed());
    case.suspends().await;
    case.site.probe.set("cleaned up");
    case.engine.send("r", "go", &()).await.unwrap();
    case.succeeds(&["reserve a", "pay a"]).await;
}

#[workflow]
async fn patch_that_waits_first() -> durable::Result<String> {
    if probe().is_set("deployed") && patched("fee").await {
        pay("fee").await?;
        recv::<()>("go", None).await;
    }
    let (a, b) = tokio::try_join!(pay("a"), pay("b"))?;
    Ok(a + &b)
}

#[tokio::test]
async fn two_payments_in_flight_keep_their_keys_behind_a_patch_that_waits() {
    let case = Case::failing(&[]).await;
    ["pay a", "pay b"].iter().for_each(|label| case.site.probe.hold(label));
    begin!(case, patch_that_waits_first());
    case.sees("pay b", 1).await;
    case.engine.pause("r").await.unwrap();
    case.is(Status::Paused).await;
    case.site.probe.set("deployed");
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    ["pay a", "pay b"].iter().for_each(|label| case.site.probe.release(label));
    case.engine.resume("r").await.unwrap();
    case.suspends().await;
    case.engine.send("r", "go", &()).await.unwrap();
    case.succeeds(&["pay fee", "pay a", "pay b"]).await;
}
