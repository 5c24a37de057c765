//! Requests and answers while Postgres restarts or fails over.

use std::time::Duration;

use durable::{Durable, Queue, Status, workflow};
use futures_util::future::{join_all, try_join_all};
use support::cluster::Cluster;
use support::proxy::Proxy;
use support::standby::Standby;
use support::{Site, act, reaches, until};

use crate::accounts::{CLOSE, DEPOSIT, ORDER, account, open_books, shop};
use crate::approvals::{signatures, token};
use crate::{soon, succeeds};

async fn server() -> (Cluster, Proxy, Site) {
    let primary = Cluster::options().setting("fsync", "off").start().await;
    let proxy = Proxy::start(&primary).await;
    let site = Site::at(proxy.url());
    (primary, proxy, site)
}

async fn fail_over(primary: &Cluster, standby: Standby, proxy: &Proxy, engine: &Durable) -> Cluster {
    let promoted = standby.promote(primary).await;
    proxy.lead_to(&promoted);
    until("requests work again", async || try_join_all((0..20).map(|_| engine.health())).await.is_ok()).await;
    promoted
}

#[workflow]
async fn payer(schema: String, cents: i64) -> durable::Result<i64> {
    act(&format!("pay {cents}")).await?;
    Ok(durable::ask("a", DEPOSIT, &cents).or_start(account(schema, 0)).await?.0)
}

#[tokio::test]
async fn restarts_while_payers_are_started_claimed_and_recovered_book_each_deposit_once() {
    let (primary, _proxy, site) = server().await;
    let builder = || site.builder().queue(Queue::new("few").concurrency(3));
    let (doomed, client) = (support::Doomed::launch(builder()).await, site.client().await);
    open_books(&site).await;
    site.probe.hold("book 3");
    let starts = async {
        for n in 1..=24 {
            while payer(site.schema.clone(), n).id(format!("p{n}")).queue("few").on(&client).start().await.is_err() {
                tokio::time::sleep(Duration::from_millis(30)).await;
            }
            tokio::time::sleep(Duration::from_millis(60)).await;
        }
    };
    let faults = async {
        site.probe.sees("book 3", 1).await;
        doomed.crash().await;
        site.probe.release("book 3");
        let heir = builder().launch().await.unwrap();
        for _ in 0..3 {
            primary.crash_restart().await;
            tokio::time::sleep(Duration::from_millis(300)).await;
        }
        heir
    };
    let ((), _heir) = tokio::join!(starts, faults);
    for n in 1..=24 {
        assert_eq!(succeeds::<i64>(&client, &format!("p{n}")).await, n);
    }
    client.tell("a", CLOSE, &()).await.unwrap();
    assert_eq!(succeeds::<i64>(&client, "a").await, 300);
    assert_eq!(site.count("select count(*) from books").await, 24);
}

#[tokio::test]
async fn waiting_callers_get_their_replies_after_a_restart() {
    let (primary, _proxy, site) = server().await;
    let engine = site.engine().await;
    site.probe.hold("0");
    let ask = |n: u32| tokio::spawn(engine.ask("s", ORDER, &n.to_string()).or_start(shop(5)).into_future());
    let mut callers = vec![ask(0)];
    site.probe.sees("0", 1).await;
    callers.extend((1..5).map(ask));
    tokio::time::sleep(Duration::from_millis(500)).await;
    primary.crash_restart().await;
    site.probe.release("0");
    for (n, reply) in soon(join_all(callers)).await.into_iter().enumerate() {
        assert_eq!(reply.unwrap().unwrap(), Ok(n.to_string()));
    }
}

/// The request for "lost" is taken, and then lost with the primary.
async fn loses_a_request(from_a_workflow: bool) {
    let (primary, proxy, site) = server().await;
    let engine = site.engine().await;
    soon(engine.ask("s", ORDER, &"first".into()).or_start(shop(99))).await.unwrap().unwrap();
    reaches(&engine, "s", Status::Suspended).await;
    let standby = Standby::of(&primary).await;
    if from_a_workflow {
        site.probe.hold("ready");
        customer().id("c").on(&engine).start().await.unwrap();
        site.probe.sees("ready", 1).await;
    }
    standby.fall_behind(&primary).await;
    site.probe.hold("lost");
    site.probe.release("ready");
    let caller = (!from_a_workflow).then(|| tokio::spawn(engine.ask("s", ORDER, &"lost".into()).into_future()));
    site.probe.sees("lost", 1).await;
    let _promoted = fail_over(&primary, standby, &proxy, &engine).await;
    site.probe.release("lost");
    for item in ["x", "y"] {
        assert_eq!(soon(engine.ask("s", ORDER, &item.into())).await.unwrap(), Ok(item.into()));
    }
    match caller {
        Some(caller) => {
            let told = soon(caller).await.unwrap();
            assert!(told.is_err() || told == Ok(Ok("lost".into())), "{told:?}");
        }
        None => assert_eq!(succeeds::<String>(&engine, "c").await, "lost"),
    }
}

#[workflow]
async fn customer() -> durable::Result<String> {
    act("ready").await?;
    Ok(durable::ask("s", ORDER, &"lost".into()).await?.unwrap())
}

#[tokio::test]
async fn a_caller_whose_request_a_failover_lost_is_told_or_answered() {
    loses_a_request(false).await;
}

#[tokio::test]
async fn a_workflow_whose_request_a_failover_lost_makes_it_again() {
    loses_a_request(true).await;
}

#[tokio::test]
async fn an_answer_that_a_failover_lost_can_be_given_again_and_ends_no_other_wait() {
    let (primary, proxy, site) = server().await;
    let engine = site.engine().await;
    signatures("ann bob".into()).id("r").on(&engine).start().await.unwrap();
    let ann = token(&site.probe, "ann", 0).await;
    reaches(&engine, "r", Status::Suspended).await;
    let standby = Standby::of(&primary).await;
    standby.fall_behind(&primary).await;
    engine.complete(&ann, "Ann").await.unwrap();
    token(&site.probe, "bob", 0).await;
    let _promoted = fail_over(&primary, standby, &proxy, &engine).await;
    soon(engine.complete(&ann, "Ann")).await.unwrap();
    soon(engine.complete(&token(&site.probe, "bob", 1).await, "Bob")).await.unwrap();
    assert_eq!(succeeds::<Vec<String>>(&engine, "r").await, ["Ann", "Bob"]);
}
