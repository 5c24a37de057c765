//! A bulk retry among re-runs and children.

use durable::{Filter, Status, workflow};

use crate::kit::*;

#[workflow]
async fn invoice() -> durable::Result<String> {
    pay("a").await
}

#[workflow]
async fn order() -> durable::Result<String> {
    Ok(invoice().await?)
}

async fn rerun(case: &Case, from: &str, id: &str, ends: Status) {
    case.engine.rerun(from).id(id).start().await.unwrap();
    assert_eq!(case.settled(id).await, ends);
}

async fn all_retried_pay_once(case: &Case) {
    let report = case.engine.retry_all(Filter::new().status(Status::Error)).await.unwrap();
    for id in &report.retried {
        case.settled(id).await;
    }
    assert_eq!(case.logged("did pay "), ["a"], "{report:?}\n{:?}", case.logged("key "));
}

#[tokio::test]
async fn a_run_and_its_failed_rerun_are_not_both_retried() {
    let case = Case::failing(&["pay a"]).await;
    begin!(case, invoice());
    case.is(Status::Error).await;
    rerun(&case, "r", "second", Status::Error).await;
    case.heal();
    all_retried_pay_once(&case).await;
}

#[tokio::test]
async fn a_failed_rerun_is_passed_over_once_another_has_succeeded() {
    let case = Case::failing(&["pay a"]).await;
    begin!(case, invoice());
    case.is(Status::Error).await;
    rerun(&case, "r", "second", Status::Error).await;
    case.heal();
    rerun(&case, "r", "third", Status::Success).await;
    all_retried_pay_once(&case).await;
}

#[tokio::test]
async fn a_rerun_of_a_rerun_supersedes_both() {
    let case = Case::failing(&["pay a"]).await;
    begin!(case, invoice());
    case.is(Status::Error).await;
    rerun(&case, "r", "second", Status::Error).await;
    case.heal();
    rerun(&case, "second", "third", Status::Success).await;
    all_retried_pay_once(&case).await;
}

#[tokio::test]
async fn the_failed_child_of_a_superseded_run_is_passed_over() {
    let case = failed!(order(), ["pay a"]);
    rerun(&case, "r", "second", Status::Success).await;
    all_retried_pay_once(&case).await;
}

#[tokio::test]
async fn a_parent_does_not_repeat_a_child_that_a_rerun_has_finished() {
    let case = failed!(order(), ["pay a"]);
    let child = case.engine.list(Filter::new().parent("r")).await.unwrap().runs[0].id.clone();
    rerun(&case, &child, "second", Status::Success).await;
    all_retried_pay_once(&case).await;
}

#[tokio::test]
async fn a_parent_and_its_child_are_retried_together() {
    let case = failed!(order(), ["pay a"]);
    all_retried_pay_once(&case).await;
    case.is(Status::Success).await;
}
