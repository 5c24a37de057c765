//! Parents and children, retried.

use durable::{Error, Failure, Status, compensate, workflow};

use crate::kit::*;

#[workflow]
async fn payslip(who: String) -> durable::Result<String> {
    pay(&who).await
}

#[workflow]
async fn starts_all_then_waits() -> durable::Result<()> {
    let (mut handles, mut failed) = (Vec::new(), 0);
    for who in ABC {
        match reserve(who).await {
            Ok(_) => handles.push(payslip(who.into()).queue("pay").start().await?),
            Err(_) => failed += 1,
        }
    }
    for handle in handles {
        failed += usize::from(handle.result().await.is_err());
    }
    if failed == 0 { Ok(()) } else { Err(Error::msg(format!("{failed} payees failed"))) }
}

#[tokio::test]
async fn handles_awaited_in_a_second_loop_need_one_retry() {
    let case = failed!(starts_all_then_waits(), ["pay a", "pay c"]);
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[workflow]
async fn collects_receipts() -> durable::Result<Vec<String>> {
    let (mut handles, mut results) = (Vec::new(), Vec::new());
    for who in ABC {
        match reserve(who).await {
            Ok(_) => handles.push(payslip(who.into()).start().await?),
            Err(error) => results.push(Err(error)),
        }
    }
    for handle in handles {
        results.push(handle.result().await.map_err(Error::from));
    }
    all(results)
}

#[tokio::test]
async fn a_new_child_and_a_failed_one_each_give_their_own_receipt() {
    let case = failed!(collects_receipts(), ["reserve a", "pay b"]);
    case.retry().await;
    case.succeeds(&PAID).await;
    assert_eq!(collects_receipts().id("r").on(&case.engine).await.unwrap(), PAID);
}

#[workflow]
async fn booking(who: String) -> durable::Result<String> {
    pay(&who).await?;
    let payer = who.clone();
    compensate(async move { refund(&payer).await });
    ship(&who).await
}

#[workflow]
async fn bookings() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ["a", "b"] {
        results.push(booking(who.into()).await.map_err(Error::from));
    }
    all(results)
}

#[tokio::test]
async fn a_compensated_child_does_not_ship_unpaid_and_the_parent_says_why() {
    let case = failed!(bookings(), ["ship a"]);
    assert_eq!(case.retry().await, Status::Error);
    case.warns_of("its compensations have run").await;
    case.did(&["pay a", "pay b", "refund a", "ship b"]).await;
}

#[workflow]
async fn company() -> durable::Result<Vec<String>> {
    let receipts = payroll().await?;
    mail("boss").await?;
    Ok(receipts)
}

#[tokio::test]
async fn a_childs_loop_is_mended_through_its_parent() {
    let case = failed!(company(), ["reserve a", "pay c"]);
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[workflow]
async fn one_by_one() -> durable::Result<Vec<String>> {
    let mut results = Vec::new();
    for who in ABC {
        results.push(payslip(who.into()).await.map_err(Error::from));
    }
    all(results)
}

#[tokio::test]
async fn a_parent_cancelled_after_a_failed_child_pays_all_on_retry() {
    let case = Case::failing(&["pay a"]).await;
    case.site.probe.hold("pay b");
    begin!(case, one_by_one());
    case.sees("pay b", 1).await;
    case.engine.cancel("r").await.unwrap();
    case.is(Status::Cancelled).await;
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    case.heal();
    case.site.probe.release("pay b");
    case.retry().await;
    case.succeeds(&PAID).await;
}

#[workflow]
async fn page(failure: Failure) -> durable::Result<()> {
    drop(failure);
    mail("pager").await.map(drop)
}

#[workflow(on_error = page)]
async fn watched() -> durable::Result<String> {
    serve("a").await
}

#[tokio::test]
async fn each_failure_of_a_retried_run_pages() {
    let case = failed!(watched(), ["reserve a"]);
    case.fail("pay a");
    case.retry().await;
    case.sees("did mail pager", 2).await;
}

#[workflow]
async fn through_an_agent(who: String) -> durable::Result<String> {
    Ok(cheque_slip(who).await?)
}

#[workflow]
async fn cheque_slip(who: String) -> durable::Result<String> {
    cheque(&who).await
}

#[workflow]
async fn falls_back_on_an_agent() -> durable::Result<String> {
    match pay("a").await {
        Ok(receipt) => Ok(receipt),
        Err(_) => through_an_agent("a".into()).await.map_err(|error| Error::msg(format!("unpaid: {error}"))),
    }
}

#[tokio::test]
async fn a_grandchilds_error_is_not_taken_for_a_handled_one_with_its_text() {
    let case = failed!(falls_back_on_an_agent(), ["pay a", "cheque a"]);
    case.retry().await;
    case.is(Status::Success).await;
    assert_eq!(case.logged("did "), ["cheque a"]);
}
