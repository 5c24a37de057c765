use durable::{Error, Failure, Result, workflow};
use serde_json::json;
use support::{act, probe, soon};

use crate::{names, run, site};

type Outcome = Result<String>;

#[workflow(name = "order.v2")]
async fn order(mut item: String, r#type: u8, coupon: Option<String>) -> Outcome {
    item.push('s');
    Ok(format!("{} {item} {coupon:?}", r#type))
}

#[tokio::test]
async fn arguments_are_stored_under_their_names_and_the_run_under_its_given_name() {
    let (value, history) = run(order("pen".into(), 2, None)).await;
    assert_eq!(value, "2 pens None");
    assert_eq!(history.run.workflow, "order.v2");
    assert_eq!(history.input.to_json(), Some(json!({"item": "pen", "type": 2, "coupon": null})));
}

#[workflow]
async fn factorial(n: u64) -> Result<u64> {
    Ok(if n == 0 { 1 } else { n * factorial(n - 1).await? })
}

#[tokio::test]
async fn a_workflow_that_calls_itself_starts_a_child() {
    let (value, history) = run(factorial(4)).await;
    assert_eq!((value, history.children.len()), (24, 1));
    assert_eq!(history.run.workflow, "factorial");
}

#[workflow]
async fn alert(failure: Failure) -> Result<()> {
    probe().hit(format!("alert {}", failure.workflow));
    Ok(())
}

#[workflow(on_error = self::alert)]
async fn doomed() -> Result<()> {
    Err(Error::msg("no"))
}

#[tokio::test]
async fn on_error_names_the_workflow_that_hears_of_a_failure() {
    let site = site().await;
    let engine = site.engine().await;
    soon(doomed().on(&engine)).await.unwrap_err();
    site.probe.sees("alert doomed", 1).await;
}

macro_rules! generate {
    ($name:ident($argument:ident: $type:ty), $timeout:expr) => {
        #[durable::step(timeout = $timeout, max_attempts = 2)]
        async fn inner($argument: &$type) -> Outcome {
            act($argument).await
        }

        #[workflow(timeout = $timeout)]
        async fn $name($argument: String) -> Outcome {
            inner(&$argument).await
        }
    };
}

generate!(generated(text: str), "1h 30m");

#[tokio::test]
async fn a_declarative_macro_can_write_workflows_and_their_options() {
    let (value, history) = run(generated("made".into())).await;
    assert_eq!((&*value, names(&history)), ("made", vec!["inner"]));
}

#[tokio::test]
async fn workflows_of_another_crate_and_edition_are_registered() {
    assert_eq!(run(library::greet("you".into())).await.0, "hello you");
    assert_eq!(run(library::imported::Shelf::count()).await.0, 3);
    assert_eq!(run(library::bare::Box::sum()).await.0, 3);
}
