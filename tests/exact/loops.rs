//! Retrying the usual loop, which goes on past a failed item and fails at the end.

use durable::{Durable, Error, Status, Waiting, branch, step, workflow};
use serde::{Deserialize, Serialize};
use support::{Site, act, probe, soon};

use crate::ledger::{distinct, keys, logged, note_key};
use crate::{settled, settles_as};

const PAYEES: [&str; 4] = ["a", "b", "c", "d"];

#[step]
async fn reserve(who: &str) -> durable::Result<String> {
    act(&format!("reserve {who}")).await
}

#[step]
async fn transfer(who: &str, reference: String) -> durable::Result<String> {
    note_key(who);
    probe().hit(format!("reference of {who}: {reference}"));
    act(who).await
}

#[step]
async fn next_reference() -> String {
    probe().hit("next reference").to_string()
}

/// What the loop does for one payee.
#[derive(Clone, Copy, Serialize, Deserialize)]
enum Body {
    Uuid,
    UuidAtTheHead,
    Now,
    StepWithoutArguments,
    BranchOfThePayee,
    BranchAroundTheTransfer,
}

async fn serve(who: &str, body: Body) -> durable::Result<String> {
    let with_uuid = async || transfer(who, durable::uuid().await.to_string()).await;
    match body {
        Body::Uuid => {
            reserve(who).await?;
            with_uuid().await
        }
        Body::UuidAtTheHead => {
            let reference = durable::uuid().await;
            reserve(who).await?;
            transfer(who, reference.to_string()).await
        }
        Body::Now => {
            reserve(who).await?;
            transfer(who, format!("{:?}", durable::now().await)).await
        }
        Body::StepWithoutArguments => {
            reserve(who).await?;
            transfer(who, next_reference().await).await
        }
        Body::BranchOfThePayee => {
            let work = async {
                reserve(who).await?;
                with_uuid().await
            };
            branch(who, work).await
        }
        Body::BranchAroundTheTransfer => {
            reserve(who).await?;
            branch("payment", with_uuid()).await
        }
    }
}

#[workflow]
async fn payroll(body: Body, own_error: bool) -> durable::Result<Vec<String>> {
    let (mut receipts, mut errors) = (Vec::new(), Vec::new());
    for who in PAYEES {
        match serve(who, body).await {
            Ok(receipt) => receipts.push(receipt),
            Err(error) => errors.push(error),
        }
    }
    if own_error && !errors.is_empty() {
        return Err(Error::msg(format!("{} payees failed", errors.len())));
    }
    errors.pop().map_or(Ok(receipts), Err)
}

/// Has the reservations of `failing` fail once, and checks that one retry pays them and nobody else.
async fn one_retry_pays_the_rest(body: Body, own_error: bool, failing: &[&str]) {
    let site = Site::new().await;
    let engine = site.engine().await;
    failing.iter().for_each(|who| site.probe.set(format!("fail reserve {who}")));
    soon(payroll(body, own_error).id("p").on(&engine)).await.unwrap_err();
    failing.iter().for_each(|who| site.probe.clear(&format!("fail reserve {who}")));
    engine.retry("p").await.unwrap();
    settled(&engine, "p").await;

    assert_eq!(PAYEES.map(|who| site.probe.count(who)), [1; 4], "payments, after {failing:?} failed");
    let reservations = PAYEES.map(|who| site.probe.count(&format!("reserve {who}")));
    assert_eq!(reservations, PAYEES.map(|who| if failing.contains(&who) { 2 } else { 1 }));
    assert_eq!(distinct(&PAYEES.map(|who| keys(&site, who)).concat()), 4, "two payments shared a key");
    let references = PAYEES.map(|who| logged(&site, &format!("reference of {who}: "))).concat();
    assert_eq!(distinct(&references), 4, "two payments shared a reference: {references:?}");
    settles_as(&engine, "p", Status::Success).await;
    assert_eq!(soon(payroll(body, own_error).id("p").on(&engine)).await.unwrap(), PAYEES);
}

async fn pays_each_once(body: Body) {
    for failing in ["a", "b"] {
        one_retry_pays_the_rest(body, false, &[failing]).await;
    }
}

#[tokio::test]
async fn a_retried_loop_that_passes_a_uuid_pays_each_once() {
    pays_each_once(Body::Uuid).await;
}

#[tokio::test]
async fn a_retried_loop_with_a_uuid_at_its_head_pays_each_once() {
    pays_each_once(Body::UuidAtTheHead).await;
}

#[tokio::test]
async fn a_retried_loop_that_passes_the_time_pays_each_once() {
    pays_each_once(Body::Now).await;
}

#[tokio::test]
async fn a_retried_loop_with_a_step_without_arguments_pays_each_once() {
    pays_each_once(Body::StepWithoutArguments).await;
}

#[tokio::test]
async fn a_retried_loop_with_a_branch_for_each_payee_pays_each_once() {
    pays_each_once(Body::BranchOfThePayee).await;
}

#[tokio::test]
async fn a_retried_loop_whose_branches_share_a_name_pays_each_once() {
    pays_each_once(Body::BranchAroundTheTransfer).await;
}

#[tokio::test]
async fn a_retried_loop_that_failed_with_an_error_of_its_own_pays_each_once() {
    one_retry_pays_the_rest(Body::Uuid, true, &["a", "c"]).await;
}

/// Not `Serialize`, so the engine cannot tell one from another.
struct Account(&'static str);

#[step]
async fn credit(account: &Account, cents: u64) -> durable::Result<String> {
    note_key(account.0);
    Ok(format!("{} got {cents}", act(account.0).await?))
}

#[workflow]
async fn credits(reserves: bool) -> durable::Result<Vec<String>> {
    let (mut receipts, mut failed) = (Vec::new(), None);
    for (who, cents) in [("a", 100), ("b", 100), ("c", 200)] {
        if reserves && let Err(error) = reserve(who).await {
            failed = Some(error);
            continue;
        }
        match credit(&Account(who), cents).await {
            Ok(receipt) => receipts.push(receipt),
            Err(error) => failed = Some(error),
        }
    }
    failed.map_or(Ok(receipts), Err)
}

const RECEIPTS: [&str; 3] = ["a got 100", "b got 100", "c got 200"];

/// The call that the paused run `id` cannot tell apart.
async fn undecided(engine: &Durable, id: &str) -> String {
    let waiting = engine.summary(id).await.unwrap().waiting;
    let [Waiting::Decision { step, candidates, .. }] = &waiting[..] else { panic!("it waits for {waiting:?}") };
    assert!(step.contains("credit") && !candidates.is_empty(), "{waiting:?}");
    step.clone()
}

#[tokio::test]
async fn a_new_call_with_opaque_arguments_never_takes_the_receipt_of_another() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let payments = || ["a", "b", "c"].map(|who| site.probe.count(who));
    site.probe.set("fail reserve a");
    soon(credits(true).id("c").on(&engine)).await.unwrap_err();
    site.probe.clear("fail reserve a");
    engine.retry("c").await.unwrap();
    if settled(&engine, "c").await == Status::Paused {
        assert_eq!(payments(), [0, 1, 1]);
        let step = undecided(&engine, "c").await;
        engine.retry("c").as_new(step.as_str()).await.unwrap();
        settled(&engine, "c").await;
    }
    assert_eq!(payments(), [1, 1, 1]);
    assert_eq!(distinct(&["a", "b", "c"].map(|who| keys(&site, who)).concat()), 3, "two payments shared a key");
    settles_as(&engine, "c", Status::Success).await;
    assert_eq!(soon(credits(true).id("c").on(&engine)).await.unwrap(), RECEIPTS);
}

#[tokio::test]
async fn a_repeated_call_with_opaque_arguments_keeps_its_own_receipt() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let attempts = || ["a", "b", "c"].map(|who| site.probe.count(who));
    site.probe.set("fail a");
    soon(credits(false).id("c").on(&engine)).await.unwrap_err();
    site.probe.clear("fail a");
    engine.retry("c").await.unwrap();
    // The calls come in their old order, so the right answer to any question is the first candidate.
    for _ in ["b", "c"] {
        if settled(&engine, "c").await == Status::Paused {
            assert_eq!(attempts(), [2, 1, 1]);
            let step = undecided(&engine, "c").await;
            engine.retry("c").same_as(step.as_str(), 1).await.unwrap();
        }
    }
    settled(&engine, "c").await;
    assert_eq!(attempts(), [2, 1, 1]);
    assert_eq!(distinct(&keys(&site, "a")), 1, "the failed payment changed its key");
    settles_as(&engine, "c", Status::Success).await;
    assert_eq!(soon(credits(false).id("c").on(&engine)).await.unwrap(), RECEIPTS);
}
