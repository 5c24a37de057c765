use durable::{Status, append, context, step, workflow};
use serde_json::json;
use support::{Site, probe, reaches, until};

use crate::{columns, run};

#[step(max_attempts = 2, backoff = "1ms")]
async fn speak() -> durable::Result<()> {
    append("answer", "\u{1b}[2Jhi").await;
    if context().attempt() == 1 {
        return Err(durable::Error::msg("cut off"));
    }
    context().progress("half-way").await;
    probe().pass("speak").await;
    Ok(())
}

#[workflow]
async fn speaker() -> durable::Result<()> {
    durable::publish("stage", &json!({"n": 1})).await;
    speak().await
}

#[tokio::test]
async fn a_running_step_its_values_and_its_streams_are_shown_and_a_late_message_is_warned_of() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.hold("speak");
    speaker().id("r").on(&engine).start().await.unwrap();
    until("its progress is shown", async || run(&site, "show r").await.ok().contains("\"half-way\"")).await;
    let shown = run(&site, "show r").await.ok();
    assert!(shown.contains("Running now\nspeak  attempt 2") && shown.contains("Published"), "{shown}");
    assert_eq!(columns(&run(&site, "published r").await.ok(), 1), ["NAME", "answer", "stage"]);
    assert_eq!(run(&site, "published r stage --json").await.json(), json!({"n": 1}));
    run(&site, "published r other").await.fails(3, "no value");
    run(&site, "follow nobody answer").await.fails(3, "no workflow");
    assert_eq!(run(&site, "send r topic 1").await.err, "");

    site.probe.release("speak");
    let followed = run(&site, "follow r answer").await.ok();
    assert_eq!(followed, "0 \"\\u001b[2Jhi\"\nspeak starts over; void: 0 to 0\n1 \"\\u001b[2Jhi\"\n");
    assert_eq!(run(&site, "follow r answer --from 2 --json").await.ok(), "");
    reaches(&engine, "r", Status::Success).await;
    run(&site, "send r topic 1").await.fails(0, "nobody will read");
    assert!(run(&site, "send r topic 1 --json").await.json()["warning"].is_string());
}
