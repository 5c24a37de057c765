//! Runs that serve requests.

use std::time::Duration;

use durable::testing::{Replayer, TestEngine};
use durable::{ErrorKind, Filter, Retention, Status, Topic, Transaction, step, workflow};
use futures_util::future::try_join_all;
use support::{Site, act, probe, reaches};

use crate::{HOUR, eager, soon, succeeds};

pub const DEPOSIT: Topic<i64, (i64, i64)> = Topic::new("deposit");
pub const CLOSE: Topic<()> = Topic::new("close");
pub const ORDER: Topic<String, Result<String, String>> = Topic::new("order");

pub async fn open_books(site: &Site) {
    site.sql().await.batch_execute("create table books (cents bigint)").await.unwrap();
}

#[step(transaction)]
async fn book(tx: &Transaction<'_>, schema: &str, cents: i64) -> durable::Result<()> {
    tx.execute(&format!("insert into {schema}.books values ($1)"), &[&cents]).await?;
    probe().pass(&format!("book {cents}")).await;
    Ok(())
}

/// Replies with the amount and the new balance, and starts over after three deposits.
#[workflow]
pub async fn account(schema: String, mut balance: i64) -> durable::Result<i64> {
    for _ in 0..3 {
        let request = tokio::select! {
            Some(request) = DEPOSIT.next(None) => request,
            _ = CLOSE.next(HOUR) => return Ok(balance),
        };
        let cents = request.message;
        book(&schema, cents).await?;
        balance += cents;
        request.reply((cents, balance)).await;
    }
    durable::continue_as_new(account(schema, balance)).await
}

/// Takes `count` orders, tells each caller how it went, and fails at its end if one has failed.
#[workflow]
pub async fn shop(count: u32) -> durable::Result<Vec<String>> {
    let (mut done, mut failure) = (Vec::new(), None);
    for _ in 0..count {
        let Some(request) = ORDER.next(None).await else { break };
        match act(&request.message).await {
            Ok(item) => {
                done.push(item.clone());
                request.reply(Ok(item)).await;
            }
            Err(error) => {
                request.reply(Err(error.to_string())).await;
                failure.get_or_insert(error);
            }
        }
    }
    failure.map_or(Ok(done), Err)
}

#[tokio::test]
async fn encrypted_deposits_get_their_own_replies_through_rounds_and_rolling_shutdowns() {
    let site = Site::new().await;
    let keys = || format!("a:{}=", "A".repeat(43)).parse::<durable::Keys>().unwrap();
    let launch = async || site.builder().encryption(keys()).launch().await.unwrap();
    let mut engine = launch().await;
    let client = site.builder().client_only().encryption(keys()).launch().await.unwrap();
    open_books(&site).await;
    let asks = try_join_all(
        (1..=20).map(|n| client.ask("a", DEPOSIT, &n).or_start(account(site.schema.clone(), 0)).into_future()),
    );
    let deploys = async {
        for _ in 0..4 {
            let next = launch().await;
            std::mem::replace(&mut engine, next).shutdown().await;
        }
    };
    let (replies, ()) = soon(async { tokio::join!(asks, deploys) }).await;
    assert!(replies.unwrap().iter().map(|it| it.0).eq(1..=20));
    client.tell("a", CLOSE, &()).await.unwrap();
    assert_eq!(succeeds::<i64>(&client, "a").await, 210);
    assert_eq!(site.count("select count(*) from books").await, 20);
    Replayer::new().check_stored(&client, Filter::new()).await.unwrap().assert_all_fit();
}

#[tokio::test]
async fn a_retry_of_a_loop_that_replied_with_an_error_mends_only_that_order() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    site.probe.set("fail b");
    let order = |item: &str| engine.ask("s", ORDER, &item.into()).key(item).or_start(shop(3));
    for item in ["a", "b", "c"] {
        assert_eq!(soon(order(item)).await.unwrap().is_ok(), item != "b");
    }
    reaches(&engine, "s", Status::Error).await;
    site.probe.clear("fail b");
    engine.retry("s").await.unwrap();
    assert_eq!(succeeds::<Vec<String>>(&engine, "s").await, ["a", "b", "c"]);
    assert_eq!(site.probe.effects(), ["a", "b", "c", "b"]);
    assert_eq!(soon(order("b")).await.unwrap(), Err("b broke".into()));
    assert_eq!(soon(order("c")).await.unwrap(), Ok("c".into()));
}

#[tokio::test]
async fn a_rerun_that_reuses_requests_gives_a_new_caller_its_own_reply() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    for item in ["a", "b"] {
        soon(engine.ask("s", ORDER, &item.into()).or_start(shop(2))).await.unwrap().unwrap();
    }
    reaches(&engine, "s", Status::Success).await;
    engine.rerun("s").dirty("act#1").id("t").start().await.unwrap();
    assert_eq!(soon(engine.ask("t", ORDER, &"z".into())).await.unwrap(), Ok("z".into()));
    assert_eq!(succeeds::<Vec<String>>(&engine, "t").await, ["a", "z"]);
}

const BID: Topic<u32, bool> = Topic::new("bid");

/// Keeps the best bidder waiting until outbid or until the end.
#[workflow(timeout = "2h")]
async fn auction(hours: u32) -> durable::Result<u32> {
    durable::compensate(act("unlist"));
    let mut best: Option<(u32, durable::Responder<bool>)> = None;
    let mut end = std::pin::pin!(durable::sleep(hours * HOUR));
    loop {
        let (bid, responder) = tokio::select! {
            Some(request) = BID.next(None) => request.into_parts(),
            () = &mut end => break,
        };
        if best.as_ref().is_some_and(|best| best.0 >= bid) {
            responder.reply(false).await;
        } else if let Some((_, loser)) = best.replace((bid, responder)) {
            loser.reply(false).await;
        }
    }
    let Some((bid, winner)) = best else { return Ok(0) };
    winner.reply(true).await;
    Ok(bid)
}

#[tokio::test]
async fn an_auction_has_one_winner_after_a_crash_at_each_checkpoint() {
    let engine = TestEngine::with(durable::Durable::builder().state(support::Probe::default())).await;
    let scenario = async || {
        let run = auction(1).id("lot").start().await.unwrap();
        for bid in [5, 9, 7] {
            let _ = engine.ask("lot", BID, &bid).key(bid.to_string()).timeout(Duration::from_millis(250)).await;
        }
        let price = run.result().await.unwrap();
        let told = [5, 9, 7].map(|bid| engine.ask("lot", BID, &bid).key(bid.to_string()).into_future());
        (price, try_join_all(told).await.unwrap())
    };
    assert_eq!(soon(engine.check_crashes_with(scenario)).await.unwrap().outcome, (9, vec![false, true, false]));
}

#[tokio::test]
async fn a_request_stays_however_short_its_timeout() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    shop(9).id("s").on(&engine).start().await.unwrap();
    let told = engine.ask("s", ORDER, &"a".into()).key("k").timeout(Duration::from_micros(1)).await;
    soon(engine.ask("s", ORDER, &"b".into())).await.unwrap().unwrap();
    assert_eq!(site.probe.count("a"), 1, "{told:?}");
}

#[tokio::test]
async fn the_test_clock_skips_to_a_reply_that_waits_for_a_timer() {
    let engine = TestEngine::new().await;
    assert!(soon(engine.ask("lot", BID, &5).or_start(auction(1))).await.unwrap());
}

#[tokio::test]
async fn a_kept_bidder_is_told_of_a_timeout_a_cancel_and_a_terminate() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    for id in ["cancel", "terminate", "timeout"] {
        let bidder = tokio::spawn(engine.ask(id, BID, &9).or_start(auction(5)).into_future());
        reaches(&engine, id, Status::Suspended).await;
        assert!(!soon(engine.ask(id, BID, &1)).await.unwrap());
        match id {
            "cancel" => engine.cancel(id).await.unwrap(),
            "terminate" => engine.terminate(id).await.unwrap(),
            _ => site.skip(3 * HOUR).await,
        }
        assert_eq!(soon(bidder).await.unwrap().unwrap_err().kind(), ErrorKind::NoReply);
    }
}

#[workflow]
async fn careful_shop() -> durable::Result<()> {
    let (item, responder) = ORDER.next(None).await.unwrap().into_parts();
    durable::compensate(async move {
        act("restock").await?;
        responder.reply(Err("restocked".into())).await;
        Ok::<_, durable::Error>(())
    });
    act(&item).await.map(drop)
}

#[tokio::test]
async fn a_compensation_replies_after_an_error_and_after_a_cancel() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    site.probe.set("fail a");
    site.probe.hold("b");
    let order = |item: &str| engine.ask(item, ORDER, &item.into()).or_start(careful_shop()).into_future();
    assert_eq!(soon(order("a")).await.unwrap(), Err("restocked".into()));
    let caller = tokio::spawn(order("b"));
    site.probe.sees("b", 1).await;
    engine.cancel("b").await.unwrap();
    assert_eq!(soon(caller).await.unwrap().unwrap(), Err("restocked".into()));
}

#[tokio::test]
async fn a_pruned_id_starts_afresh_under_an_old_key() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    for item in ["a", "b"] {
        let reply = soon(engine.ask("s", ORDER, &item.into()).key("k").or_start(shop(1))).await.unwrap();
        assert_eq!(reply, Ok(item.into()));
        reaches(&engine, "s", Status::Success).await;
        engine.prune(Retention::default().older_than(Duration::ZERO)).await.unwrap();
    }
}

#[tokio::test]
async fn a_repeat_whose_reply_was_pruned_does_not_hang() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    let order = || engine.ask("s", ORDER, &"a".into()).key("k").or_start(shop(5));
    soon(order()).await.unwrap().unwrap();
    engine.prune(Retention::default().older_than(Duration::ZERO)).await.unwrap();
    let _ = soon(order()).await;
}

#[workflow]
async fn counter_service() -> durable::Result<()> {
    let serve = async |_: u32| {
        for _ in 0..3 {
            let request = ORDER.next(None).await.unwrap();
            let item = act(&request.message).await?;
            request.reply(Ok(item)).await;
        }
        Ok::<_, durable::Error>(())
    };
    tokio::try_join!(durable::branch("left", serve(0)), durable::branch("right", serve(1))).map(drop)
}

#[tokio::test]
async fn two_branches_on_one_topic_reply_to_the_right_callers_through_a_crash() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    site.probe.hold("2");
    let asks = (0..6).map(|n| client.ask("s", ORDER, &n.to_string()).or_start(counter_service()).into_future());
    let asks = tokio::spawn(try_join_all(asks));
    site.probe.sees("2", 1).await;
    doomed.crash().await;
    site.probe.release("2");
    let _heir = eager(&site).await;
    assert_eq!(soon(asks).await.unwrap().unwrap(), (0..6).map(|n| Ok(n.to_string())).collect::<Vec<_>>());
}
