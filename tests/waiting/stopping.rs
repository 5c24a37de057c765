use std::time::Duration;

use durable::{ErrorKind, OperationStatus, RunError, Status, context, step, workflow};
use support::{Site, act, probe, reaches, soon};

const HOUR: Duration = Duration::from_secs(3600);

#[step]
async fn on_a_thread() {
    let (token, probe) = (context().cancellation(), probe());
    let thread = tokio::task::spawn_blocking(move || {
        probe.hit("thread began");
        while !token.is_cancelled() && !probe.is_set("finish") {
            std::thread::sleep(Duration::from_millis(5));
        }
        probe.hit("thread ended");
    });
    thread.await.unwrap();
}

#[step(max_attempts = 2, backoff = "1h")]
async fn fails() -> durable::Result<()> {
    Err(durable::Error::msg("no"))
}

#[workflow]
async fn stuck(at: String) -> durable::Result<Option<u32>> {
    act("first").await?;
    match at.as_str() {
        "step" => on_a_thread().await,
        "backoff" => fails().await?,
        _ => return Ok(durable::recv("go", None).await),
    }
    Ok(None)
}

#[tokio::test]
async fn cancel_works_from_another_engine_in_every_live_state() {
    let site = Site::new().await;
    let (engine, client) = (site.engine().await, site.client().await);
    let states = [
        ("step", Status::Pending),
        ("backoff", Status::Suspended),
        ("recv", Status::Suspended),
        ("delayed", Status::Enqueued),
        ("paused", Status::Paused),
    ];
    for (at, status) in states {
        let call = stuck(at.into()).id(at).on(&engine);
        let handle = if at == "delayed" { call.delay(HOUR) } else { call }.start().await.unwrap();
        match at {
            "step" => site.probe.sees("thread began", 1).await,
            "paused" => client.pause(at).await.unwrap(),
            _ => {}
        }
        reaches(&client, at, status).await;
        client.cancel(at).await.unwrap();
        assert_eq!(client.status(at).await.unwrap(), Status::Cancelled);
        assert!(matches!(soon(handle.result()).await, Err(RunError::Cancelled(_))));
        client.cancel(at).await.unwrap();
    }
    site.probe.sees("thread ended", 1).await;
    assert_eq!(client.cancel("nobody").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[workflow]
async fn family() -> durable::Result<Option<u32>> {
    stuck("recv".into()).id("detached").detached().start().await?;
    Ok(middle().id("middle").await?)
}

#[workflow]
async fn middle() -> durable::Result<Option<u32>> {
    Ok(stuck("recv".into()).id("grandchild").await?)
}

#[tokio::test]
async fn cancel_reaches_attached_descendants_with_no_executor_alive_and_a_retry_brings_them_back() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    family().id("root").on(&doomed).start().await.unwrap();
    for id in ["root", "middle", "grandchild", "detached"] {
        reaches(&client, id, Status::Suspended).await;
    }
    doomed.crash().await;
    client.cancel("root").await.unwrap();
    for id in ["root", "middle", "grandchild"] {
        assert_eq!(client.status(id).await.unwrap(), Status::Cancelled);
    }
    assert_eq!(client.status("detached").await.unwrap(), Status::Suspended);

    site.engine().await;
    client.retry("root").await.unwrap();
    client.send("grandchild", "go", &5).await.unwrap();
    assert_eq!(soon(client.handle::<Option<u32>>("root").result()).await.unwrap(), Some(5));
    let operations = client.history("grandchild").await.unwrap().operations;
    assert!(operations.iter().all(|operation| operation.status == OperationStatus::Succeeded));
    assert_eq!(site.probe.count("first"), 2);
}

#[tokio::test]
async fn a_paused_run_keeps_its_messages_through_a_crash_and_goes_on_when_resumed() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    site.probe.hold("first");
    let handle = stuck("recv".into()).id("p").on(&client).start().await.unwrap();
    site.probe.sees("first", 1).await;
    client.pause("p").await.unwrap();
    doomed.crash().await;
    site.probe.release("first");
    client.send("p", "go", &1).await.unwrap();

    let engine = site.engine().await;
    assert!(soon(engine.recover_pending_workflows(&["local"])).await.unwrap().is_empty());
    assert_eq!((client.status("p").await.unwrap(), site.probe.count("first")), (Status::Paused, 1));
    client.resume("p").await.unwrap();
    assert_eq!(soon(handle.result()).await.unwrap(), Some(1));
    assert_eq!(client.pause("p").await.unwrap_err().kind(), ErrorKind::Conflict);
}

#[workflow(timeout = "300ms")]
async fn hasty() -> durable::Result<()> {
    let _ = stuck("step".into()).id("child").await;
    Ok(())
}

#[tokio::test]
async fn a_timeout_from_the_attribute_the_call_or_the_engine_stops_steps_and_children() {
    let site = Site::new().await;
    let engine = site.engine().await;
    assert!(matches!(soon(hasty().on(&engine)).await, Err(RunError::TimedOut(_))));
    assert_eq!(engine.status("child").await.unwrap_or(Status::Cancelled), Status::Cancelled);

    let short = Duration::from_millis(200);
    assert!(matches!(soon(stuck("step".into()).timeout(short).on(&engine)).await, Err(RunError::TimedOut(_))));
    site.probe.sees("thread ended", site.probe.count("thread began")).await;
    engine.shutdown().await;

    let engine = site.builder().workflow_timeout(short).launch().await.unwrap();
    for call in [stuck("recv".into()), stuck("recv".into()).queue("any")] {
        assert!(matches!(soon(call.on(&engine)).await, Err(RunError::TimedOut(_))));
    }
}

#[tokio::test]
async fn a_deadline_is_stored_and_a_restart_does_not_move_it() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("first");
    stuck("recv".into()).id("t").timeout(HOUR).on(&doomed).start().await.unwrap();
    let deadline = doomed.summary("t").await.unwrap().deadline.unwrap();
    site.probe.sees("first", 1).await;
    doomed.crash().await;

    let engine = site.engine().await;
    site.probe.sees("first", 2).await;
    assert_eq!(engine.summary("t").await.unwrap().deadline, Some(deadline));
    site.skip(HOUR).await;
    reaches(&engine, "t", Status::TimedOut).await;
}
