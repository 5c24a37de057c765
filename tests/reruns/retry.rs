use std::collections::{BTreeMap, BTreeSet};

use durable::{ErrorKind, Filter, Status, context, step, workflow};
use futures_util::StreamExt;
use support::{Site, act, probe, reaches, soon};

const HOUR: std::time::Duration = std::time::Duration::from_secs(3600);

#[workflow]
async fn order() -> durable::Result<String> {
    let handled = act("optional").await.is_err();
    act("reserve").await?;
    if let Err(error) = act("charge").await {
        act("apologize").await?;
        return Err(error.context("the order failed"));
    }
    Ok(format!("{} {handled}", act("ship").await?))
}

#[tokio::test]
async fn a_retry_repeats_the_failed_step_and_keeps_successes_handled_errors_and_the_old_failure() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail optional");
    site.probe.set("fail charge");
    soon(order().id("o").on(&engine)).await.unwrap_err();
    site.probe.take();
    engine.retry("o").await.unwrap();
    soon(order().id("o").on(&engine)).await.unwrap_err();
    assert_eq!(site.probe.take(), ["charge"]);

    site.probe.clear("fail optional");
    site.probe.clear("fail charge");
    engine.retry("o").await.unwrap();
    assert_eq!(soon(order().id("o").on(&engine)).await.unwrap(), "ship true");
    assert_eq!(site.probe.take(), ["charge", "ship"]);

    let history = engine.history("o").await.unwrap();
    let failures: Vec<String> =
        history.incidents.iter().map(|retry| retry.failure.as_ref().unwrap().error.to_string()).collect();
    assert_eq!(failures, ["the order failed"; 2]);
    assert_eq!((history.operations.len(), history.superseded.len()), (4, 4));
    assert_eq!(engine.retry("o").await.unwrap_err().kind(), ErrorKind::Conflict);
}

#[step]
async fn keyed(name: &str) -> durable::Result<String> {
    probe().hit(format!("key {} {name}", context().idempotency_key()));
    act(name).await
}

#[workflow]
async fn side_by_side() -> durable::Result<(String, String)> {
    let left = async {
        match keyed("left 1").await {
            Ok(_) => keyed("left 2").await,
            Err(error) => keyed("left cleanup").await.and(Err(error)),
        }
    };
    let right = async { keyed("right 1").await.and(keyed("right 2").await) };
    let (left, right) = tokio::join!(left, right);
    Ok((left?, right?))
}

#[tokio::test]
async fn a_retry_keeps_the_successes_of_a_concurrent_chain_and_survives_a_crash() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.set("fail left 1");
    site.probe.hold("right 1");
    let handle = side_by_side().id("s").on(&doomed).start().await.unwrap();
    site.probe.sees("left cleanup", 1).await;
    site.probe.release("right 1");
    soon(handle.result()).await.unwrap_err();

    site.probe.clear("fail left 1");
    site.probe.hold("left 2");
    doomed.retry("s").await.unwrap();
    site.probe.sees("left 2", 1).await;
    doomed.crash().await;
    site.probe.release("left 2");
    assert_eq!(
        soon(side_by_side().id("s").on(&site.engine().await)).await.unwrap(),
        ("left 2".into(), "right 2".into())
    );
    assert_eq!(["left 1", "right 1", "right 2"].map(|step| site.probe.count(step)), [2, 1, 1]);

    let mut keys: Vec<String> = site.probe.effects().into_iter().filter(|effect| effect.starts_with("key")).collect();
    keys.sort();
    keys.dedup();
    assert_eq!(keys.len(), 5, "a step changed its key");
    keys.dedup_by_key(|key| key[..40].to_owned());
    assert_eq!(keys.len(), 5, "two steps shared a key");
}

#[workflow]
async fn delegates() -> durable::Result<String> {
    Ok(order().await?)
}

#[tokio::test]
async fn retrying_a_parent_retries_the_child_that_failed_it() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail reserve");
    soon(delegates().id("parent").on(&engine)).await.unwrap_err();
    site.probe.clear("fail reserve");
    engine.retry("parent").await.unwrap();
    assert_eq!(soon(delegates().id("parent").on(&engine)).await.unwrap(), "ship false");
    assert_eq!(site.probe.effects(), ["optional", "reserve", "reserve", "charge", "ship"]);
}

#[tokio::test]
async fn a_retry_stays_with_the_original_version_unless_told_otherwise() {
    let site = Site::new().await;
    let old = site.builder().app_version("1").launch().await.unwrap();
    site.probe.set("fail reserve");
    for id in ["original", "current"] {
        soon(order().id(id).on(&old)).await.unwrap_err();
    }
    old.shutdown().await;
    site.probe.clear("fail reserve");

    let new = site.builder().app_version("2").launch().await.unwrap();
    new.retry("original").await.unwrap();
    new.retry("current").current_version().await.unwrap();
    reaches(&new, "current", Status::Success).await;
    assert_eq!(new.summary("original").await.unwrap().stranded, Some(durable::Stranded::UnknownVersion));
    new.resume_on_any_version("original").await.unwrap();
    reaches(&new, "original", Status::Success).await;
}

#[tokio::test]
async fn a_bulk_retry_takes_every_failed_run_that_the_filter_matches() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(order().tenant("acme").on(&engine)).await.unwrap();
    site.probe.set("fail reserve");
    for (id, tenant) in [("a", "acme"), ("b", "acme"), ("c", "other")] {
        soon(order().id(id).tenant(tenant).on(&engine)).await.unwrap_err();
    }
    site.probe.clear("fail reserve");
    let report = engine.retry_all(Filter::new().tenant("acme").limit(1)).await.unwrap();
    assert_eq!((report.retried, report.refused), (vec!["b".into(), "a".into()], vec![]));
    reaches(&engine, "a", Status::Success).await;
    assert_eq!(engine.status("c").await.unwrap(), Status::Error);
}

#[workflow]
async fn rejects_late() -> durable::Result<()> {
    let _handled = act("optional").await;
    act("reserve").await?;
    if probe().is_set("invalid") { Err(durable::Error::msg("the optional broker is unknown")) } else { Ok(()) }
}

#[tokio::test]
async fn a_handled_error_is_not_blamed_for_a_later_one_that_happens_to_contain_its_text() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail optional");
    site.probe.set("invalid");
    assert_eq!(soon(rejects_late().id("r").on(&engine)).await.unwrap_err().failure().unwrap().step, None);
    site.probe.clear("invalid");
    engine.retry("r").await.unwrap();
    reaches(&engine, "r", Status::Success).await;
    assert_eq!(site.probe.effects(), ["optional", "reserve"]);
}

#[workflow]
async fn batch(width: usize) -> durable::Result<Vec<String>> {
    let items =
        futures_util::stream::iter(0..8).map(|item| async move { (item, keyed(&format!("item {item}")).await) });
    let mut results: Vec<_> = items.buffer_unordered(width).collect().await;
    results.sort_by_key(|(item, _)| *item);
    results.into_iter().map(|(_, result)| result).collect()
}

/// The distinct idempotency keys that each step has used.
fn keys(site: &Site) -> BTreeMap<String, BTreeSet<String>> {
    let mut keys = BTreeMap::<_, BTreeSet<_>>::new();
    for effect in site.probe.effects() {
        if let Some((key, step)) = effect.strip_prefix("key ").and_then(|rest| rest.split_once(' ')) {
            keys.entry(step.to_owned()).or_default().insert(key.to_owned());
        }
    }
    keys
}

#[tokio::test]
async fn a_retried_batch_repeats_only_its_failed_items_and_each_keeps_its_own_result_and_key() {
    for width in [1, 3] {
        let site = Site::new().await;
        let engine = site.engine().await;
        site.probe.set("fail item 1");
        site.probe.set("fail item 5");
        for mended in ["fail item 1", "fail item 5"] {
            soon(batch(width).id("b").on(&engine)).await.unwrap_err();
            site.probe.clear(mended);
            engine.retry("b").await.unwrap();
        }
        let items: Vec<String> = (0..8).map(|item| format!("item {item}")).collect();
        assert_eq!(soon(batch(width).id("b").on(&engine)).await.unwrap(), items);
        assert_eq!(items.iter().map(|item| site.probe.count(item)).collect::<Vec<_>>(), [1, 2, 1, 1, 1, 3, 1, 1]);
        let keys = keys(&site);
        assert!(keys.values().all(|keys| keys.len() == 1), "a step changed its key: {keys:?}");
        assert_eq!(keys.values().collect::<BTreeSet<_>>().len(), 8, "two steps shared a key");
    }
}

#[workflow]
async fn mended() -> durable::Result<String> {
    if probe().is_set("new code") {
        keyed("validate").await?;
    }
    act("charge").await?;
    act("ship").await
}

#[tokio::test]
async fn a_retry_on_code_that_no_longer_matches_pauses_instead_of_charging_again() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail ship");
    soon(mended().id("m").on(&engine)).await.unwrap_err();
    site.probe.set("new code");
    engine.retry("m").await.unwrap();
    reaches(&engine, "m", Status::Paused).await;
    assert_eq!(site.probe.effects(), ["charge", "ship"]);
}

#[workflow]
async fn raced() -> durable::Result<Option<String>> {
    let loser = delegates().id("loser").delay(HOUR * 9).start().await?;
    durable::recv::<()>("cancelled", None).await;
    tokio::select! {
        fetched = act("fetch") => Ok(Some(fetched? + loser.id())),
        () = durable::sleep(HOUR) => Ok(None),
    }
}

#[tokio::test]
async fn a_retry_restarts_the_timer_that_raced_the_failure_and_leaves_a_child_cancelled_on_purpose() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail fetch");
    let handle = raced().id("r").on(&engine).start().await.unwrap();
    reaches(&engine, "loser", Status::Enqueued).await;
    engine.cancel("loser").await.unwrap();
    engine.send("r", "cancelled", &()).await.unwrap();
    soon(handle.result()).await.unwrap_err();
    engine.shutdown().await;

    site.skip(HOUR * 2).await;
    site.probe.clear("fail fetch");
    site.probe.hold("fetch");
    let engine = site.engine().await;
    engine.retry("r").await.unwrap();
    let sleeps_anew = "select count(*) from entries where name = 'sleep' and state = 2 and not superseded";
    support::until("the timer is set", async || site.count(sleeps_anew).await == 1).await;
    site.probe.release("fetch");
    assert_eq!(soon(raced().id("r").on(&engine)).await.unwrap().as_deref(), Some("fetchloser"));
    assert_eq!(engine.status("loser").await.unwrap(), Status::Cancelled);
}

struct Desk(&'static str);

impl Desk {
    #[step]
    async fn tell(&self, whom: &str) -> durable::Result<String> {
        act(&format!("{} tells {whom}", self.0)).await
    }
}

#[workflow]
async fn two_desks() -> durable::Result<String> {
    let charged = act("charge").await;
    let desk = if charged.is_ok() { Desk("sales") } else { Desk("support") };
    let told = desk.tell("the customer").await?;
    charged.and(Ok(told))
}

#[tokio::test]
async fn a_call_on_another_receiver_does_not_get_the_error_paths_result() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail charge");
    soon(two_desks().id("d").on(&engine)).await.unwrap_err();
    site.probe.clear("fail charge");
    engine.retry("d").await.unwrap();
    assert_eq!(soon(two_desks().id("d").on(&engine)).await.unwrap(), "sales tells the customer");
}

#[workflow]
async fn take_turns() -> durable::Result<(String, String)> {
    let lock = tokio::sync::Mutex::new(());
    let turn = async |name: &str| {
        let _turn = lock.lock().await;
        act(name).await
    };
    let (a, b) = tokio::join!(durable::branch("a", turn("a")), durable::branch("b", turn("b")));
    Ok((a?, b?))
}

#[tokio::test]
async fn a_retry_copes_with_a_branch_that_waited_for_the_failed_one() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail a");
    soon(take_turns().id("t").on(&engine)).await.unwrap_err();
    site.probe.clear("fail a");
    engine.retry("t").await.unwrap();
    assert_eq!(soon(engine.handle::<()>("t").settled()).await.unwrap(), Status::Success);
    assert_eq!(site.probe.effects(), ["a", "b", "a"]);
}

#[workflow]
async fn part(name: String) -> durable::Result<String> {
    act(&name).await
}

#[workflow]
async fn refund() -> durable::Result<String> {
    act("refund").await
}

#[workflow]
async fn assemble() -> durable::Result<()> {
    let handles = [part("x".into()).id("x").start().await?, part("y".into()).id("y").start().await?];
    for handle in handles {
        if let Err(error) = handle.result().await {
            let _ = refund().id("refund").await;
            return Err(error.into());
        }
    }
    Ok(())
}

#[tokio::test]
async fn one_retry_revives_every_failed_child_but_not_one_that_only_answered_the_failure() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let failures = ["fail x", "fail y", "fail refund"];
    failures.into_iter().for_each(|flag| site.probe.set(flag));
    soon(assemble().id("a").on(&engine)).await.unwrap_err();
    reaches(&engine, "y", Status::Error).await;
    failures.into_iter().for_each(|flag| site.probe.clear(flag));
    engine.retry("a").await.unwrap();
    soon(assemble().id("a").on(&engine)).await.unwrap();
    assert_eq!((engine.status("refund").await.unwrap(), site.probe.count("refund")), (Status::Error, 1));
}
