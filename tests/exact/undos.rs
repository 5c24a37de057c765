//! Undos replay as a body does, and work that no undo covers is named.

use durable::{Error, Failure, Status, compensate, patched, recv, workflow};
use support::{Site, act, probe, reaches, soon};

use crate::ledger::pay;
use crate::{settled, settles_as};

#[workflow]
async fn acknowledged() -> durable::Result<()> {
    for part in ["flight", "hotel"] {
        compensate(async move {
            let ack = recv::<u32>("ack", None).await.unwrap_or_default();
            act(&format!("{part} got {ack}")).await
        });
    }
    Err(Error::msg("no car"))
}

#[tokio::test]
async fn two_undos_get_a_message_each_though_the_run_suspends_between_them() {
    let site = Site::new().await;
    let engine = site.engine().await;
    acknowledged().id("a").on(&engine).start().await.unwrap();
    engine.send("a", "ack", &1).await.unwrap();
    site.probe.sees("hotel got 1", 1).await;
    reaches(&engine, "a", Status::Suspended).await;
    engine.send("a", "ack", &2).await.unwrap();
    settled(&engine, "a").await;
    assert_eq!(site.probe.effects(), ["hotel got 1", "flight got 2"]);
    settles_as(&engine, "a", Status::Error).await;
}

#[workflow]
async fn edited_undo() -> durable::Result<()> {
    compensate(async {
        if probe().is_set("deployed") && patched("apology").await {
            pay("apology").await?;
        }
        act("refund").await?;
        recv::<()>("ack", None).await;
        act("close").await
    });
    Err(Error::msg("out of stock"))
}

#[tokio::test]
async fn patched_in_an_undo_is_false_for_a_run_that_has_passed_it_and_true_for_a_new_one() {
    let site = Site::new().await;
    let engine = site.engine().await;
    for id in ["old", "new"] {
        edited_undo().id(id).on(&engine).start().await.unwrap();
        reaches(&engine, id, Status::Suspended).await;
        site.probe.set("deployed");
        engine.send(id, "ack", &()).await.unwrap();
        settles_as(&engine, id, Status::Error).await;
        assert_eq!(site.probe.count("apology"), usize::from(id == "new"));
    }
    assert_eq!(["refund", "close"].map(|effect| site.probe.count(effect)), [2, 2]);
}

#[workflow]
async fn side_by_side() -> durable::Result<()> {
    let payment = async {
        let receipt = pay("a").await?;
        compensate(async move { act(&format!("refund {receipt}")).await });
        Ok(())
    };
    tokio::try_join!(biased; act("check"), payment)?;
    Ok(())
}

fn names_the_payment(failure: &Failure, succeeded: bool) {
    assert!(failure.to_string().contains("pay"), "{failure}");
    let [step] = &failure.abandoned[..] else { panic!("wanted one abandoned step: {failure:#?}") };
    assert_eq!((&*step.branch, &*step.name, step.succeeded), ("", "pay", succeeded));
}

#[tokio::test]
async fn a_step_that_succeeded_unseen_by_the_failing_workflow_is_named_in_the_failure() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail check");
    // Neither body waits, so both end before the first result is handed over.
    let error = soon(side_by_side().id("s").on(&engine)).await.unwrap_err();
    assert_eq!(["a", "refund a"].map(|effect| site.probe.count(effect)), [1, 0]);
    names_the_payment(error.failure().unwrap(), true);
    names_the_payment(&engine.summary("s").await.unwrap().failure.unwrap(), true);
}

#[tokio::test]
async fn a_step_that_the_failing_workflow_dropped_in_flight_is_named_in_the_failure() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail check");
    site.probe.hold("a");
    let error = soon(side_by_side().id("s").on(&engine)).await.unwrap_err();
    assert_eq!(["a", "refund a"].map(|effect| site.probe.count(effect)), [1, 0]);
    names_the_payment(error.failure().unwrap(), false);
}

static GATE: std::sync::Barrier = std::sync::Barrier::new(2);

#[durable::step]
async fn plain(what: &str) -> durable::Result<String> {
    support::act(what).await
}

fn register_out_of_the_macros_sight() {
    durable::compensate(async { plain("undo").await.map(drop) });
}

#[durable::workflow]
async fn registers_late() -> durable::Result<String> {
    plain("first").await?;
    tokio::task::block_in_place(|| (GATE.wait(), GATE.wait()));
    register_out_of_the_macros_sight();
    plain("second").await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_that_was_stopped_before_its_first_compensation_goes_no_further_and_says_so() {
    let site = support::Site::new().await;
    let engine = site.engine().await;
    registers_late().id("r").on(&engine).start().await.unwrap();
    tokio::task::block_in_place(|| GATE.wait());
    // A cancel whose hint is lost.
    let cancel = "update runs set status = 'CANCELLED', owner = null, epoch = epoch + 1, finished_at = now()";
    site.sql().await.batch_execute(cancel).await.unwrap();
    tokio::task::block_in_place(|| GATE.wait());
    let is_warned = async || {
        let warnings = engine.history("r").await.unwrap().warnings;
        warnings.iter().any(|warning| warning.kind == durable::WarningKind::NotUndone)
    };
    support::until("it warns", is_warned).await;
    engine.shutdown().await;
    assert_eq!(site.probe.effects(), ["first"]);
}
