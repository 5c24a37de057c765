use std::time::Duration;

use durable::{RunError, Status, Waiting, workflow};
use futures_util::StreamExt;
use support::{Site, act, probe, reaches, soon};

const HOUR: Duration = Duration::from_secs(3600);

#[workflow]
async fn nap(duration: Duration) -> durable::Result<(String, Duration)> {
    let (before, start) = (act("before").await?, durable::now().await);
    durable::sleep(duration).await;
    Ok((before, durable::now().await.duration_since(start)?))
}

#[tokio::test]
async fn a_short_sleep_lasts_at_least_as_long_as_asked() {
    let engine = Site::new().await.engine().await;
    for millis in [0, 3, 60, 450] {
        let asked = Duration::from_millis(millis);
        assert!(soon(nap(asked).on(&engine)).await.unwrap().1 >= asked);
    }
}

#[tokio::test]
async fn a_sleep_of_years_is_suspended_and_resumes_elsewhere_with_its_variables() {
    let site = Site::new().await;
    let (doomed, years) = (site.doomed().await, HOUR * 24 * 365 * 3);
    nap(years).id("nap").on(&doomed).start().await.unwrap();
    nap(Duration::MAX).id("for ever").on(&doomed).start().await.unwrap();
    reaches(&doomed, "nap", Status::Suspended).await;
    reaches(&doomed, "for ever", Status::Suspended).await;
    assert!(matches!(doomed.summary("nap").await.unwrap().waiting[..], [Waiting::Sleep { .. }]));
    doomed.crash().await;

    let engine = site.engine().await;
    site.skip(years).await;
    let (before, slept) = soon(nap(years).id("nap").on(&engine)).await.unwrap();
    assert!(before == "before" && slept >= years);
    assert_eq!((site.probe.count("before"), engine.summary("nap").await.unwrap().recoveries), (2, 0));
    assert_eq!(engine.status("for ever").await.unwrap(), Status::Suspended);
}

#[workflow]
async fn alarms() -> durable::Result<u32> {
    let now = durable::now().await;
    Ok(tokio::select! {
        biased;
        () = durable::sleep_until(now + HOUR * 2) => 2,
        () = durable::sleep_until(now + HOUR) => 1,
    })
}

#[tokio::test]
async fn of_two_timers_that_both_passed_during_an_outage_the_earlier_wins() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    alarms().id("a").on(&doomed).start().await.unwrap();
    reaches(&doomed, "a", Status::Suspended).await;
    doomed.crash().await;
    site.skip(HOUR * 3).await;
    assert_eq!(soon(alarms().id("a").on(&site.engine().await)).await.unwrap(), 1);
}

#[workflow]
async fn polls(timeout: Duration) -> durable::Result<Option<String>> {
    let check = || async {
        probe().hit("poll");
        probe().is_set("ready").then(|| "up".to_owned())
    };
    Ok(durable::wait_until(Duration::from_millis(5), timeout, check).await)
}

#[tokio::test]
async fn polling_a_condition_survives_a_crash_and_does_not_grow_the_journal() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    polls(HOUR).id("p").on(&doomed).start().await.unwrap();
    site.probe.sees("poll", 20).await;
    doomed.crash().await;
    let engine = site.engine().await;
    site.probe.sees("poll", site.probe.count("poll") + 20).await;
    site.probe.set("ready");
    assert_eq!(soon(polls(HOUR).id("p").on(&engine)).await.unwrap().as_deref(), Some("up"));
    assert_eq!(site.count("select count(*) from entries").await, 2);

    site.probe.clear("ready");
    assert_eq!(soon(polls(Duration::from_millis(40)).on(&engine)).await.unwrap(), None);
}

#[workflow(expiry = "24h")]
async fn abandoned(sleeps: bool) -> durable::Result<()> {
    if sleeps {
        durable::sleep(HOUR * 48).await;
    } else {
        durable::recv::<()>("never", None).await;
    }
    Ok(())
}

#[tokio::test]
async fn an_expiry_ends_a_run_that_nobody_answers_but_not_one_that_sleeps() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    for (id, sleeps) in [("waits", false), ("sleeps", true)] {
        abandoned(sleeps).id(id).on(&doomed).start().await.unwrap();
        reaches(&doomed, id, Status::Suspended).await;
    }
    doomed.crash().await;
    site.skip(HOUR * 25).await;
    let engine = site.engine().await;
    assert!(matches!(soon(engine.handle::<()>("waits").result()).await, Err(RunError::TimedOut(_))));
    assert_eq!(engine.status("sleeps").await.unwrap(), Status::Suspended);
}

#[durable::step]
async fn tokens() {
    for token in ["b", "c"] {
        durable::append("out", token).await;
    }
}

#[workflow]
async fn reports() -> durable::Result<()> {
    durable::append("out", "a").await;
    tokens().await;
    durable::publish("progress", &50).await;
    act("middle").await?;
    durable::append("out", "d").await;
    durable::publish("progress", &100).await;
    Ok(())
}

#[tokio::test]
async fn outsiders_read_values_and_follow_streams_across_a_crash() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    site.probe.hold("middle");
    reports().id("r").on(&doomed).start().await.unwrap();
    let mut stream = client.follow::<String>("r", "out", 0).map(Result::unwrap);
    assert_eq!(soon(stream.by_ref().take(3).collect::<String>()).await, "abc");
    site.probe.sees("middle", 1).await;
    assert_eq!(client.published("r", "progress").await.unwrap(), Some(50));
    assert_eq!(client.published::<String>("r", "out").await.unwrap(), None);
    doomed.crash().await;

    site.probe.release("middle");
    site.engine().await;
    assert_eq!(soon(stream.collect::<String>()).await, "d");
    assert_eq!(client.published("r", "progress").await.unwrap(), Some(100));
    assert_eq!(client.follow::<String>("r", "out", 2).map(Result::unwrap).collect::<String>().await, "cd");
}

#[workflow]
async fn deadline_made_early() -> durable::Result<String> {
    let deadline = durable::sleep(HOUR);
    durable::recv::<()>("first", None).await;
    Ok(tokio::select! {
        biased;
        _ = durable::recv::<()>("second", None) => "message".into(),
        () = deadline => "deadline".into(),
    })
}

#[tokio::test]
async fn a_sleep_counts_from_its_call_and_beats_a_message_sent_after_it() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    let handle = deadline_made_early().on(&client).start().await.unwrap();
    reaches(&client, handle.id(), Status::Suspended).await;
    doomed.crash().await;
    site.skip(HOUR * 2).await;
    client.send(handle.id(), "first", &()).await.unwrap();
    client.send(handle.id(), "second", &()).await.unwrap();
    site.engine().await;
    assert_eq!(soon(handle.result()).await.unwrap(), "deadline");
}
