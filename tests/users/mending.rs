//! Pins, skips and answers go to the call that the operator meant.

use durable::{Error, Status, compensate, recv, workflow};

use crate::kit::*;

#[tokio::test]
async fn a_numbered_pin_stays_with_its_call_when_a_new_call_comes_before_it() {
    let case = failed!(payroll(), ["reserve a", "pay b"]);
    // In the history, `pay#1` is the failed payment to `b`, who has since been paid by phone.
    let retry = case.engine.retry("r").pin("pay#1", "b by phone");
    case.site.probe.hit(format!("plan {}", retry.plan().await.unwrap()));
    retry.await.unwrap();
    case.succeeds(&["pay a", "pay c"]).await;
}

#[tokio::test]
async fn a_numbered_pin_is_not_given_to_a_second_call_by_a_later_retry() {
    let case = failed!(payroll(), ["reserve a", "pay b"]);
    case.fail("reserve a");
    case.engine.retry("r").pin("pay#1", "b by phone").await.unwrap();
    case.is(Status::Error).await;
    case.heal();
    case.retry().await;
    case.succeeds(&["pay a", "pay c"]).await;
}

#[workflow]
async fn subscription(month: u32) -> durable::Result<()> {
    pay(&format!("month {month}")).await?;
    if month == 3 { Ok(()) } else { durable::continue_as_new(subscription(month + 1)).await }
}

#[tokio::test]
async fn a_numbered_pin_does_not_outlive_its_round() {
    let case = failed!(subscription(1), ["pay month 1"]);
    case.engine.retry("r").pin("pay#1", "by phone").await.unwrap();
    case.succeeds(&["pay month 2", "pay month 3"]).await;
}

#[tokio::test]
async fn a_retry_in_a_later_round_keeps_that_rounds_key() {
    let case = failed!(subscription(1), ["pay month 2"]);
    case.retry().await;
    case.succeeds(&["pay month 1", "pay month 2", "pay month 3"]).await;
}

#[workflow]
async fn reports() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ABC {
        results.push(pay(who).await);
    }
    mail(&format!("{} failed", results.iter().filter(|result| result.is_err()).count())).await?;
    all(results)
}

#[tokio::test]
async fn a_report_after_the_loop_goes_on_with_one_answer() {
    let case = failed!(reports(), ["pay a", "pay b"]);
    case.retry().await;
    let reason = case.engine.summary("r").await.unwrap().pause_reason.unwrap();
    assert!(reason.contains("kept the errors of \"/pay#2\""), "{reason}");
    case.engine.retry("r").again("pay").await.unwrap();
    let step = case.question().await.unwrap();
    case.engine.retry("r").as_new(step).await.unwrap();
    case.succeeds(&["pay a", "pay b", "pay c", "mail 2 failed", "mail 0 failed"]).await;
}

#[workflow]
async fn trip() -> durable::Result<()> {
    let insured = reserve("insurance").await.is_ok();
    transfer("hotel", format!("insured: {insured}")).await?;
    compensate(async { refund("hotel").await });
    recv::<()>("confirm", None).await;
    Ok(())
}

#[tokio::test]
async fn a_cancel_at_a_question_names_what_it_cannot_undo() {
    let case = Case::failing(&["reserve insurance"]).await;
    begin!(case, trip());
    case.suspends().await;
    case.heal();
    case.engine.pause("r").await.unwrap();
    case.engine.retry("r").again("reserve").await.unwrap();
    assert!(case.question().await.is_some(), "{}", case.story("r").await);
    case.engine.cancel("r").await.unwrap();
    case.is(Status::Cancelled).await;
    let failure = case.engine.summary("r").await.unwrap().failure.unwrap().to_string();
    assert!(failure.contains("not undone: \"transfer\" succeeded"), "{failure}");
}

#[workflow]
async fn card_or_cheque() -> durable::Result<()> {
    for who in ABC {
        if pay(who).await.is_err() {
            cheque(who).await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_rerun_does_not_repeat_a_handled_error() {
    let case = failed!(card_or_cheque(), ["pay a", "pay c", "cheque c"]);
    case.engine.rerun("r").id("again").start().await.unwrap();
    assert_eq!(case.settled("again").await, Status::Success);
    assert_eq!(case.logged("did "), ["cheque a", "pay b", "cheque c"]);
}

#[workflow]
async fn two_seats() -> durable::Result<Vec<String>> {
    let (mut paid, mut error) = (Vec::new(), None);
    for who in ["a", "b", "c"] {
        match pay(who).await {
            Ok(receipt) => paid.push(receipt),
            Err(found) => error = Some(found),
        }
        if paid.len() == 2 {
            break;
        }
    }
    error.map_or(Ok(paid), |error: Error| Err(error))
}

#[tokio::test]
async fn a_payment_that_the_retried_run_never_claims_is_named() {
    let case = failed!(two_seats(), ["pay a"]);
    assert_eq!(case.retry().await, Status::Success);
    case.warns_of("/pay#").await;
}
