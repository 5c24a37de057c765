//! Loops, mail, children, undos and streams through a failover or a restart.

use std::time::Duration;

use durable::{Durable, Status, workflow};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use support::cluster::Cluster;
use support::proxy::Proxy;
use support::standby::Standby;
use support::{Site, act, reaches, soon, until};

use crate::together::{booked, post, with_ledger};
use crate::{doing, listener, strangers_go_on};

pub struct Pair {
    pub primary: Cluster,
    proxy: Proxy,
    pub site: Site,
    pub engine: Durable,
}

impl Pair {
    pub async fn new() -> Self {
        let primary = Cluster::options().setting("fsync", "off").start().await;
        let proxy = Proxy::start(&primary).await;
        let site = Site::at(proxy.url());
        let engine = with_ledger(&site, site.builder()).await;
        Self { primary, proxy, site, engine }
    }

    pub async fn lag(&self) -> Standby {
        let standby = Standby::of(&self.primary).await;
        standby.fall_behind(&self.primary).await;
        standby
    }

    pub async fn fail_over(&mut self, standby: Standby) {
        self.primary = standby.promote(&self.primary).await;
        self.proxy.lead_to(&self.primary);
        self.works().await;
    }

    pub async fn works(&self) {
        until("requests work again", async || try_join_all((0..20).map(|_| self.engine.health())).await.is_ok()).await;
    }
}

#[workflow]
async fn ledger_rounds(round: u32) -> durable::Result<u32> {
    post(&format!("round {round}")).await?;
    act(&format!("after {round}")).await?;
    if round == 3 { Ok(round) } else { durable::continue_as_new(ledger_rounds(round + 1)).await }
}

#[tokio::test]
async fn rounds_that_were_lost_are_booked_once() {
    let mut pair = Pair::new().await;
    let probe = pair.site.probe.clone();
    ["after 0", "after 2"].into_iter().for_each(|effect| probe.hold(effect));
    let run = ledger_rounds(0).on(&pair.engine).start().await.unwrap();
    probe.sees("after 0", 1).await;
    let standby = pair.lag().await;
    probe.release("after 0");
    probe.sees("after 2", 1).await;
    pair.fail_over(standby).await;

    probe.release("after 2");
    assert_eq!(soon(run.result()).await.unwrap(), 3);
    assert_eq!(booked(&pair.site).await, ["round 0", "round 1", "round 2", "round 3"]);
}

#[workflow]
async fn busy_reader() -> durable::Result<Vec<String>> {
    let read = async {
        let mut heard = Vec::new();
        while let Some(word) = durable::recv::<String>("word", None).await.filter(|word| word != "end") {
            heard.push(word);
        }
        heard
    };
    tokio::select! {
        biased;
        heard = read => Ok(heard),
        _ = act("busy") => Ok(Vec::new()),
    }
}

#[tokio::test]
async fn a_busy_run_hears_new_mail_after_mail_that_it_had_not_asked_for_was_lost() {
    let mut pair = Pair::new().await;
    let engine = pair.engine.clone();
    pair.site.probe.hold("busy");
    let run = busy_reader().id("r").on(&engine).start().await.unwrap();
    pair.site.probe.sees("busy", 1).await;
    let standby = pair.lag().await;
    for _ in 0..50 {
        engine.send("r", "other", "lost").await.unwrap();
    }
    strangers_go_on(&engine).await;
    pair.fail_over(standby).await;

    for word in ["new", "end"] {
        engine.send("r", "word", word).await.unwrap();
    }
    assert_eq!(soon(run.result()).await.unwrap(), ["new"]);
}

#[workflow]
async fn late_reader() -> durable::Result<Vec<String>> {
    durable::recv::<()>("go", Duration::from_millis(1)).await;
    tokio::select! {
        biased;
        _ = durable::recv::<()>("never", None) => {}
        done = act("busy") => drop(done?),
    }
    let mut heard = Vec::new();
    while let Some(word) = durable::recv::<String>("word", Duration::from_millis(500)).await {
        heard.push(word);
    }
    Ok(heard)
}

#[tokio::test]
async fn mail_that_was_lost_unread_does_not_take_the_place_of_new_mail() {
    let mut pair = Pair::new().await;
    let engine = pair.engine.clone();
    pair.site.probe.hold("busy");
    let run = late_reader().id("r").on(&engine).start().await.unwrap();
    pair.site.probe.sees("busy", 1).await;
    let standby = pair.lag().await;
    for word in ["lost 1", "lost 2"] {
        engine.send("r", "word", word).await.unwrap();
    }
    strangers_go_on(&engine).await;
    pair.fail_over(standby).await;

    for word in ["new 1", "new 2", "new 3"] {
        engine.send("r", "word", word).await.unwrap();
    }
    pair.site.probe.release("busy");
    let mut heard = soon(run.result()).await.unwrap();
    heard.retain(|word| word.starts_with("new"));
    assert_eq!(heard, ["new 1", "new 2", "new 3"]);
}

#[workflow]
async fn ticket_drawer() -> durable::Result<String> {
    act("drawing").await?;
    let ticket = durable::uuid().await.to_string();
    post(&ticket).await?;
    Ok(ticket)
}

#[workflow]
async fn ticket_holder() -> durable::Result<String> {
    let child = ticket_drawer().id("drawer").start().await?;
    tokio::select! {
        biased;
        _ = durable::recv::<()>("never", None) => {}
        done = act("busy") => drop(done?),
    }
    Ok(child.result().await?)
}

#[tokio::test]
async fn a_parent_gets_the_result_that_its_child_has_after_the_childs_first_end_was_lost() {
    let mut pair = Pair::new().await;
    let (engine, probe) = (pair.engine.clone(), pair.site.probe.clone());
    ["drawing", "busy"].into_iter().for_each(|effect| probe.hold(effect));
    let run = ticket_holder().on(&engine).start().await.unwrap();
    tokio::join!(probe.sees("drawing", 1), probe.sees("busy", 1));
    let standby = pair.lag().await;
    probe.release("drawing");
    reaches(&engine, "drawer", Status::Success).await;
    strangers_go_on(&engine).await;
    pair.fail_over(standby).await;

    reaches(&engine, "drawer", Status::Success).await;
    probe.release("busy");
    let ticket = soon(run.result()).await.unwrap();
    assert_eq!(booked(&pair.site).await, [ticket]);
}

#[workflow]
async fn refundable() -> durable::Result<()> {
    post("charge").await?;
    durable::compensate(async {
        post("refund").await?;
        act("refunded").await.map(drop)
    });
    durable::recv::<()>("ship", None).await;
    post("ship").await
}

#[tokio::test]
async fn a_cancel_that_was_lost_half_way_through_its_undo_can_be_made_again() {
    let mut pair = Pair::new().await;
    let (engine, probe) = (pair.engine.clone(), pair.site.probe.clone());
    probe.hold("refunded");
    refundable().id("r").on(&engine).start().await.unwrap();
    reaches(&engine, "r", Status::Suspended).await;
    let standby = pair.lag().await;
    engine.cancel("r").await.unwrap();
    probe.sees("refunded", 1).await;
    pair.fail_over(standby).await;

    engine.cancel("r").await.unwrap();
    probe.release("refunded");
    reaches(&engine, "r", Status::Cancelled).await;
    assert_eq!(booked(&pair.site).await, ["charge", "refund"]);
}

#[tokio::test]
async fn a_lost_run_that_is_started_again_under_its_id_gets_nothing_of_the_lost_one() {
    let mut pair = Pair::new().await;
    let (engine, probe) = (pair.engine.clone(), pair.site.probe.clone());
    let standby = pair.lag().await;
    ["old", "new"].into_iter().for_each(|effect| probe.hold(effect));
    try_join_all((0..60).map(|n| doing("old").id(format!("r{n}")).on(&engine).start())).await.unwrap();
    probe.sees("old", 60).await;
    pair.fail_over(standby).await;

    let runs = try_join_all((0..60).map(|n| doing("new").id(format!("r{n}")).on(&engine).start())).await.unwrap();
    probe.release("old");
    strangers_go_on(&engine).await;
    probe.release("new");
    assert_eq!(soon(try_join_all(runs.iter().map(|run| run.result()))).await.unwrap(), [["new"]; 60]);
}

#[workflow]
async fn chronicle(items: u32) -> durable::Result<()> {
    durable::compensate(async { post("undo").await });
    for item in 0..items {
        post(&format!("item {item:02}")).await?;
        durable::append("items", &item).await;
        durable::send("audience", "word", &item.to_string()).await;
        doing("child").queue("children").await?;
    }
    Ok(())
}

#[tokio::test]
async fn restarts_double_no_booking_item_message_or_child() {
    let pair = Pair::new().await;
    let engine = &pair.engine;
    let heard = listener(30).id("audience").on(engine).start().await.unwrap();
    let run = chronicle(30).id("r").on(engine).start().await.unwrap();
    let followed = tokio::spawn(engine.follow::<u32>("r", "items", 0).boxed().try_collect::<Vec<_>>());
    for children in [3, 10, 17] {
        pair.site.probe.sees("child", children).await;
        pair.primary.crash_restart().await;
    }
    soon(run.result()).await.unwrap();
    assert_eq!(soon(followed).await.unwrap().unwrap(), (0..30).collect::<Vec<_>>());
    assert_eq!(soon(heard.result()).await.unwrap(), (0..30).map(|n| n.to_string()).collect::<Vec<_>>());
    assert_eq!(booked(&pair.site).await, (0..30).map(|n| format!("item {n:02}")).collect::<Vec<_>>());
    assert_eq!(pair.site.probe.count("child"), 30);
}

#[workflow]
async fn busy_watcher() -> durable::Result<Option<String>> {
    act("first").await?;
    tokio::select! {
        biased;
        news = durable::wait_for_event::<String>("news", "all", None) => Ok(news),
        _ = act("busy") => Ok(None),
    }
}

#[tokio::test]
async fn a_busy_run_whose_subscription_was_lost_gets_a_later_event() {
    let mut pair = Pair::new().await;
    let (engine, probe) = (pair.engine.clone(), pair.site.probe.clone());
    ["first", "busy"].into_iter().for_each(|effect| probe.hold(effect));
    let run = busy_watcher().on(&engine).start().await.unwrap();
    probe.sees("first", 1).await;
    let standby = pair.lag().await;
    probe.release("first");
    probe.sees("busy", 1).await;
    strangers_go_on(&engine).await;
    pair.fail_over(standby).await;

    engine.emit("news", "all", "extra").await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap().unwrap(), "extra");
}
