//! A message is never lost, and whatever arrived before a timer was due beats it.

use std::time::Duration;

use durable::{Status, branch, recv, sleep, wait_for_event, workflow};
use support::{Site, act, reaches, soon};

use crate::{HOUR, settles_as};

/// Only a lost message makes a receive wait at all.
const BRIEFLY: Duration = Duration::from_secs(2);

#[workflow]
async fn branches_around_receives() -> durable::Result<Vec<Option<String>>> {
    let mut received = Vec::new();
    for _ in 0..2 {
        received.push(tokio::select! {
            message = branch("a", recv("a", BRIEFLY)) => message,
            message = branch("b", recv("b", BRIEFLY)) => message,
        });
    }
    Ok(received)
}

#[workflow]
async fn receives_inside_branches() -> durable::Result<Vec<Option<String>>> {
    let mut received = Vec::new();
    for _ in 0..2 {
        received.push(tokio::select! {
            biased;
            message = branch("a", async { recv("a", BRIEFLY).await }) => message,
            message = branch("b", async { recv("b", BRIEFLY).await }) => message,
        });
    }
    Ok(received)
}

async fn both_messages_arrive(call: durable::Call<Vec<Option<String>>>) {
    let site = Site::new().await;
    let client = site.client().await;
    let handle = call.on(&client).start().await.unwrap();
    for topic in ["a", "b"] {
        client.send(handle.id(), topic, topic).await.unwrap();
    }
    site.engine().await;
    let mut received = soon(handle.result()).await.unwrap();
    received.sort();
    assert_eq!(received, [Some("a".to_owned()), Some("b".to_owned())]);
}

#[tokio::test]
async fn a_branch_around_a_receive_leaves_its_message_when_it_loses_a_race() {
    both_messages_arrive(branches_around_receives()).await;
}

#[tokio::test]
async fn a_branch_that_calls_a_receive_leaves_its_message_when_it_loses_a_race() {
    both_messages_arrive(receives_inside_branches()).await;
}

#[workflow]
async fn awaits_payment() -> durable::Result<String> {
    Ok(tokio::select! {
        _ = wait_for_event::<()>("paid", durable::context().workflow_id(), None) => "event".into(),
        () = sleep(HOUR) => "timer".into(),
    })
}

#[tokio::test]
async fn an_event_beats_a_timer_only_if_it_was_emitted_first_however_late_the_run_wakes() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    for id in ["in time", "late"] {
        awaits_payment().id(id).on(&client).start().await.unwrap();
        reaches(&client, id, Status::Suspended).await;
    }
    doomed.crash().await;
    client.emit("paid", "in time", &()).await.unwrap();
    site.skip(HOUR * 2).await;
    client.emit("paid", "late", &()).await.unwrap();

    let engine = site.engine().await;
    assert_eq!(soon(awaits_payment().id("in time").on(&engine)).await.unwrap(), "event");
    assert_eq!(soon(awaits_payment().id("late").on(&engine)).await.unwrap(), "timer");
}

#[workflow]
async fn report(bytes: usize) -> durable::Result<String> {
    act("write").await?;
    Ok("x".repeat(bytes))
}

#[workflow]
async fn awaits_report(bytes: usize, detached: bool) -> durable::Result<String> {
    let call = report(bytes).id("child");
    let child = if detached { call.detached() } else { call }.start().await?;
    Ok(tokio::select! {
        report = child.result() => format!("{} bytes", report?.len()),
        () = sleep(HOUR) => "timer".into(),
    })
}

/// What wins when the child ends after `child_takes`, and its parent only wakes once the timer is long past.
async fn winner(bytes: usize, detached: bool, child_takes: Duration) -> String {
    let site = Site::new().await;
    let (engine, client) = (site.engine().await, site.client().await);
    site.probe.hold("write");
    let handle = awaits_report(bytes, detached).id("parent").on(&client).start().await.unwrap();
    site.probe.sees("write", 1).await;
    reaches(&client, "parent", Status::Suspended).await;
    // The child needs an executor, so a pause keeps the parent from hearing of its end.
    client.pause("parent").await.unwrap();
    site.skip(child_takes).await;
    site.probe.release("write");
    settles_as(&client, "child", Status::Success).await;
    engine.shutdown().await;

    site.skip(HOUR * 3).await;
    client.resume("parent").await.unwrap();
    site.engine().await;
    soon(handle.result()).await.unwrap()
}

#[tokio::test]
async fn a_childs_large_result_beats_a_timer_only_if_it_came_first_however_late_the_run_wakes() {
    assert_eq!(winner(100_000, false, Duration::ZERO).await, "100000 bytes");
    assert_eq!(winner(100_000, false, HOUR * 2).await, "timer");
}

#[tokio::test]
async fn a_detached_child_beats_a_timer_only_if_it_ended_first_however_late_the_run_wakes() {
    assert_eq!(winner(10, true, Duration::ZERO).await, "10 bytes");
    assert_eq!(winner(10, true, HOUR * 2).await, "timer");
}

#[workflow]
async fn awaits_payment_and_a_word() -> durable::Result<String> {
    let race = async {
        tokio::select! {
            _ = wait_for_event::<()>("paid", "order", None) => "event",
            () = sleep(Duration::from_millis(1)) => "timer",
        }
    };
    Ok(tokio::join!(race, recv::<()>("word", None)).0.into())
}

#[tokio::test]
async fn an_earlier_event_beats_a_timer_though_the_inbox_was_read_before_the_subscription() {
    let site = Site::new().await;
    let (client, sql) = (site.client().await, site.sql().await);
    let run = awaits_payment_and_a_word().id("r").on(&client).start().await.unwrap();
    client.emit("paid", "order", &()).await.unwrap();
    sql.batch_execute("begin; lock subscriptions in share mode").await.unwrap();
    let engine = site.engine().await;
    for _ in 0..3 {
        tokio::time::sleep(Duration::from_millis(100)).await;
        engine.send("r", "noise", &()).await.unwrap();
    }
    tokio::time::sleep(Duration::from_millis(100)).await;
    sql.batch_execute("commit").await.unwrap();
    tokio::time::sleep(Duration::from_millis(100)).await;
    engine.send("r", "word", &()).await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), "event");
}
