//! Keyed and fair queues, with compensations, debounces, requests and new declarations.

use std::time::{Duration, SystemTime};

use durable::{Queue, Status, Topic, compensate, workflow};
use support::{Doomed, Site, act, reaches, soon};

use crate::{HOUR, all_end, builder, dispatched, job, launch, succeeds};

fn keyed(site: &Site) -> durable::Builder {
    builder(site).queue(Queue::new("q").per_key(1))
}

#[workflow]
async fn undoes(round: u32) -> durable::Result<()> {
    act(&format!("round {round}")).await?;
    if round == 0 {
        return durable::continue_as_new(undoes(1)).await;
    }
    compensate(async { act("undo").await });
    durable::sleep(HOUR).await;
    Ok(())
}

#[tokio::test]
async fn a_turn_lasts_through_a_new_round_a_cancel_and_a_crash_in_the_compensation() {
    let site = Site::new().await;
    let doomed = Doomed::launch(keyed(&site)).await;
    site.probe.hold("undo");
    undoes(0).id("a").queue("q").key("k").on(&doomed).start().await.unwrap();
    job("next".into()).id("next").queue("q").key("k").on(&doomed).start().await.unwrap();
    reaches(&doomed, "a", Status::Suspended).await;
    let wakes_at = doomed.summary("next").await.unwrap().wakes_at;
    assert!(wakes_at.is_none_or(|at| at < SystemTime::now() + HOUR), "{wakes_at:?}");
    doomed.cancel("a").await.unwrap();
    site.probe.sees("undo", 1).await;
    doomed.crash().await;
    let _engine = keyed(&site).launch().await.unwrap();
    site.probe.sees("undo", 2).await;
    dispatched(&site).await;
    site.probe.release("undo");
    all_end(&site).await;
    assert_eq!(site.probe.effects(), ["round 0", "round 1", "undo", "undo", "next"]);
}

#[tokio::test]
async fn a_debounce_behind_its_key_runs_once_with_the_last_arguments() {
    let site = Site::new().await;
    let doomed = Doomed::launch(keyed(&site)).await;
    let (client, quiet) = (site.client().await, Duration::from_millis(50));
    let sync = |name: &str| job(name.into()).queue("q").key("k").debounce("k", quiet).max_wait(2 * quiet).on(&client);
    site.probe.hold("v1");
    sync("v1").start().await.unwrap();
    site.probe.sees("v1", 1).await;
    let second = sync("v2").start().await.unwrap();
    doomed.crash().await;
    let _engine = keyed(&site).launch().await.unwrap();
    site.probe.sees("v1", 2).await;
    assert_eq!(sync("v3").start().await.unwrap().id(), second.id());
    dispatched(&site).await;
    site.probe.release("v1");
    assert_eq!(soon(second.result()).await.unwrap(), "v3");
    assert_eq!(site.probe.effects(), ["v1", "v1", "v3"]);
}

const ECHO: Topic<u32, u32> = Topic::new("echo");

#[workflow]
async fn echoes() -> durable::Result<()> {
    if let Some(request) = ECHO.next(None).await {
        let number = request.message;
        act("echo").await?;
        request.reply(number).await;
    }
    Ok(())
}

#[tokio::test]
async fn runs_that_an_ask_or_a_transaction_starts_have_their_keys_and_labels() {
    let site = Site::new().await;
    let engine = keyed(&site).launch().await.unwrap();
    site.probe.hold("first");
    let mut sql = site.sql().await;
    let tx = sql.transaction().await.unwrap();
    job("first".into()).id("first").queue("q").key("k").label("l", "v").on(&engine).start_in(&tx).await.unwrap();
    tx.commit().await.unwrap();
    let ask = engine.ask("asked", ECHO, &7).or_start(echoes().queue("q").key("k").label("l", "v"));
    let release = async {
        reaches(&engine, "asked", Status::Enqueued).await;
        dispatched(&site).await;
        assert_eq!(site.probe.count("echo"), 0);
        site.probe.release("first");
    };
    assert_eq!(tokio::join!(soon(ask), release).0.unwrap(), 7);
    assert_eq!(crate::ids(&engine, durable::Filter::new().label("l", "v")).await, ["asked", "first"]);
}

#[tokio::test]
async fn keys_hold_nothing_back_on_a_queue_that_is_undeclared_or_has_lost_its_limit() {
    let site = Site::new().await;
    let engine = keyed(&site).launch().await.unwrap();
    for queue in ["undeclared", "q"] {
        let call = |name: &str| job(name.into()).queue(queue).key("k");
        engine.start_all([call("late").delay(HOUR), call(queue).id(queue)]).await.unwrap();
    }
    assert!(succeeds(&engine, "undeclared").await);
    assert_eq!(site.probe.count("q"), 0);
    engine.shutdown().await;
    let engine = builder(&site).queue(Queue::new("q")).launch().await.unwrap();
    assert!(succeeds(&engine, "q").await);
}

#[tokio::test]
async fn a_fair_queue_with_keys_serves_a_small_tenant_early_and_each_key_in_order() {
    let site = Site::new().await;
    let client = site.client().await;
    let call = |tenant: &str, key: u32, n: u32| {
        job(format!("{tenant}{key} {n}")).queue("q").tenant(tenant).key(format!("{tenant}{key}"))
    };
    let flood = (0..3).flat_map(|n| (0..5).map(move |key| call("f", key, n)));
    client.start_all(flood.chain((0..2).map(|n| call("s", 0, n)))).await.unwrap();
    site.probe.hold("s0 0");
    let doomed = Doomed::launch(builder(&site).queue(Queue::new("q").concurrency(1).per_key(1).fair())).await;
    site.probe.sees("s0 0", 1).await;
    doomed.crash().await;
    site.probe.release("s0 0");
    let _engine = launch(&site).await;
    all_end(&site).await;
    let effects = site.probe.effects();
    assert!(effects.len() == 18 && effects.iter().position(|it| it == "s0 1") < Some(9), "{effects:?}");
    for key in ["f0", "f1", "f2", "f3", "f4", "s0"] {
        assert!(effects.iter().filter(|it| it.starts_with(key)).is_sorted(), "{effects:?}");
    }
}
