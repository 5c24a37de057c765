//! Later loops, errors that were answered, and crashes in a retry or over a map.

use std::time::Duration;

use durable::testing::TestEngine;
use durable::{Durable, Error, Status, compensate, recv, step, workflow};
use futures_util::{StreamExt, stream};
use support::{Probe, Site, probe};

use crate::kit::*;

#[tokio::test]
async fn an_item_that_fails_for_good_does_not_keep_the_others_unpaid() {
    let case = failed!(payroll(), ["pay a", "pay b"]);
    case.fail("pay a");
    case.retry().await;
    case.warns_of("/pay#2").await;
    case.engine.retry("r").again("pay").await.unwrap();
    case.did(&["pay b", "pay c"]).await;
}

#[step]
async fn quiet(n: u32) -> durable::Result<u32> {
    if probe().is_set("outage") { Err(Error::msg("down")) } else { Ok(n) }
}

#[workflow]
async fn large(items: u32) -> durable::Result<Vec<u32>> {
    let mut results = Vec::new();
    for n in 0..items {
        results.push(quiet(n).await);
    }
    all(results)
}

#[tokio::test]
async fn a_large_loop_is_retried_after_an_outage() {
    let case = Case::failing(&[]).await;
    case.site.probe.set("outage");
    begin!(case, large(400));
    case.is(Status::Error).await;
    case.site.probe.clear("outage");
    case.engine.retry("r").await.unwrap();
    case.is(Status::Success).await;
}

#[step]
async fn charge_by(who: &str, by: &str) -> durable::Result<String> {
    effect(&format!("charge {who} {by}")).await
}

#[workflow]
async fn providers_counted() -> durable::Result<()> {
    let mut failed = 0;
    'payees: for who in ABC {
        for by in ["card", "wallet"] {
            if charge_by(who, by).await.is_ok() {
                continue 'payees;
            }
        }
        failed += 1;
    }
    if failed == 0 { Ok(()) } else { Err(Error::msg(format!("{failed} payees failed"))) }
}

#[tokio::test]
async fn an_inner_loop_over_providers_with_a_count_charges_nobody_twice() {
    let case = failed!(providers_counted(), ["charge a card", "charge b card", "charge b wallet"]);
    case.retry().await;
    assert_eq!(case.logged("did charge a "), ["wallet"], "{}", case.story("r").await);
}

#[workflow]
async fn cheques_counted() -> durable::Result<()> {
    let mut unpaid = Vec::new();
    for who in ["alice", "bob", "carol"] {
        if pay(who).await.is_err() {
            unpaid.push(who);
        }
    }
    let mut left = Vec::new();
    for who in unpaid {
        if cheque(who).await.is_err() {
            left.push(who);
        }
    }
    if left.is_empty() { Ok(()) } else { Err(Error::msg(format!("{} payees are unpaid", left.len()))) }
}

#[tokio::test]
async fn a_second_loop_of_cheques_with_a_count_pays_nobody_twice() {
    let case = failed!(cheques_counted(), ["pay alice", "pay bob", "cheque bob"]);
    case.retry().await;
    assert!(case.logged("did pay alice").is_empty(), "{}", case.story("r").await);
}

#[workflow]
async fn cheques_then_a_rule() -> durable::Result<()> {
    let mut unpaid = Vec::new();
    for who in ABC {
        if pay(who).await.is_err() {
            unpaid.push(who);
        }
    }
    for who in unpaid {
        cheque(who).await?;
    }
    recv::<()>("sign-off", Duration::from_millis(100)).await.ok_or_else(|| Error::msg("nobody signed it off"))
}

#[tokio::test]
async fn a_missing_sign_off_does_not_repeat_payments_that_cheques_replaced() {
    let case = failed!(cheques_then_a_rule(), ["pay a"]);
    assert_eq!(case.retry().await, Status::Paused);
    case.engine.send("r", "sign-off", &()).await.unwrap();
    case.engine.retry("r").again("sign-off").await.unwrap();
    case.succeeds(&["cheque a", "pay b", "pay c"]).await;
}

#[workflow]
async fn needs_approval() -> durable::Result<String> {
    recv::<()>("approval", Duration::from_millis(100)).await.ok_or_else(|| Error::msg("no approval in time"))?;
    pay("a").await
}

#[tokio::test]
async fn a_retry_after_a_late_approval_goes_on() {
    let case = failed!(needs_approval(), [""; 0]);
    case.engine.send("r", "approval", &()).await.ok();
    case.retry().await;
    case.succeeds(&["pay a"]).await;
}

#[step]
async fn allocate() -> usize {
    probe().hit("allocate")
}

#[step]
async fn assign(who: &str, address: usize) -> durable::Result<String> {
    probe().hit(format!("address {address}"));
    effect(&format!("assign {who}")).await
}

async fn checked() -> (Vec<&'static str>, durable::Result<()>) {
    let (mut ready, mut end) = (Vec::new(), Ok(()));
    for who in ABC {
        match reserve(who).await {
            Ok(_) => ready.push(who),
            Err(error) => end = Err(error),
        }
    }
    (ready, end)
}

/// Answers as an operator who knows which item the run is at.
async fn answer_truly(case: &Case, verb: &str) {
    for _ in 0..8 {
        let Some(step) = case.question().await else { return };
        let who = case.logged("at ").pop().unwrap();
        let retry = case.engine.retry("r");
        let done = case.site.probe.count(&format!("did {verb} {who}")) > 0;
        if done { retry.same_as(&*step, 1) } else { retry.as_new(&*step) }.await.unwrap();
    }
}

#[workflow]
async fn provisions() -> durable::Result<()> {
    let (ready, end) = checked().await;
    for who in ready {
        probe().hit(format!("at {who}"));
        assign(who, allocate().await).await?;
    }
    end
}

#[tokio::test]
async fn in_a_second_loop_a_step_without_arguments_keeps_its_result_for_its_item() {
    let case = failed!(provisions(), ["reserve a"]);
    case.retry().await;
    answer_truly(&case, "assign").await;
    case.succeeds(&["assign a", "assign b", "assign c"]).await;
    assert_eq!(case.logged("address "), ["1", "2", "3"], "{}", case.story("r").await);
}

#[workflow]
async fn references() -> durable::Result<()> {
    let (ready, end) = checked().await;
    for who in ready {
        probe().hit(format!("at {who}"));
        assign(who, durable::uuid().await.as_u128() as usize).await?;
    }
    end
}

#[tokio::test]
async fn in_a_second_loop_no_two_items_share_a_uuid() {
    let case = failed!(references(), ["reserve a"]);
    case.retry().await;
    answer_truly(&case, "assign").await;
    case.succeeds(&["assign a", "assign b", "assign c"]).await;
    let used: std::collections::BTreeSet<_> = case.logged("address ").into_iter().collect();
    assert_eq!(used.len(), 3, "{}", case.story("r").await);
}

#[workflow]
async fn asks_for_each() -> durable::Result<()> {
    let (ready, end) = checked().await;
    for who in ready {
        mail(who).await?;
        if recv::<bool>("approval", None).await == Some(true) {
            pay(who).await?;
        }
    }
    end
}

#[tokio::test]
async fn in_a_second_loop_a_refused_payee_is_not_paid_on_anothers_approval() {
    let case = Case::failing(&["reserve a"]).await;
    begin!(case, asks_for_each());
    for _refused in ["b", "c"] {
        case.engine.send("r", "approval", &false).await.unwrap();
    }
    case.is(Status::Error).await;
    case.heal();
    case.engine.retry("r").await.unwrap();
    case.sees("did mail a", 1).await;
    case.engine.send("r", "approval", &true).await.unwrap();
    case.succeeds(&["pay a"]).await;
}

struct Client(&'static str);

#[step]
async fn debit(client: &Client, _cents: u64) -> durable::Result<String> {
    effect(&format!("pay {}", client.0)).await
}

#[workflow]
async fn debits() -> durable::Result<()> {
    let (ready, end) = checked().await;
    for who in ready {
        probe().hit(format!("at {who}"));
        debit(&Client(who), 100).await?;
    }
    end
}

#[tokio::test]
async fn in_a_second_loop_an_unreadable_argument_pays_nobody_twice() {
    let case = failed!(debits(), ["reserve a"]);
    case.retry().await;
    answer_truly(&case, "pay").await;
    case.succeeds(&PAID).await;
}

#[workflow]
async fn numbered_invoices() -> durable::Result<Vec<String>> {
    let (mut receipts, mut error) = (Vec::new(), None);
    for who in ABC {
        match reserve(who).await {
            Err(found) => error = Some(found),
            Ok(_) => {
                probe().hit(format!("at {who}"));
                receipts.push(transfer(who, receipts.len().to_string()).await?);
            }
        }
    }
    error.map_or(Ok(receipts), Err)
}

#[tokio::test]
async fn an_answer_is_not_applied_to_another_call_by_a_later_retry() {
    let case = failed!(numbered_invoices(), ["reserve a", "reserve b"]);
    case.fail("reserve a");
    case.retry().await;
    answer_truly(&case, "pay").await;
    case.is(Status::Error).await;
    case.heal();
    case.retry().await;
    answer_truly(&case, "pay").await;
    case.succeeds(&PAID).await;
    assert_eq!(numbered_invoices().id("r").on(&case.engine).await.unwrap(), PAID, "{}", case.story("r").await);
}

#[workflow]
async fn map_order() -> durable::Result<Vec<String>> {
    let order = ["bac", "acb", "cba"].into_iter().find(|order| probe().is_set(order)).unwrap_or("abc");
    let mut results = Vec::new();
    let owed: std::collections::HashSet<char> = order.chars().collect();
    for who in order.chars().filter(|who| owed.contains(who)) {
        results.push(pay(&who.to_string()).await);
    }
    all(results)
}

async fn killed_in_the_second_call(order: &str) {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("pay b");
    map_order().id("r").on(&doomed).start().await.unwrap();
    site.probe.sees("pay b", 1).await;
    doomed.crash().await;
    site.probe.set(order);
    site.probe.release("pay b");
    let case = Case { engine: site.engine().await, site };
    if case.settled("r").await == Status::Paused {
        case.engine.retry("r").by_arguments("pay").await.unwrap();
    }
    case.succeeds(&PAID).await;
}

#[tokio::test]
async fn a_crash_in_the_second_call_over_a_map_gives_its_key_to_nobody_else() {
    killed_in_the_second_call("acb").await;
}

#[tokio::test]
async fn by_arguments_keeps_the_key_of_the_interrupted_call() {
    killed_in_the_second_call("bac").await;
}

#[tokio::test]
async fn a_failed_loop_over_a_map_is_retried_in_another_order() {
    let case = failed!(map_order(), ["pay b"]);
    case.site.probe.set("cba");
    if case.retry().await == Status::Paused {
        case.engine.retry("r").by_arguments("pay").await.unwrap();
    }
    case.succeeds(&PAID).await;
}

#[workflow]
async fn grace_period() -> durable::Result<String> {
    if let Err(error) = reserve("a").await {
        recv::<()>("stop", Duration::from_millis(50)).await;
        return Err(error);
    }
    if recv::<()>("stop", HOUR).await.is_some() { Ok("stopped".into()) } else { pay("a").await }
}

#[tokio::test]
async fn a_wait_on_the_success_path_does_not_take_the_timeout_of_the_error_path() {
    let case = failed!(grace_period(), ["reserve a"]);
    case.engine.retry("r").await.unwrap();
    case.suspends().await;
}

#[workflow(strict_arguments)]
async fn strict_payroll() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ABC {
        results.push(async { transfer(&reserve(who).await?[8..], durable::uuid().await.to_string()).await }.await);
    }
    all(results)
}

#[tokio::test]
async fn a_strict_run_that_crashes_in_its_retry_keeps_its_keys() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    ["fail reserve a", "fail reserve b"].into_iter().for_each(|flag| site.probe.set(flag));
    quickly(strict_payroll().id("r").on(&doomed)).await.unwrap().unwrap_err();
    ["fail reserve a", "fail reserve b"].into_iter().for_each(|flag| site.probe.clear(flag));
    site.probe.hold("pay b");
    doomed.retry("r").await.unwrap();
    quickly(site.probe.sees("pay b", 1)).await.unwrap();
    doomed.crash().await;
    site.probe.release("pay b");
    Case { engine: site.engine().await, site }.succeeds(&PAID).await;
}

#[workflow]
async fn slow_saga() -> durable::Result<()> {
    let booked = stream::iter(0..3).map(|n| async move {
        let receipt = serve(ABC[n]).await?;
        compensate(async move {
            recv::<()>("ack", HOUR).await;
            refund(&receipt).await
        });
        Ok(())
    });
    all(booked.buffer_unordered(2).collect().await)?;
    Err(Error::msg("sold out"))
}

#[tokio::test]
async fn a_concurrent_saga_whose_undos_wait_survives_a_crash_at_each_checkpoint() {
    let builder = Durable::builder().database_url(support::database_url().await).state(Probe::default());
    let engine = TestEngine::with(builder).await;
    assert!(support::soon(engine.check_crashes(|| slow_saga())).await.unwrap().crashes > 6);
}
