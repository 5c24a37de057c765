use durable::{Durable, Origin, Reason, Rerun, Status, StepRef, Trigger, Waiting, branch, step, workflow};
use serde_json::json;
use support::{Site, probe, soon};

#[step]
async fn load(seed: u32) -> u32 {
    probe().pass("load").await;
    seed
}

#[step]
async fn price(base: u32) -> u32 {
    probe().pass("price").await;
    base * 10
}

#[step(name = "price", version = 2)]
async fn new_price(base: u32) -> u32 {
    probe().pass("price").await;
    base * 20
}

#[step]
async fn tax(amount: u32) -> durable::Result<u32> {
    support::act("tax").await?;
    Ok(amount / 10)
}

#[step]
async fn weigh(grams: u32) -> u32 {
    probe().pass("weigh").await;
    grams
}

#[step]
async fn notify(total: u32) {
    probe().pass(&format!("notify {total}")).await;
}

#[workflow]
async fn quote(seed: u32, grams: u32) -> durable::Result<u32> {
    let base = load(seed).await;
    let money = branch("money", async {
        let net = if probe().is_set("new code") { new_price(base).await } else { price(base).await };
        durable::Result::<u32>::Ok(net + tax(net).await?)
    });
    let (gross, postage) = tokio::join!(money, branch("postage", async { weigh(grams).await }));
    let total = gross? + postage;
    notify(total).await;
    Ok(total)
}

/// A site with a finished run "old", which came to 115.
async fn old_run(record_inputs: bool) -> (Site, Durable) {
    let site = Site::new().await;
    let engine = site.builder().record_inputs(record_inputs).launch().await.unwrap();
    assert_eq!(soon(quote(10, 5).id("old").on(&engine)).await.unwrap(), 115);
    site.probe.take();
    (site, engine)
}

/// The re-run's value and the steps that it ran.
async fn finish(site: &Site, rerun: Rerun) -> (u32, String) {
    let value = soon(rerun.start_as::<u32>().await.unwrap().result()).await.unwrap();
    let mut ran = site.probe.take();
    ran.sort();
    (value, ran.join(", "))
}

#[tokio::test]
async fn a_dirty_step_reruns_what_is_downstream_and_leaves_the_old_run_alone() {
    let (site, engine) = old_run(false).await;
    let before = serde_json::to_value(engine.history("old").await.unwrap()).unwrap();
    assert_eq!(finish(&site, engine.rerun("old")).await, (115, String::new()));
    assert_eq!(
        finish(&site, engine.rerun("old").dirty("price").id("new")).await,
        (115, "notify 115, price, tax".into())
    );
    assert_eq!(serde_json::to_value(engine.history("old").await.unwrap()).unwrap(), before);

    let history = engine.history("new").await.unwrap();
    assert!(matches!(&history.run.trigger, Trigger::Rerun { id, .. } if id == "old"));
    let origin = |name: &str| history.operations.iter().find(|operation| operation.name == name).unwrap().origin;
    assert_eq!(["load", "weigh", "tax"].map(origin), [Origin::Reused, Origin::Reused, Origin::Ran]);
    assert_eq!(finish(&site, engine.rerun("new").dirty("postage/weigh#1")).await, (115, "notify 115, weigh".into()));
}

#[tokio::test]
async fn a_name_that_matches_nothing_lists_the_steps_that_there_are() {
    let (_site, engine) = old_run(false).await;
    let picks = [
        engine.rerun("old").dirty("prize"),
        engine.rerun("old").dirty(StepRef::named("price").occurrence(2)),
        engine.rerun("old").pin("postage/price", &1),
        engine.rerun("old").stop_after("prize"),
    ];
    for rerun in picks {
        let error = rerun.start().await.unwrap_err().to_string();
        assert!(error.ends_with("the steps are: load, money/price, money/tax, notify, postage/weigh"), "{error}");
    }
    assert!(quote(1, 1).pin("prize", &1).on(&engine).await.unwrap_err().to_string().contains("price"));
}

#[tokio::test]
async fn a_pin_replaces_a_step_on_a_rerun_or_a_fresh_call_and_a_wrong_type_is_named() {
    let (site, engine) = old_run(false).await;
    assert_eq!(finish(&site, engine.rerun("old").pin("tax", &19).id("pinned")).await, (124, "notify 124".into()));
    assert!(
        engine
            .history("pinned")
            .await
            .unwrap()
            .operations
            .iter()
            .any(|op| op.name == "tax" && op.origin == Origin::Pinned)
    );
    assert_eq!(finish(&site, engine.rerun("old").pin("tax", &0).skip("notify")).await, (105, String::new()));
    assert_eq!(soon(quote(1, 0).pin("price", &50).skip("notify").on(&engine)).await.unwrap(), 55);
    assert_eq!(site.probe.count("price"), 0);

    for rerun in [engine.rerun("old").pin("tax", "nineteen"), engine.rerun("old").skip("tax")] {
        let error = soon(rerun.start().await.unwrap().result()).await.unwrap_err().to_string();
        assert!(
            error.contains(r#"pinned for "tax" is not what that step returns"#) && error.contains("u32"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_new_version_or_a_changed_recorded_input_is_dirty_by_itself() {
    let (site, engine) = old_run(true).await;
    assert_eq!(finish(&site, engine.rerun("old").input(quote(10, 7))).await, (117, "notify 117, weigh".into()));
    site.probe.set("new code");
    assert_eq!(finish(&site, engine.rerun("old")).await, (225, "notify 225, price, tax".into()));
}

#[tokio::test]
async fn a_new_input_reuses_nothing_where_inputs_were_not_recorded() {
    let (site, engine) = old_run(false).await;
    let rerun = engine.rerun("old").input_json(&json!({"seed": 10, "grams": 7}));
    assert_eq!(finish(&site, rerun).await, (117, "load, notify 117, price, tax, weigh".into()));
    assert_eq!(finish(&site, engine.rerun("old").input(quote(10, 5))).await, (115, String::new()));
}

#[tokio::test]
async fn a_plan_says_what_would_run_and_why_and_runs_nothing() {
    let (site, engine) = old_run(false).await;
    site.probe.set("new code");
    let plan = engine.rerun("old").pin("weigh", &1).plan().await.unwrap();
    let reason = |name: &str| plan.operations.iter().find(|operation| operation.name == name).unwrap().reason;
    assert_eq!(
        ["load", "price", "tax", "weigh", "notify"].map(reason),
        [None, Some(Reason::VersionChanged), Some(Reason::Downstream), Some(Reason::Pinned), Some(Reason::Downstream)]
    );
    assert!(plan.to_string().contains("run   money/price  (its version changed)"), "{plan}");
    assert_eq!((site.probe.effects().len(), site.count("select count(*) from runs").await), (0, 1));
}

#[tokio::test]
async fn a_destination_pauses_the_run_without_running_branches_that_it_does_not_need() {
    let (site, engine) = old_run(false).await;
    let after = engine.rerun("old").dirty("load").stop_after("price").id("after").start().await.unwrap();
    assert_eq!(soon(after.settled()).await.unwrap(), Status::Paused);
    assert_eq!(site.probe.take(), ["load", "price"]);
    engine.resume("after").await.unwrap();
    assert_eq!(soon(after.result()).await.unwrap(), 115);
    assert_eq!(site.probe.take().len(), 3);

    let before = engine.rerun("old").pin("price", &30).stop_before("tax").id("before").start().await.unwrap();
    assert_eq!(soon(before.settled()).await.unwrap(), Status::Paused);
    let waiting = engine.summary("before").await.unwrap().waiting;
    assert!(
        matches!(&waiting[..], [Waiting::Resume { step, input, .. }] if step == "tax" && *input == json!({"amount": 30}))
    );
    assert!(site.probe.effects().is_empty());
    engine.resume("before").await.unwrap();
    assert_eq!(soon(before.result()).await.unwrap(), 38);
    assert_eq!(site.probe.take(), ["tax", "notify 38"]);
}

#[tokio::test]
async fn a_rerun_of_a_failed_run_repeats_the_failure_and_recovers_from_its_own_crash() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.set("fail tax");
    soon(quote(10, 5).id("old").on(&doomed)).await.unwrap_err();
    site.probe.clear("fail tax");
    site.probe.take();
    site.probe.hold("notify 111");
    doomed.rerun("old").pin("weigh", &1).id("new").start().await.unwrap();
    site.probe.sees("notify 111", 1).await;
    doomed.crash().await;
    site.probe.release("notify 111");
    site.sql()
        .await
        .batch_execute("delete from entries where run_key = (select key from runs where id = 'old')")
        .await
        .unwrap();

    assert_eq!(soon(site.engine().await.handle::<u32>("new").result()).await.unwrap(), 111);
    assert_eq!(site.probe.effects(), ["tax", "notify 111", "notify 111"]);
}

#[workflow]
async fn unnamed() -> durable::Result<u32> {
    let (a, b) = tokio::join!(async { price(load(1).await).await }, async { tax(weigh(20).await).await });
    Ok(a + b?)
}

#[tokio::test]
async fn without_branches_whatever_was_called_after_the_result_arrived_runs_again() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.hold("weigh");
    let old = unnamed().id("old").on(&engine).start().await.unwrap();
    site.probe.sees("price", 1).await;
    site.probe.release("weigh");
    soon(old.result()).await.unwrap();
    site.probe.take();
    assert_eq!(finish(&site, engine.rerun("old").dirty("load")).await, (12, "load, price, tax".into()));
    assert_eq!(finish(&site, engine.rerun("old").dirty("weigh")).await, (12, "tax, weigh".into()));
}

#[workflow]
async fn correspondent() -> durable::Result<(u32, Option<u32>, Option<u32>)> {
    let child = unnamed().start().await?;
    let first = durable::recv("number", None).await;
    notify(0).await;
    Ok((child.result().await?, first, durable::recv("number", None).await))
}

#[tokio::test]
async fn a_rerun_awaits_a_reused_child_and_has_an_inbox_of_its_own() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let old = correspondent().id("old").on(&engine).start().await.unwrap();
    for number in [1, 2] {
        engine.send("old", "number", &number).await.unwrap();
    }
    assert_eq!(soon(old.result()).await.unwrap(), (12, Some(1), Some(2)));

    site.probe.hold("notify 0");
    let new = engine.rerun("old").dirty("notify").start().await.unwrap();
    engine.send(new.id(), "number", &3).await.unwrap();
    site.probe.release("notify 0");
    assert_eq!(soon(new.result()).await.unwrap(), json!([12, 1, 3]));
}
