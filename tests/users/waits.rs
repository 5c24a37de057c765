//! Races, messages, events and streams in a loop that is retried.

use std::time::Duration;

use durable::{Error, Status, recv, sleep, step, workflow};
use futures_util::StreamExt;

use crate::kit::*;

#[workflow]
async fn slow_bank_or_cheque() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ABC {
        if let Err(error) = reserve(who).await {
            results.push(Err(error));
            continue;
        }
        results.push(tokio::select! {
            paid = pay(who) => paid,
            () = sleep(Duration::from_millis(1500)) => cheque(who).await,
        });
    }
    all(results)
}

#[tokio::test]
async fn the_loser_of_a_race_after_the_failed_item_is_not_run_again() {
    let case = Case::failing(&["reserve a"]).await;
    case.site.probe.hold("pay b");
    begin!(case, slow_bank_or_cheque());
    case.is(Status::Error).await;
    case.heal();
    case.site.probe.release("pay b");
    case.retry().await;
    case.succeeds(&["pay a", "cheque b", "pay c"]).await;
}

#[workflow]
async fn deadline() -> durable::Result<String> {
    tokio::select! {
        paid = pay("a") => paid,
        () = sleep(Duration::from_millis(500)) => Err(Error::msg("the bank is too slow")),
    }
}

#[tokio::test]
async fn a_call_that_lost_to_a_deadline_is_made_again() {
    let case = Case::failing(&[]).await;
    case.site.probe.hold("pay a");
    begin!(case, deadline());
    case.is(Status::Error).await;
    case.site.probe.release("pay a");
    case.retry().await;
    case.succeeds(&["pay a"]).await;
}

#[workflow]
async fn approvals() -> durable::Result<Vec<String>> {
    let (mut ready, mut results) = (Vec::new(), Vec::new());
    for who in ABC {
        match reserve(who).await {
            Ok(_) => ready.push(who),
            Err(error) => results.push(Err(error)),
        }
    }
    for who in ready {
        mail(who).await?;
        if recv::<bool>("approval", None).await == Some(true) {
            results.push(pay(who).await);
        }
    }
    all(results)
}

#[tokio::test]
async fn an_approval_stays_with_its_payee() {
    let case = Case::failing(&["reserve a"]).await;
    begin!(case, approvals());
    for answer in [true, false] {
        case.engine.send("r", "approval", &answer).await.unwrap();
    }
    case.is(Status::Error).await;
    case.heal();
    case.engine.send("r", "approval", &false).await.unwrap();
    case.retry().await;
    if let Some(step) = case.question().await {
        case.engine.retry("r").as_new(step.as_str()).await.unwrap();
    }
    case.succeeds(&["pay b"]).await;
}

#[workflow]
async fn inbox() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    while let Some(who) = recv::<String>("order", HOUR).await.filter(|who| who != "end") {
        results.push(with_confirmation(&who).await);
    }
    all(results)
}

async fn with_confirmation(who: &str) -> durable::Result<String> {
    reserve(who).await?;
    let code: Option<String> = durable::wait_for_event("code", who, HOUR).await;
    pay(&code.unwrap()).await
}

#[tokio::test]
async fn an_inbox_with_an_event_for_each_order_loses_nothing() {
    let case = Case::failing(&["reserve a", "pay c"]).await;
    begin!(case, inbox());
    for who in ["a", "b", "c", "end"] {
        case.engine.send("r", "order", who).await.unwrap();
    }
    for who in ["b", "c"] {
        case.engine.emit("code", who, who).await.unwrap();
    }
    case.is(Status::Error).await;
    case.heal();
    case.engine.retry("r").await.unwrap();
    case.suspends().await;
    case.engine.emit("code", "a", "a").await.unwrap();
    case.succeeds(&PAID).await;
}

#[workflow]
async fn auditor() -> durable::Result<()> {
    while let Some(line) = recv::<String>("line", None).await {
        mail(&line).await?;
    }
    Ok(())
}

#[workflow]
async fn announces() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ABC {
        let result = pay(who).await;
        let line = format!("{who} {}", if result.is_ok() { "paid" } else { "failed" });
        durable::send("auditor", "line", &line).await;
        durable::append("log", &line).await;
        results.push(result);
        durable::publish("paid", &results.iter().filter(|result| result.is_ok()).count()).await;
    }
    all(results)
}

#[tokio::test]
async fn what_a_retried_loop_sends_appends_and_publishes_is_up_to_date() {
    let case = Case::failing(&["pay a"]).await;
    auditor().id("auditor").on(&case.engine).start().await.unwrap();
    begin!(case, announces());
    case.is(Status::Error).await;
    case.heal();
    case.retry().await;
    let step = case.question().await.unwrap();
    case.engine.retry("r").as_new(step).await.unwrap();
    case.succeeds(&PAID).await;
    case.sees("did mail a paid", 1).await;
    let log = quickly(case.engine.follow::<String>("r", "log", 0).map(Result::unwrap).collect::<Vec<_>>()).await;
    let paid: Option<usize> = case.engine.published("r", "paid").await.unwrap();
    let lines = ["a failed", "b paid", "c paid", "a paid"].map(String::from).to_vec();
    assert_eq!((case.logged("did mail "), log, paid), (lines.clone(), Some(lines), Some(3)));
}

#[workflow]
async fn shows_its_stage() -> durable::Result<String> {
    durable::publish("stage", "paying").await;
    let paid = pay("a").await;
    if paid.is_err() {
        durable::publish("stage", "failed").await;
    } else {
        durable::publish("stage", "paid").await;
    }
    durable::publish("stage", "closed").await;
    paid
}

#[tokio::test]
async fn the_last_value_that_a_retried_run_publishes_is_the_one_shown() {
    let case = failed!(shows_its_stage(), ["pay a"]);
    case.retry().await;
    let stage: Option<String> = case.engine.published("r", "stage").await.unwrap();
    assert_eq!(stage.as_deref(), Some("closed"));
}

#[workflow]
async fn asks_on_failure() -> durable::Result<String> {
    let paid = pay("a").await;
    if paid.is_err() {
        recv::<String>("note", None).await;
        return paid;
    }
    Ok(recv::<String>("note", Duration::from_millis(300)).await.unwrap_or("none".into()))
}

#[tokio::test]
async fn a_message_read_on_the_error_path_is_not_read_again() {
    let case = Case::failing(&["pay a"]).await;
    begin!(case, asks_on_failure());
    case.engine.send("r", "note", "give up").await.unwrap();
    case.is(Status::Error).await;
    case.heal();
    case.retry().await;
    case.is(Status::Success).await;
    assert_eq!(asks_on_failure().id("r").on(&case.engine).await.unwrap(), "none");
}

#[step(timeout = "400ms")]
async fn wire(who: &str) -> Result<String, Trouble> {
    effect(&format!("pay {who}")).await.map_err(|_| Trouble::Declined)
}

#[workflow]
async fn wires() -> Result<(), Trouble> {
    let mut error = None;
    for who in ABC {
        error = wire(who).await.err().or(error);
    }
    error.map_or(Ok(()), Err)
}

#[tokio::test]
async fn a_timeout_that_ended_the_run_after_a_failed_item_needs_one_retry() {
    let case = Case::failing(&["pay a"]).await;
    case.site.probe.hold("pay b");
    begin!(case, wires());
    case.is(Status::Error).await;
    case.heal();
    case.site.probe.release("pay b");
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[step]
async fn unsettled() -> usize {
    3 - support::probe().effects().iter().filter(|line| line.starts_with("did pay")).count()
}

#[workflow]
async fn waits_for_settlement() -> durable::Result<()> {
    let mut results = Vec::new();
    for who in ABC {
        results.push(pay(who).await);
    }
    let settled =
        durable::wait_until(Duration::from_millis(50), Duration::from_millis(300), || async { unsettled().await == 0 });
    let settled = settled.await;
    all(results)?;
    if settled { Ok(()) } else { Err(Error::msg("not settled")) }
}

#[tokio::test]
async fn a_check_after_the_loop_can_be_made_again() {
    let case = failed!(waits_for_settlement(), ["pay a"]);
    if case.retry().await == Status::Error {
        case.retry().await;
    }
    case.succeeds(&PAID).await;
}

#[workflow]
async fn reply_beside_payments() -> durable::Result<()> {
    let reply = async { mail(&durable::recv::<String>("reply", None).await.unwrap()).await };
    let payments = async {
        let Err(error) = reserve("a").await else { return pay("a").await };
        durable::recv::<()>("close", None).await;
        Err(error)
    };
    futures_util::future::try_join(payments, reply).await.map(drop)
}

#[tokio::test]
async fn a_receive_keeps_its_message_through_a_retry_that_fails_before_it() {
    let case = Case::failing(&["reserve a"]).await;
    begin!(case, reply_beside_payments());
    case.suspends().await;
    case.engine.send("r", "reply", "first").await.unwrap();
    case.sees("did mail first", 1).await;
    case.suspends().await;
    case.engine.send("r", "close", &()).await.unwrap();
    case.is(durable::Status::Error).await;
    case.heal();
    case.fail("pay a");
    assert_eq!(case.retry().await, durable::Status::Error);
    case.site.probe.clear("fail pay a");
    case.retry().await;
    case.succeeds(&["pay a", "mail first"]).await;
    let history = case.engine.history("r").await.unwrap();
    let mut receives = history.operations.iter().chain(&history.superseded).filter(|op| op.name == "reply");
    let first = receives.next().unwrap().finished_at;
    assert!(receives.all(|op| op.finished_at == first), "it has received again");
}
