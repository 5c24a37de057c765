use std::time::Duration;

use durable::{ErrorKind, Failure, Filter, RunError, Status, Trigger, compensate, workflow};
use support::{Doomed, Site, act, probe, reaches, soon};

#[workflow]
async fn alert(failure: Failure) -> durable::Result<()> {
    assert!(matches!(durable::context().trigger(), Trigger::Error { id, .. } if *id == failure.id));
    act(&format!("alert {} {} {:?} {}", failure.id, failure.status, failure.step, failure.error)).await?;
    Ok(())
}

#[workflow(on_error = alert)]
async fn watched() -> durable::Result<String> {
    act("work").await
}

const ALERT: &str = r#"alert w ERROR Some("act") work broke"#;

#[tokio::test]
async fn the_error_workflow_starts_once_with_the_details_and_survives_a_crash() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.set("fail work");
    site.probe.hold(ALERT);
    soon(watched().id("w").on(&doomed)).await.unwrap_err();
    assert_eq!(site.count("select count(*) from runs where workflow = 'alert'").await, 1);
    site.probe.sees(ALERT, 1).await;
    doomed.crash().await;
    site.probe.release(ALERT);

    let engine = site.engine().await;
    let alerts = engine.list(Filter::new().name("alert")).await.unwrap().runs;
    assert_eq!(alerts.len(), 1);
    reaches(&engine, &alerts[0].id, Status::Success).await;
}

#[tokio::test]
async fn the_error_workflow_fires_for_a_timeout_and_a_crash_but_not_for_a_cancel() {
    let site = Site::new().await;
    let builder = || site.builder().recovery(durable::Recovery::default().auto_resume(false));
    let doomed = Doomed::launch(builder()).await;
    site.probe.hold("work");
    for id in ["cancelled", "crashed"] {
        watched().id(id).on(&doomed).start().await.unwrap();
    }
    doomed.cancel("cancelled").await.unwrap();
    soon(watched().id("late").timeout(Duration::from_millis(50)).on(&doomed)).await.unwrap_err();
    let alerted =
        async || site.count("select count(*) from runs where workflow = 'alert' and status = 'SUCCESS'").await;
    support::until("the alert is done", async || alerted().await == 1).await;
    doomed.crash().await;

    builder().launch().await.unwrap();
    site.probe.sees("alert late TIMED_OUT None it passed its deadline", 1).await;
    site.probe.sees("alert crashed CRASHED None its executor died, and auto_resume is off", 1).await;
    assert_eq!(site.count("select count(*) from runs where workflow = 'alert'").await, 2);
}

#[workflow]
async fn plain_failure() -> durable::Result<()> {
    Err(durable::Error::msg("no"))
}

#[workflow]
async fn bad_handler(_failure: Failure) -> durable::Result<()> {
    Ok(plain_failure().await?)
}

#[tokio::test]
async fn a_default_handler_that_fails_or_whose_child_fails_starts_no_loop() {
    let site = Site::new().await;
    let engine = site.builder().on_error(bad_handler).launch().await.unwrap();
    soon(plain_failure().on(&engine)).await.unwrap_err();
    support::until("all have ended", async || {
        site.count("select count(*) from runs where status <> 'ERROR'").await == 0
    })
    .await;
    assert_eq!(site.count("select count(*) from runs").await, 3);
}

#[workflow]
async fn saga() -> durable::Result<()> {
    for part in ["flight", "hotel", "car"] {
        act(&format!("book {part}")).await?;
        compensate(async move { act(&format!("undo {part}")).await });
    }
    act("pay").await?;
    assert!(!probe().is_set("panic"), "out of luck");
    Ok(())
}

fn undone(site: &Site) -> Vec<String> {
    site.probe.take().into_iter().filter_map(|effect| Some(effect.strip_prefix("undo ")?.to_owned())).collect()
}

#[tokio::test]
async fn compensations_run_last_first_through_a_crash_and_a_failed_one_is_recorded() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.set("fail pay");
    site.probe.set("fail undo car");
    site.probe.hold("undo hotel");
    saga().id("s").on(&doomed).start().await.unwrap();
    site.probe.sees("undo hotel", 1).await;
    assert_eq!(doomed.summary("s").await.unwrap().stopping, Some(Status::Error));
    doomed.crash().await;
    site.probe.release("undo hotel");

    let engine = site.engine().await;
    let error = soon(saga().id("s").on(&engine)).await.unwrap_err();
    assert_eq!(error.returned().unwrap().message(), "pay broke");
    assert_eq!(site.probe.count("pay"), 1);
    assert_eq!(undone(&site), ["car", "hotel", "hotel", "flight"]);
    let failed = engine.summary("s").await.unwrap().failure.unwrap().failed_compensations;
    assert!(matches!(&failed[..], [one] if one.branch == "compensate#3" && one.error.message() == "undo car broke"));

    let refusal = engine.retry("s").await.unwrap_err();
    assert!(refusal.kind() == ErrorKind::Conflict && refusal.to_string().contains("re-run"), "{refusal}");
    site.probe.clear("fail pay");
    soon(engine.rerun("s").start().await.unwrap().result()).await.unwrap();
    assert_eq!(site.probe.take(), ["book flight", "book hotel", "book car", "pay"]);
}

#[tokio::test]
async fn compensations_run_on_a_cancel_a_timeout_and_a_panic_but_not_on_success_or_terminate() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(saga().on(&engine)).await.unwrap();
    assert!(undone(&site).is_empty());
    site.probe.set("panic");
    assert!(matches!(soon(saga().on(&engine)).await, Err(RunError::Aborted(_))));
    assert_eq!(undone(&site), ["car", "hotel", "flight"]);

    site.probe.hold("book car");
    for how in ["cancel", "terminate", "time out"] {
        let handle = saga().id(how).timeout(Duration::from_secs(3600)).on(&engine).start().await.unwrap();
        site.probe.sees("book car", 1).await;
        match how {
            "cancel" => engine.cancel(how).await.unwrap(),
            "terminate" => engine.terminate(how).await.unwrap(),
            _ => site.skip(Duration::from_secs(3600)).await,
        }
        let ended = soon(handle.result()).await.unwrap_err().failure().unwrap().status;
        assert_eq!(ended, if how == "time out" { Status::TimedOut } else { Status::Cancelled });
        assert_eq!(undone(&site), if how == "terminate" { vec![] } else { vec!["hotel", "flight"] });
    }
}

async fn book_elsewhere() -> durable::Result<String> {
    compensate(act("undo hidden"));
    act("hidden").await
}

#[workflow]
async fn delegates() -> durable::Result<String> {
    book_elsewhere().await
}

#[tokio::test]
async fn a_cancel_while_no_executor_lives_still_runs_a_compensation_from_a_helper_function() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    site.probe.hold("hidden");
    delegates().id("d").on(&doomed).start().await.unwrap();
    site.probe.sees("hidden", 1).await;
    doomed.crash().await;
    client.cancel("d").await.unwrap();
    site.engine().await;
    reaches(&client, "d", Status::Cancelled).await;
    assert_eq!(site.probe.effects(), ["hidden", "undo hidden"]);
}
