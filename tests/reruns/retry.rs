use durable::{ErrorKind, Filter, Status, context, step, workflow};
use support::{Site, act, probe, reaches, soon};

#[workflow]
async fn order() -> durable::Result<String> {
    let handled = act("optional").await.is_err();
    act("reserve").await?;
    if let Err(error) = act("charge").await {
        act("apologize").await?;
        return Err(error.context("the order failed"));
    }
    Ok(format!("{} {handled}", act("ship").await?))
}

#[tokio::test]
async fn a_retry_repeats_the_failed_step_and_keeps_successes_handled_errors_and_the_old_failure() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail optional");
    site.probe.set("fail charge");
    soon(order().id("o").on(&engine)).await.unwrap_err();
    site.probe.take();
    engine.retry("o").await.unwrap();
    soon(order().id("o").on(&engine)).await.unwrap_err();
    assert_eq!(site.probe.take(), ["charge", "apologize"]);

    site.probe.clear("fail optional");
    site.probe.clear("fail charge");
    engine.retry("o").await.unwrap();
    assert_eq!(soon(order().id("o").on(&engine)).await.unwrap(), "ship true");
    assert_eq!(site.probe.take(), ["charge", "ship"]);

    let history = engine.history("o").await.unwrap();
    let failures: Vec<String> =
        history.incidents.iter().map(|retry| retry.failure.as_ref().unwrap().error.to_string()).collect();
    assert_eq!(failures, ["the order failed"; 2]);
    assert_eq!((history.operations.len(), history.superseded.len()), (4, 4));
    assert_eq!(engine.retry("o").await.unwrap_err().kind(), ErrorKind::Conflict);
}

#[step]
async fn keyed(name: &str) -> durable::Result<String> {
    probe().hit(format!("key {} {name}", context().idempotency_key()));
    act(name).await
}

#[workflow]
async fn side_by_side() -> durable::Result<(String, String)> {
    let left = async {
        match keyed("left 1").await {
            Ok(_) => keyed("left 2").await,
            Err(error) => keyed("left cleanup").await.and(Err(error)),
        }
    };
    let right = async { keyed("right 1").await.and(keyed("right 2").await) };
    let (left, right) = tokio::join!(left, right);
    Ok((left?, right?))
}

#[tokio::test]
async fn a_retry_keeps_the_successes_of_a_concurrent_chain_and_survives_a_crash() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.set("fail left 1");
    site.probe.hold("right 1");
    let handle = side_by_side().id("s").on(&doomed).start().await.unwrap();
    site.probe.sees("left cleanup", 1).await;
    site.probe.release("right 1");
    soon(handle.result()).await.unwrap_err();

    site.probe.clear("fail left 1");
    site.probe.hold("left 2");
    doomed.retry("s").await.unwrap();
    site.probe.sees("left 2", 1).await;
    doomed.crash().await;
    site.probe.release("left 2");
    assert_eq!(
        soon(side_by_side().id("s").on(&site.engine().await)).await.unwrap(),
        ("left 2".into(), "right 2".into())
    );
    assert_eq!(["left 1", "right 1", "right 2"].map(|step| site.probe.count(step)), [2, 1, 1]);

    let mut keys: Vec<String> = site.probe.effects().into_iter().filter(|effect| effect.starts_with("key")).collect();
    keys.sort();
    keys.dedup();
    assert_eq!(keys.len(), 5, "a step changed its key");
    keys.dedup_by_key(|key| key[..40].to_owned());
    assert_eq!(keys.len(), 5, "two steps shared a key");
}

#[workflow]
async fn delegates() -> durable::Result<String> {
    Ok(order().await?)
}

#[tokio::test]
async fn retrying_a_parent_retries_the_child_that_failed_it() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail reserve");
    soon(delegates().id("parent").on(&engine)).await.unwrap_err();
    site.probe.clear("fail reserve");
    engine.retry("parent").await.unwrap();
    assert_eq!(soon(delegates().id("parent").on(&engine)).await.unwrap(), "ship false");
    assert_eq!(site.probe.effects(), ["optional", "reserve", "reserve", "charge", "ship"]);
}

#[tokio::test]
async fn a_retry_stays_with_the_original_version_unless_told_otherwise() {
    let site = Site::new().await;
    let old = site.builder().app_version("1").launch().await.unwrap();
    site.probe.set("fail reserve");
    for id in ["original", "current"] {
        soon(order().id(id).on(&old)).await.unwrap_err();
    }
    old.shutdown().await;
    site.probe.clear("fail reserve");

    let new = site.builder().app_version("2").launch().await.unwrap();
    new.retry("original").await.unwrap();
    new.retry("current").current_version().await.unwrap();
    reaches(&new, "current", Status::Success).await;
    assert_eq!(new.summary("original").await.unwrap().stranded, Some(durable::Stranded::UnknownVersion));
    new.resume_on_any_version("original").await.unwrap();
    reaches(&new, "original", Status::Success).await;
}

#[tokio::test]
async fn a_bulk_retry_takes_every_failed_run_that_the_filter_matches() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(order().tenant("acme").on(&engine)).await.unwrap();
    site.probe.set("fail reserve");
    for (id, tenant) in [("a", "acme"), ("b", "acme"), ("c", "other")] {
        soon(order().id(id).tenant(tenant).on(&engine)).await.unwrap_err();
    }
    site.probe.clear("fail reserve");
    let report = engine.retry_all(Filter::new().tenant("acme").limit(1)).await.unwrap();
    assert_eq!((report.retried, report.refused), (vec!["b".into(), "a".into()], vec![]));
    reaches(&engine, "a", Status::Success).await;
    assert_eq!(engine.status("c").await.unwrap(), Status::Error);
}

#[workflow]
async fn rejects_late() -> durable::Result<()> {
    let _handled = act("optional").await;
    act("reserve").await?;
    if probe().is_set("invalid") { Err(durable::Error::msg("the optional broker is unknown")) } else { Ok(()) }
}

#[tokio::test]
async fn a_handled_error_is_not_blamed_for_a_later_one_that_happens_to_contain_its_text() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail optional");
    site.probe.set("invalid");
    assert_eq!(soon(rejects_late().id("r").on(&engine)).await.unwrap_err().failure().unwrap().step, None);
    site.probe.clear("invalid");
    engine.retry("r").await.unwrap();
    reaches(&engine, "r", Status::Success).await;
    assert_eq!(site.probe.effects(), ["optional", "reserve"]);
}
