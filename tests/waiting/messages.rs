use std::time::Duration;

use durable::{ErrorKind, Status, recv, wait_for_event, workflow};
use futures_util::future::join_all;
use support::{Site, act, reaches, soon};

const HOUR: Duration = Duration::from_secs(3600);

#[workflow]
async fn collect(count: usize) -> durable::Result<Vec<u32>> {
    let mut received = Vec::new();
    while received.len() < count {
        let Some(number) = recv::<u32>("numbers", HOUR).await else { break };
        act(&format!("got {number}")).await?;
        received.push(number);
    }
    Ok(received)
}

#[tokio::test]
async fn messages_are_buffered_ordered_and_received_once_through_a_crash() {
    let site = Site::new().await;
    let client = site.client().await;
    let handle = collect(5).id("c").on(&client).start().await.unwrap();
    client.send("c", "other", &99).await.unwrap();
    for number in 1..=3 {
        client.send("c", "numbers", &number).await.unwrap();
    }
    site.probe.hold("got 2");
    let doomed = site.doomed().await;
    site.probe.sees("got 2", 1).await;
    doomed.crash().await;
    site.probe.release("got 2");

    site.engine().await;
    for (number, key) in [(4, "first"), (4, "first"), (5, "second")] {
        client.send_once("c", "numbers", &number, key).await.unwrap();
    }
    assert_eq!(soon(handle.result()).await.unwrap(), [1, 2, 3, 4, 5]);
    assert_eq!(client.send("nobody", "numbers", &1).await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_message_sent_before_during_or_just_after_suspension_arrives_once() {
    let site = Site::new().await;
    let (engine, client) =
        (site.builder().suspend_after(Duration::from_millis(5)).launch().await.unwrap(), site.client().await);
    let exchange = async |run: u64| {
        let handle = collect(6).on(&engine).start().await.unwrap();
        for number in 0..6 {
            // Spread around the moment of suspension.
            tokio::time::sleep(Duration::from_millis(run * number)).await;
            client.send(handle.id(), "numbers", &number).await.unwrap();
        }
        assert_eq!(handle.result().await.unwrap(), [0, 1, 2, 3, 4, 5]);
    };
    soon(join_all((0..30).map(exchange))).await;
    assert!(site.count("select max(epoch) from runs").await > 2, "no run was ever suspended");
    assert_eq!(site.count("select sum(recoveries) from runs").await, 0);
}

#[tokio::test]
async fn a_message_beats_its_timeout_only_if_it_was_sent_in_time() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    for id in ["early", "late"] {
        collect(1).id(id).on(&doomed).start().await.unwrap();
        reaches(&client, id, Status::Suspended).await;
    }
    doomed.crash().await;
    client.send("early", "numbers", &1).await.unwrap();
    site.skip(HOUR * 2).await;
    client.send("late", "numbers", &1).await.unwrap();
    let engine = site.engine().await;
    assert_eq!(soon(collect(1).id("early").on(&engine)).await.unwrap(), [1]);
    assert_eq!(soon(collect(1).id("late").on(&engine)).await.unwrap(), [0u32; 0]);
}

#[workflow]
async fn loses_a_race() -> durable::Result<Vec<Option<u32>>> {
    // The message before it in the inbox has now been read too.
    recv::<()>("go", HOUR).await;
    let mut winner = Box::pin(act("winner"));
    let mut loser = Box::pin(recv::<u32>("numbers", HOUR));
    assert!(futures_util::poll!(&mut winner).is_pending() && futures_util::poll!(&mut loser).is_pending());
    act("both have committed").await?;
    tokio::select! {
        first = winner => drop(first?),
        _ = loser => unreachable!("it committed second"),
    }
    // The loser's entry may still be on its way. This one commits after it.
    act("all is written").await?;
    act("crash here").await?;
    Ok(vec![recv("numbers", HOUR).await, recv("numbers", HOUR).await, recv("numbers", Duration::ZERO).await])
}

#[tokio::test]
async fn a_receive_that_loses_a_select_with_its_message_recorded_loses_no_message() {
    let site = Site::new().await;
    let client = site.client().await;
    site.probe.hold("crash here");
    let handle = loses_a_race().id("r").on(&client).start().await.unwrap();
    for number in [1, 2] {
        client.send("r", "numbers", &number).await.unwrap();
    }
    client.send("r", "go", &()).await.unwrap();
    let doomed = site.doomed().await;
    site.probe.sees("crash here", 1).await;
    assert_eq!(site.count("select count(*) from entries where name = 'numbers' and state = 0").await, 1);
    doomed.crash().await;
    site.probe.release("crash here");
    site.engine().await;
    assert_eq!(soon(handle.result()).await.unwrap(), [Some(1), Some(2), None]);
}

#[workflow]
async fn picky() -> durable::Result<(Option<u32>, Option<String>)> {
    let number = recv("mixed", HOUR).await;
    act("between").await?;
    Ok((number, recv("mixed", HOUR).await))
}

#[tokio::test]
async fn a_message_that_does_not_decode_is_reported_and_kept() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("between");
    picky().id("p").on(&doomed).start().await.unwrap();
    doomed.send("p", "mixed", "text").await.unwrap();
    doomed.send("p", "mixed", &7).await.unwrap();
    site.probe.sees("between", 1).await;
    let unread = doomed.history("p").await.unwrap().unread;
    assert!(matches!(&unread[..], [message] if message.rejected.as_ref().unwrap().contains("u32")), "{unread:?}");
    doomed.crash().await;
    site.probe.release("between");
    assert_eq!(soon(picky().id("p").on(&site.engine().await)).await.unwrap(), (Some(7), Some("text".into())));
}

#[workflow]
async fn sender(to: String) -> durable::Result<bool> {
    durable::send(&to, "numbers", &1).await;
    act("sent").await?;
    durable::send(&to, "numbers", &2).await;
    Ok(durable::send("nobody", "numbers", &3).await)
}

#[tokio::test]
async fn a_workflow_sends_once_even_if_the_record_of_its_send_is_lost() {
    let site = Site::new().await;
    let doomed = site.doomed().await;
    site.probe.hold("sent");
    collect(2).id("c").on(&doomed).start().await.unwrap();
    sender("c".into()).id("s").on(&doomed).start().await.unwrap();
    site.probe.sees("sent", 1).await;
    doomed.crash().await;
    let forget = "delete from entries where run_key = (select key from runs where id = 's')";
    assert_eq!(site.sql().await.execute(forget, &[]).await.unwrap(), 1);
    site.probe.release("sent");

    let engine = site.engine().await;
    assert_eq!(soon(collect(2).id("c").on(&engine)).await.unwrap(), [1, 2]);
    assert!(!soon(engine.handle::<bool>("s").result()).await.unwrap());
}

#[workflow]
async fn conversation(key: String) -> durable::Result<Vec<Option<String>>> {
    act(&format!("ask {key}")).await?;
    Ok(vec![wait_for_event("reply", &key, HOUR).await, wait_for_event("reply", &key, HOUR).await])
}

#[tokio::test]
async fn an_event_reaches_every_run_with_its_key_even_just_before_the_wait() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    client.emit("reply", "a", "from before any run").await.unwrap();
    site.probe.hold("ask a");
    for (id, key) in [("one", "a"), ("two", "a"), ("other", "b")] {
        conversation(key.into()).id(id).on(&doomed).start().await.unwrap();
    }
    client.emit("reply", "a", "prompt").await.unwrap();
    site.probe.release("ask a");
    for id in ["one", "two", "other"] {
        reaches(&client, id, Status::Suspended).await;
    }
    doomed.crash().await;

    client.emit("reply", "a", "later").await.unwrap();
    site.engine().await;
    for id in ["one", "two"] {
        assert_eq!(soon(client.handle::<Vec<String>>(id).result()).await.unwrap(), ["prompt", "later"]);
    }
    assert_eq!(client.status("other").await.unwrap(), Status::Suspended);
}

#[workflow]
async fn sum(total: u32) -> durable::Result<u32> {
    let number = recv::<u32>("numbers", None).await.unwrap();
    act(&format!("add {number}")).await?;
    if number == 0 { Ok(total) } else { durable::continue_as_new(sum(total + number)).await }
}

#[tokio::test]
async fn continue_as_new_keeps_the_journal_short_and_carries_unread_messages_over() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    site.probe.hold("add 1");
    site.probe.hold("add 12");
    let handle = sum(0).id("sum").on(&client).start().await.unwrap();
    for number in 1..=20 {
        client.send_once("sum", "numbers", &number, &number.to_string()).await.unwrap();
    }
    site.probe.release("add 1");
    site.probe.sees("add 12", 1).await;
    doomed.crash().await;
    site.probe.release("add 12");

    client.send_once("sum", "numbers", &3, "3").await.unwrap();
    client.send("sum", "numbers", &0).await.unwrap();
    site.engine().await;
    assert_eq!(soon(handle.result()).await.unwrap(), 210);
    let history = client.history("sum").await.unwrap();
    assert_eq!((history.run.generation, history.operations.len()), (20, 2));
}
