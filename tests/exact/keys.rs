//! One logical call has one idempotency key, and no two calls share one.

use std::time::Duration;

use durable::{Durable, Error, Failure, Filter, Retention, Status, context, patched, step, workflow};
use support::{Site, act, probe, soon};

use crate::ledger::{distinct, keys, note_key, pay};
use crate::{settled, settles_as};

#[workflow]
async fn guarded() -> durable::Result<String> {
    act("reserve").await?;
    if probe().is_set("deployed") && patched("fraud-check").await {
        pay("fraud check").await?;
    }
    pay("charge").await
}

fn charged_twice_under_its_own_key(site: &Site) {
    let (charges, checks) = (keys(site, "charge"), keys(site, "fraud check"));
    assert_eq!((charges.len(), distinct(&charges)), (2, 1), "the charge changed its key: {charges:?}");
    assert!(!checks.contains(&charges[0]), "the new step took the key of the charge");
}

#[tokio::test]
async fn an_interrupted_step_keeps_its_key_when_a_patch_puts_another_before_it() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("charge");
    guarded().id("g").on(&doomed).start().await.unwrap();
    site.probe.sees("charge", 1).await;
    doomed.crash().await;

    site.probe.set("deployed");
    site.probe.release("charge");
    settles_as(&site.engine().await, "g", Status::Success).await;
    charged_twice_under_its_own_key(&site);
}

#[workflow]
async fn scored() -> durable::Result<String> {
    let checked = probe().is_set("deployed") && patched("score").await;
    let score = if checked { pay("fraud check").await?.len() } else { 0 };
    charge(score).await
}

#[step]
async fn charge(_score: usize) -> durable::Result<String> {
    pay("charge").await
}

#[workflow]
async fn scored_by_the_same_step() -> durable::Result<String> {
    let checked = probe().is_set("deployed") && patched("score").await;
    let score = if checked { weigh("fraud check", 0).await?.len() } else { 0 };
    weigh("charge", score).await
}

#[step]
async fn weigh(who: &str, _score: usize) -> durable::Result<String> {
    note_key(who);
    act(who).await
}

#[tokio::test]
async fn an_interrupted_first_step_keeps_its_key_when_a_patch_changes_its_arguments_too() {
    for workflow in [scored, scored_by_the_same_step] {
        let site = Site::new().await;
        let doomed = site.doomed().await;
        site.probe.hold("charge");
        workflow().id("s").on(&doomed).start().await.unwrap();
        site.probe.sees("charge", 1).await;
        doomed.crash().await;

        site.probe.set("deployed");
        site.probe.release("charge");
        settles_as(&site.engine().await, "s", Status::Success).await;
        charged_twice_under_its_own_key(&site);
    }
}

#[tokio::test]
async fn a_retried_step_keeps_its_key_when_a_patch_puts_another_before_it() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail charge");
    soon(guarded().id("g").on(&engine)).await.unwrap_err();

    site.probe.set("deployed");
    site.probe.clear("fail charge");
    engine.retry("g").await.unwrap();
    settles_as(&engine, "g", Status::Success).await;
    charged_twice_under_its_own_key(&site);
    assert_eq!(site.probe.count("fraud check"), 1);
}

/// Deletes the one run that has `status`.
async fn prune(engine: &Durable, status: Status) {
    let report = engine.prune(Retention::default().status(status, Duration::ZERO)).await.unwrap();
    assert_eq!(report.runs, 1, "{report:?}");
}

#[workflow]
async fn payout(who: String) -> durable::Result<String> {
    pay(&who).await
}

#[tokio::test]
async fn a_run_under_a_pruned_id_has_keys_of_its_own() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(payout("a".into()).id("again").on(&engine)).await.unwrap();
    prune(&engine, Status::Success).await;
    assert_eq!(soon(payout("b".into()).id("again").on(&engine)).await.unwrap(), "b");
    assert_ne!(keys(&site, "a"), keys(&site, "b"));
}

/// It fails, so that it can be pruned while its child stays.
#[workflow]
async fn delegates(who: String) -> durable::Result<()> {
    let receipt = payout(who).await?;
    Err(Error::msg(format!("stopped with the receipt of {receipt}")))
}

#[tokio::test]
async fn a_run_under_a_pruned_id_does_not_get_the_result_of_the_old_runs_child() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(delegates("a".into()).id("again").on(&engine)).await.unwrap_err();
    prune(&engine, Status::Error).await;
    let error = soon(delegates("b".into()).id("again").on(&engine)).await.unwrap_err();
    assert_eq!(["a", "b"].map(|who| site.probe.count(who)), [1, 1]);
    assert_ne!(keys(&site, "a"), keys(&site, "b"));
    assert_eq!(error.returned().unwrap().message(), "stopped with the receipt of b");
}

#[workflow]
async fn alert(failure: Failure) -> durable::Result<String> {
    act(&format!("alert: {}", failure.error)).await
}

#[workflow(on_error = alert)]
async fn watched(complaint: String) -> durable::Result<()> {
    Err(Error::msg(complaint))
}

#[tokio::test]
async fn a_run_under_a_pruned_id_starts_an_error_handler_of_its_own() {
    let site = Site::new().await;
    let engine = site.engine().await;
    for complaint in ["first", "second"] {
        soon(watched(complaint.into()).id("again").on(&engine)).await.unwrap_err();
        for handler in engine.list(Filter::new().name("alert")).await.unwrap().runs {
            settled(&engine, &handler.id).await;
        }
        prune(&engine, Status::Error).await;
    }
    assert_eq!(site.probe.effects(), ["alert: first", "alert: second"]);
}

#[step(max_attempts = 2, backoff = "1ms")]
async fn instalments() -> durable::Result<()> {
    note_key("outer");
    pay("a").await?;
    pay("a").await?;
    probe().pass("paid both").await;
    if probe().is_set("flaky") && context().attempt() == 1 { Err(Error::msg("no answer")) } else { Ok(()) }
}

#[workflow]
async fn nests() -> durable::Result<()> {
    instalments().await
}

#[tokio::test]
async fn steps_nested_in_a_step_have_a_key_each() {
    let site = Site::new().await;
    soon(nests().on(&site.engine().await)).await.unwrap();
    let all = [keys(&site, "outer"), keys(&site, "a")].concat();
    assert_eq!((all.len(), distinct(&all)), (3, 3), "{all:?}");
}

#[tokio::test]
async fn steps_nested_in_a_step_keep_their_keys_across_a_crash_and_another_attempt() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.set("flaky");
    site.probe.hold("paid both");
    nests().id("n").on(&doomed).start().await.unwrap();
    site.probe.sees("paid both", 1).await;
    doomed.crash().await;
    site.probe.release("paid both");
    settles_as(&site.engine().await, "n", Status::Success).await;

    let nested = keys(&site, "a");
    assert_eq!(nested.chunks(2).collect::<Vec<_>>(), [&nested[..2]; 3]);
    assert_ne!(nested[0], nested[1]);
}
