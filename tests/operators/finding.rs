//! Labels, filters, groups and the record of actions, with retries, re-runs and encryption.

use durable::{ActionKind, BulkAction, Filter, Keys, Status, Topic, workflow};
use support::{Doomed, Site, act, reaches, soon};

use crate::{all_end, builder, charge, ids, launch, order};

#[workflow]
async fn staged() -> durable::Result<()> {
    durable::label("stage", "charging").await;
    if let Err(error) = charge().await {
        durable::label("stage", "unpaid").await;
        return Err(error);
    }
    durable::label("stage", "shipping").await;
    act("ship").await?;
    durable::label("stage", "shipped").await;
    Ok(())
}

#[tokio::test]
async fn a_label_follows_a_retry_through_a_crash() {
    let site = Site::new().await;
    let doomed = Doomed::launch(builder(&site)).await;
    site.probe.set("gateway down");
    site.probe.hold("ship");
    soon(staged().id("a").on(&doomed)).await.unwrap_err();
    site.probe.clear("gateway down");
    assert_eq!(soon(doomed.bulk(BulkAction::Retry, Filter::new().label("stage", "unpaid"))).await.unwrap().done, 1);
    site.probe.sees("ship", 1).await;
    doomed.crash().await;
    let engine = launch(&site).await;
    site.probe.sees("ship", 2).await;
    assert_eq!(engine.summary("a").await.unwrap().labels["stage"], "shipping");
    site.probe.release("ship");
    reaches(&engine, "a", Status::Success).await;
    assert_eq!((&*engine.summary("a").await.unwrap().labels["stage"], site.probe.count("charged")), ("shipped", 1));
}

#[tokio::test]
async fn a_rerun_that_fails_is_not_labelled_with_a_stage_that_it_never_reached() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    soon(staged().id("a").on(&engine)).await.unwrap();
    site.probe.set("fail ship");
    soon(engine.rerun("a").dirty("act").id("b").start().await.unwrap().result()).await.unwrap_err();
    assert_eq!(engine.summary("b").await.unwrap().labels["stage"], "shipping");
}

#[workflow]
async fn tags(count: u32) -> durable::Result<()> {
    futures_util::future::join_all((0..count).map(|n| durable::label(format!("tag {n}"), "x"))).await;
    Ok(())
}

#[tokio::test]
async fn labels_that_are_set_concurrently_stay_within_twenty() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    for id in ["a", "b", "c"] {
        soon(tags(40).id(id).on(&engine)).await.unwrap();
        assert_eq!(engine.summary(id).await.unwrap().labels.len(), 20);
    }
}

#[workflow]
async fn fails(error: String) -> durable::Result<()> {
    Err(durable::Error::msg(error))
}

#[tokio::test]
async fn a_kind_has_the_http_status_however_the_error_puts_it() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    let errors = [
        "HTTP status server error (502 Bad Gateway) for url (https://bank.example/pay)",
        "502 Bad Gateway",
        "HTTP/1.1 502",
        "charge failed: 502 Bad Gateway",
        r#"{"status":502}"#,
        "status_code=502",
    ];
    engine.start_all(errors.map(|error| fails(error.into()))).await.unwrap();
    all_end(&site).await;
    let groups = engine.failures(None).await.unwrap();
    let without: Vec<_> = groups.iter().filter(|it| !it.kind.contains("502")).map(|it| &it.example).collect();
    assert!(without.is_empty(), "{without:?}");
}

#[tokio::test]
async fn an_error_is_found_in_either_case_in_any_language() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    soon(fails("Überweisung abgelehnt: Платёж отклонён, 100% of a_b".into()).id("a").on(&engine)).await.unwrap_err();
    let mut missed = Vec::new();
    for text in ["Überweisung", "überweisung", "ABGELEHNT", "Платёж", "платёж", "100% of a_b"] {
        if ids(&engine, Filter::new().error_contains(text)).await != ["a"] {
            missed.push(text);
        }
    }
    assert_eq!(missed, [""; 0]);
}

#[tokio::test]
async fn encrypted_failures_are_grouped_and_retried_and_their_text_stays_hidden() {
    let site = Site::new().await;
    let engine = builder(&site).encryption(Keys::new("k", [7; 32]).unwrap()).launch().await.unwrap();
    site.probe.set("gateway down");
    engine.start_all((0..3).map(|_| order().label("customer", "c"))).await.unwrap();
    all_end(&site).await;
    assert_eq!(site.count("select count(*) from failures f where f::text like '%gateway%'").await, 0);
    let groups = engine.failures(None).await.unwrap();
    assert_eq!(groups.iter().map(|it| (it.step.as_deref(), it.runs)).collect::<Vec<_>>(), [(Some("charge"), 3)]);
    site.probe.clear("gateway down");
    let keyless = soon(site.client().await.bulk(BulkAction::Retry, groups[0].filter())).await.unwrap();
    assert_eq!((keyless.done, keyless.refused), (0, 3));
    let filter = groups[0].filter().label("customer", "c").failed_step("charge");
    assert_eq!(soon(engine.bulk(BulkAction::Retry, filter)).await.unwrap().done, 3);
    all_end(&site).await;
    assert_eq!(["reserve", "charged", "ship"].map(|effect| site.probe.count(effect)), [3; 3]);
}

const APPROVE: Topic<bool> = Topic::new("approve");
const CONFIRM: Topic<(), bool> = Topic::new("confirm");

#[workflow]
async fn approval() -> durable::Result<()> {
    durable::recv::<()>("begin", None).await;
    APPROVE.next(None).await;
    if let Some(request) = CONFIRM.next(None).await {
        request.reply(true).await;
    }
    Ok(())
}

#[tokio::test]
async fn each_message_of_an_operator_is_in_the_history_once() {
    let site = Site::new().await;
    let engine = launch(&site).await;
    approval().id("a").on(&engine).start().await.unwrap();
    for _ in 0..2 {
        engine.acting_as("sender").send_once("a", "begin", &(), "click").await.unwrap();
    }
    engine.acting_as("teller").tell("a", APPROVE, &true).await.unwrap();
    soon(engine.acting_as("asker").ask("a", CONFIRM, &())).await.unwrap();
    let actions = engine.history("a").await.unwrap().actions;
    let senders: Vec<_> = actions.iter().filter(|it| it.kind == ActionKind::Message).flat_map(|it| &it.by).collect();
    assert_eq!(senders, ["sender", "teller", "asker"]);
}
