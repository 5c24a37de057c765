//! Mending a run in place: plans, pins, skips, and answers to what a retry asks.

use durable::{Error, ErrorKind, Filter, Reason, Retention, Status, Waiting, WarningKind, step, workflow};
use support::{Site, act, probe, soon};

use crate::ledger::pay;
use crate::{pauses_at, settles_as};

#[step]
async fn notify() {
    probe().hit("notify");
}

#[workflow]
async fn order() -> durable::Result<Vec<String>> {
    let optional = act("optional").await.unwrap_or_default();
    let paid = pay("charge").await;
    let packed = act("pack").await?;
    let paid = paid?;
    notify().await;
    Ok(vec![optional, paid, packed])
}

async fn failed_order(site: &Site) -> durable::Durable {
    let engine = site.engine().await;
    site.probe.set("fail optional");
    site.probe.set("fail charge");
    soon(order().id("o").on(&engine)).await.unwrap_err();
    site.probe.take();
    engine
}

#[tokio::test]
async fn a_plan_says_what_is_kept_and_what_runs_again_and_changes_nothing() {
    let site = Site::new().await;
    let engine = failed_order(&site).await;
    let before = serde_json::to_value(engine.history("o").await.unwrap()).unwrap();
    let plan = engine.retry("o").plan().await.unwrap();
    let lines: Vec<_> = plan.operations.iter().map(|op| (&*op.name, op.reason, op.failed, op.set_aside)).collect();
    assert_eq!(
        lines,
        [("act", None, true, false), ("pay", Some(Reason::Failed), true, false), ("act", None, false, true)]
    );
    assert_eq!(serde_json::to_value(engine.history("o").await.unwrap()).unwrap(), before);
}

#[tokio::test]
async fn pins_and_skips_apply_in_place_also_to_steps_that_the_run_never_reached() {
    let site = Site::new().await;
    let engine = failed_order(&site).await;
    assert_eq!(engine.retry("o").skip("notfy").await.unwrap_err().kind(), ErrorKind::NotFound);
    engine.retry("o").pin("pay", "by hand").skip("notify").await.unwrap();
    assert_eq!(soon(order().id("o").on(&engine)).await.unwrap(), ["", "by hand", "pack"]);
    assert_eq!(site.probe.take(), [""; 0]);
}

#[tokio::test]
async fn a_pin_of_the_wrong_type_pauses_the_run_until_it_is_taken_back() {
    let site = Site::new().await;
    let engine = failed_order(&site).await;
    engine.retry("o").pin("pay", &17).await.unwrap();
    pauses_at(&engine, "o", "pay").await;
    site.probe.clear("fail charge");
    engine.retry("o").again("pay").await.unwrap();
    assert_eq!(soon(order().id("o").on(&engine)).await.unwrap(), ["", "charge", "pack"]);
}

#[tokio::test]
async fn a_handled_error_is_repeated_only_on_request() {
    let site = Site::new().await;
    let engine = failed_order(&site).await;
    site.probe.clear("fail optional");
    site.probe.clear("fail charge");
    engine.retry("o").again("act#1").await.unwrap();
    assert_eq!(soon(order().id("o").on(&engine)).await.unwrap(), ["optional", "charge", "pack"]);
    assert_eq!(site.probe.count("pack"), 0);
}

#[workflow]
async fn first_that_works() -> durable::Result<()> {
    for provider in ["card", "wallet"] {
        if pay(provider).await.is_ok() {
            break;
        }
    }
    if probe().is_set("over the limit") { Err(Error::msg("over the limit")) } else { Ok(()) }
}

#[tokio::test]
async fn a_retry_asks_before_it_repeats_an_error_that_may_have_been_handled() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail card");
    site.probe.set("over the limit");
    soon(first_that_works().id("f").on(&engine)).await.unwrap_err();
    site.probe.clear("fail card");
    engine.retry("f").await.unwrap();
    pauses_at(&engine, "f", "/pay#1").await;
    let waiting = engine.summary("f").await.unwrap().waiting;
    assert!(matches!(&waiting[..], [Waiting::Culprit { candidates, .. }] if candidates == &["/pay#1"]), "{waiting:?}");

    site.probe.clear("over the limit");
    engine.resume("f").await.unwrap();
    settles_as(&engine, "f", Status::Success).await;
    assert_eq!(["card", "wallet"].map(|provider| site.probe.count(provider)), [1, 1]);
}

#[workflow]
async fn in_some_order() -> durable::Result<Vec<String>> {
    let mut receipts = Vec::new();
    for who in if probe().is_set("sorted") { ["a", "b", "c"] } else { ["c", "b", "a"] } {
        receipts.push(pay(who).await?);
        if receipts.len() == 2 {
            durable::recv::<()>("go", None).await;
        }
    }
    Ok(receipts)
}

#[tokio::test]
async fn calls_that_have_swapped_places_go_on_by_their_arguments() {
    let site = Site::new().await;
    let engine = site.engine().await;
    in_some_order().id("s").on(&engine).start().await.unwrap();
    support::reaches(&engine, "s", Status::Suspended).await;
    site.probe.set("sorted");
    engine.send("s", "go", &()).await.unwrap();
    pauses_at(&engine, "s", "by_arguments").await;
    engine.retry("s").by_arguments("pay").await.unwrap();
    assert_eq!(soon(in_some_order().id("s").on(&engine)).await.unwrap(), ["a", "b", "c"]);
    assert_eq!(["a", "b", "c"].map(|who| site.probe.count(who)), [1, 1, 1]);
}

#[workflow]
async fn undoes_everything() -> durable::Result<String> {
    durable::compensate(async { act("undo").await });
    pay("charge").await
}

#[tokio::test]
async fn a_rerun_of_a_compensated_run_compensates_again() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail charge");
    soon(undoes_everything().id("first").on(&engine)).await.unwrap_err();
    engine.rerun("first").id("second").start().await.unwrap();
    settles_as(&engine, "second", Status::Error).await;
    assert_eq!(site.probe.count("undo"), 2);
}

#[workflow]
async fn deferred() -> durable::Result<()> {
    let paid = pay("charge").await;
    act("pack").await?;
    paid.map(drop).map_err(|_| Error::msg("it did not work out"))
}

#[tokio::test]
async fn a_retry_that_finds_nothing_to_repeat_says_so_and_a_prune_takes_the_warning() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail charge");
    soon(deferred().id("d").on(&engine)).await.unwrap_err();
    let tried = engine.retry_all(Filter::new()).dry_run().await.unwrap();
    assert_eq!((tried.retried.len(), engine.status("d").await.unwrap()), (1, Status::Error));
    engine.retry("d").await.unwrap();
    settles_as(&engine, "d", Status::Error).await;
    let warnings = engine.history("d").await.unwrap().warnings;
    assert!(
        matches!(&warnings[..], [only] if only.kind == WarningKind::NothingToRetry && only.message.contains("/pay#1"))
    );

    engine.prune(Retention::default().older_than(std::time::Duration::ZERO)).await.unwrap();
    assert_eq!(site.count("select count(*) from warnings").await, 0);
}

#[workflow]
async fn in_a_branch() -> durable::Result<String> {
    durable::branch("eu/west", async { act("pay").await }).await?;
    durable::branch("us", async { act("pay later").await }).await
}

#[tokio::test]
async fn a_pin_that_misses_the_failed_call_of_its_step_is_refused() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail pay");
    soon(in_a_branch().id("r").on(&engine)).await.unwrap_err();
    site.probe.clear("fail pay");
    for mistyped in ["eu/west/act", "eu%2Fwest/act#9", "us/act"] {
        let refusal = engine.retry("r").pin(mistyped, "by hand").await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::NotFound);
        assert!(refusal.to_string().contains("eu%2Fwest/act#1"), "{refusal}");
    }
    engine.retry("r").pin("us/act", "by hand").again("eu%2Fwest/act#1").await.unwrap();
    settles_as(&engine, "r", Status::Success).await;
    assert_eq!(site.probe.effects(), ["pay", "pay"]);
}
