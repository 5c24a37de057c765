//! The warning of a run that fails, for each way to fail.

use std::time::Duration;

use durable::{Failure, Status, workflow};
use support::{Logs, Site, act, reaches, soon};

use crate::shop::{ShopError, keys};

#[workflow]
async fn pages(failure: Failure) -> durable::Result<()> {
    act(&format!("page {}", failure.id)).await.map(drop)
}

#[workflow(on_error = pages, expiry = "300ms")]
async fn ends(how: String) -> Result<(), ShopError> {
    match &*how {
        "panics" => panic!("a bug"),
        "expires" => drop(durable::recv::<()>("never", None).await),
        "sleeps" | "is cancelled" => durable::sleep(Duration::from_secs(3600)).await,
        "hangs" => drop(act("hang").await),
        "undoes" => durable::compensate(async { act("undo").await }),
        _ => {}
    }
    Err(ShopError::Declined)
}

#[tokio::test]
async fn each_way_to_fail_logs_one_warning() {
    let (site, logs) = (Site::new().await, Logs::collect());
    let engine = site.builder().encryption(keys("a")).launch().await.unwrap();
    site.probe.hold("hang");
    let mut counts = Vec::new();
    for how in ["returns", "panics", "expires", "sleeps", "hangs", "undoes"] {
        let before = logs.count("WARN");
        let call = ends(how.into()).id(how).on(&engine);
        let call = if ["sleeps", "hangs"].contains(&how) { call.timeout(Duration::from_millis(400)) } else { call };
        soon(call).await.unwrap_err();
        site.probe.sees(&format!("page {how}"), 1).await;
        counts.push((how, logs.count("WARN") - before, logs.count(&format!("workflow {how:?}"))));
    }
    assert!(counts.iter().all(|&(_, lines, named)| (lines, named) == (1, 1)), "{counts:?}");
    ends("is cancelled".into()).id("cancelled").on(&engine).start().await.unwrap();
    engine.cancel("cancelled").await.unwrap();
    reaches(&engine, "cancelled", Status::Cancelled).await;
    assert_eq!(logs.count("WARN"), counts.len());
}

#[workflow(resumable = false, on_error = pages)]
async fn is_fragile() -> durable::Result<String> {
    act("hang").await
}

#[tokio::test]
async fn a_crashed_run_logs_one_warning() {
    let (site, logs) = (Site::new().await, Logs::collect());
    let doomed = site.doomed().await;
    site.probe.hold("hang");
    is_fragile().id("r").on(&doomed).start().await.unwrap();
    site.probe.sees("hang", 1).await;
    doomed.crash().await;
    let _engine = site.engine().await;
    site.probe.sees("page r", 1).await;
    assert_eq!(logs.count(r#"workflow "r" crashed"#), 1, "{} warnings", logs.count("WARN"));
}
