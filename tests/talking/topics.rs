//! `ask` and `tell` from outside.

use std::time::Duration;

use durable::{EngineError, ErrorKind, Responder, Retention, Status, Topic, WarningKind, step, workflow};
use futures_util::future::{join_all, try_join_all};
use support::{Doomed, Site, act, reaches, soon, until};

use crate::{HOUR, eager, warnings};

pub const ADD: Topic<String, Result<usize, String>> = Topic::new("add");
pub const CLOSE: Topic<()> = Topic::new("close");

/// It drops "ignored", ends at "quit", and fails if an item's step does.
#[workflow]
pub async fn cart() -> durable::Result<Vec<String>> {
    let mut items = Vec::new();
    loop {
        let request = tokio::select! {
            Some(request) = ADD.next(None) => request,
            _ = CLOSE.next(None) => return Ok(items),
        };
        match &*request.message {
            "ignored" => {}
            "quit" => return Ok(items),
            "" => request.reply(Err("no item".into())).await,
            item => {
                items.push(act(item).await?);
                request.reply(Ok(items.len())).await;
            }
        }
    }
}

#[track_caller]
pub fn assert_refused<T: std::fmt::Debug>(
    answer: Result<T, EngineError>,
    kind: ErrorKind,
    saying: &str,
) -> EngineError {
    let error = answer.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(saying), "{error:?}");
    error
}

#[tokio::test]
async fn another_process_starts_asks_and_tells_and_plain_messages_meet_the_topic() {
    let site = Site::new().await;
    let (_executor, client) = (eager(&site).await, site.client().await);
    assert_refused(client.ask("c", ADD, &"tea".into()).await, ErrorKind::NotFound, "no workflow");
    assert_eq!(soon(client.ask("c", ADD, &"tea".into()).or_start(cart())).await.unwrap(), Ok(1));
    reaches(&client, "c", Status::Suspended).await;
    assert_eq!(soon(client.ask("c", ADD, &"".into()).or_start(cart())).await.unwrap(), Err("no item".into()));
    client.send("c", "add", "jam").await.unwrap();
    for _ in 0..2 {
        client.tell("c", ADD, &"egg".into()).key("once").await.unwrap();
    }
    assert_eq!(soon(client.ask("c", ADD, &"ham".into())).await.unwrap(), Ok(4));
    client.tell("c", CLOSE, &()).await.unwrap();
    assert_eq!(soon(client.handle::<Vec<String>>("c").result()).await.unwrap(), ["tea", "jam", "egg", "ham"]);

    let error =
        assert_refused(client.ask("c", ADD, &"late".into()).or_start(cart()).await, ErrorKind::Conflict, "SUCCESS");
    assert!(!error.may_have_taken_effect());
    assert_refused(client.tell("c", CLOSE, &()).await, ErrorKind::Conflict, "has ended");
    client.tell("c", ADD, &"egg".into()).key("once").await.unwrap();
    client.send("c", "add", "late").await.unwrap();
}

#[tokio::test]
async fn many_callers_at_once_start_one_run_and_each_gets_its_own_reply() {
    let site = Site::new().await;
    let (engine, client) = (site.engine().await, site.client().await);
    let ask = |n: usize| {
        [&engine, &client][n % 2].ask("c", ADD, &(n / 2).to_string()).key((n / 2).to_string()).or_start(cart())
    };
    let replies = soon(try_join_all((0..80).map(ask))).await.unwrap();
    engine.tell("c", CLOSE, &()).await.unwrap();
    let items = soon(engine.handle::<Vec<String>>("c").result()).await.unwrap();
    assert_eq!(items.len(), 40);
    for (n, reply) in replies.into_iter().enumerate() {
        assert_eq!(items[reply.unwrap() - 1], (n / 2).to_string());
    }
}

#[tokio::test]
async fn a_repeat_under_a_key_gets_the_first_reply_through_a_crash_and_after_the_end() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    let ask = |item: &str| client.ask("c", ADD, &item.into()).key("click").or_start(cart());
    site.probe.hold("tea");
    let first = tokio::spawn(ask("tea"));
    site.probe.sees("tea", 1).await;
    let error = assert_refused(ask("tea").timeout(Duration::from_millis(50)).await, ErrorKind::TimedOut, "50ms");
    assert!(error.may_have_taken_effect());
    doomed.crash().await;
    site.probe.release("tea");
    let _heir = site.engine().await;
    assert_eq!((soon(first).await.unwrap().unwrap(), soon(ask("other")).await.unwrap()), (Ok(1), Ok(1)));
    client.tell("c", CLOSE, &()).await.unwrap();
    assert_eq!(soon(client.handle::<Vec<String>>("c").result()).await.unwrap(), ["tea"]);
    assert_eq!(soon(ask("tea")).await.unwrap(), Ok(1));
}

#[tokio::test]
async fn a_caller_learns_by_a_hint_why_there_is_no_reply() {
    let site = Site::new().await;
    // It never polls, so only the word of the run's own transaction can end its waits.
    let client = site.builder().client_only().poll_interval(100 * HOUR).launch().await.unwrap();
    let _executor = site.engine().await;
    let ask = |id: &'static str, item: &str| soon(client.ask(id, ADD, &item.into()).or_start(cart()));
    until("it listens", async || {
        client.ask("warm", ADD, &"".into()).or_start(cart()).timeout(Duration::from_secs(1)).await.is_ok()
    })
    .await;

    assert_refused(ask("a", "ignored").await, ErrorKind::NoReply, "dropped the request");
    assert_refused(ask("a", "quit").await, ErrorKind::NoReply, "ended as SUCCESS");
    site.probe.set("fail jam");
    assert_refused(ask("b", "jam").await, ErrorKind::NoReply, "ended as ERROR: jam broke");

    site.probe.hold("tea");
    let cancel = async {
        site.probe.sees("tea", 1).await;
        client.cancel("c").await.unwrap();
    };
    assert_refused(tokio::join!(ask("c", "tea"), cancel).0, ErrorKind::NoReply, "ended as CANCELLED");

    let misfit = client.ask("d", Topic::<u32, u32>::new("add"), &7).key("k").or_start(cart());
    assert!(!assert_refused(soon(misfit).await, ErrorKind::Decode, "expected a string").may_have_taken_effect());
    assert_eq!(soon(client.ask("d", ADD, &"egg".into()).key("k")).await.unwrap(), Ok(1));
    assert!(client.history("d").await.unwrap().unread.is_empty());
    until("it is in the history", async || warnings(&client, "d").await == [WarningKind::RequestRefused]).await;
    let misread = client.ask("d", Topic::<String, bool>::new("add"), &"ham".into());
    assert!(assert_refused(soon(misread).await, ErrorKind::Decode, "the reply").may_have_taken_effect());
}

#[tokio::test]
async fn a_retry_replies_to_the_request_that_failed_the_run_and_to_no_other_again() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let ask = |item: &str| soon(engine.ask("c", ADD, &item.into()).key(item).or_start(cart()));
    assert_eq!(ask("tea").await.unwrap(), Ok(1));
    site.probe.set("fail jam");
    assert_refused(ask("jam").await, ErrorKind::NoReply, "jam broke");
    site.probe.clear("fail jam");
    engine.retry("c").await.unwrap();
    assert_eq!([ask("jam").await, ask("tea").await, ask("egg").await].map(Result::unwrap), [Ok(2), Ok(1), Ok(3)]);
    assert_eq!(site.probe.effects(), ["tea", "jam", "jam", "egg"]);
}

#[workflow]
async fn other() -> durable::Result<()> {
    durable::sleep(HOUR).await;
    Ok(())
}

#[tokio::test]
async fn a_bad_call_or_key_sends_and_starts_nothing() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let ask = || engine.ask("c", ADD, &"tea".into());
    assert_refused(ask().or_start(cart().id("d")).await, ErrorKind::InvalidInput, "no other id");
    assert_refused(ask().or_start(cart().queue("")).await, ErrorKind::InvalidInput, "queue");
    assert_refused(ask().key("").or_start(cart()).await, ErrorKind::InvalidInput, "key");
    assert_eq!(site.count("select count(*) from runs").await, 0);
    other().id("c").on(&engine).start().await.unwrap();
    assert_refused(ask().or_start(cart()).await, ErrorKind::Conflict, "belongs to a run of \"other\"");
    assert_refused(engine.tell("c", CLOSE, &()).or_start(cart()).await, ErrorKind::Conflict, "other");
    assert_eq!(site.count("select count(*) from inbox").await, 0);
}

const COUNT: Topic<u32, u32> = Topic::new("count");

#[workflow]
async fn counter(mut total: u32) -> durable::Result<()> {
    for _ in 0..3 {
        let request = COUNT.next(None).await.unwrap();
        if request.message == 0 {
            return durable::continue_as_new(counter(total)).await;
        }
        total += request.message;
        request.reply(total).await;
    }
    durable::continue_as_new(counter(total)).await
}

#[tokio::test]
async fn requests_and_their_keys_survive_continue_as_new_and_crashes() {
    let site = Site::new().await;
    let client = site.client().await;
    let ask = |n: u32| client.ask("n", COUNT, &1).key(n.to_string()).or_start(counter(0));
    let asking = tokio::spawn(try_join_all((0..30).map(ask)));
    for generation in [2, 5] {
        let doomed = Doomed::launch(site.builder()).await;
        until("it gets on", async || client.summary("n").await.is_ok_and(|run| run.generation >= generation)).await;
        doomed.crash().await;
    }
    let _heir = site.engine().await;
    let replies = soon(asking).await.unwrap().unwrap();
    assert_eq!(replies.iter().copied().collect::<std::collections::BTreeSet<_>>(), (1..=30).collect());
    assert_eq!(soon(try_join_all((0..30).map(ask))).await.unwrap(), replies);
    assert_refused(soon(client.ask("n", COUNT, &0)).await, ErrorKind::NoReply, "continued as new");
    assert_eq!(soon(client.ask("n", COUNT, &1)).await.unwrap(), 31);

    client.prune(Retention::default().events(Duration::ZERO)).await.unwrap();
    assert_eq!(site.count("select count(*) from requests").await, 0);
}

#[step]
async fn answer_in_a_step(responder: Responder<u32>, total: u32) {
    responder.reply(total).await;
}

/// Replies to three at once, last first.
#[workflow]
async fn barrier() -> durable::Result<()> {
    let mut all = Vec::new();
    for _ in 0..3 {
        all.push(COUNT.next(HOUR).await.unwrap().into_parts());
    }
    let total: u32 = all.iter().map(|(number, _)| number).sum();
    let (number, last) = all.pop().unwrap();
    answer_in_a_step(last, total - number).await;
    join_all(all.into_iter().rev().map(|(number, responder)| responder.reply(total - number))).await;
    Ok(())
}

#[tokio::test]
async fn a_kept_request_outlasts_suspension_and_can_be_answered_from_a_step() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    let mut asked = Vec::new();
    for number in [1, 10] {
        asked.push(tokio::spawn(engine.ask("b", COUNT, &number).or_start(barrier())));
        until("it is posted", async || site.count("select count(*) from requests").await == asked.len() as i64).await;
        reaches(&engine, "b", Status::Suspended).await;
    }
    asked.push(tokio::spawn(engine.ask("b", COUNT, &100)));
    assert_eq!(soon(try_join_all(asked)).await.unwrap(), [Ok(110), Ok(101), Ok(11)]);
}

#[tokio::test]
async fn replies_arrive_without_notifications() {
    let site = Site::new().await;
    let pool = || {
        let manager = deadpool_postgres::Manager::new(site.url.parse().unwrap(), tokio_postgres::NoTls);
        site.builder().pool(deadpool_postgres::Pool::builder(manager).build().unwrap())
    };
    let (engine, client) = (pool().launch().await.unwrap(), pool().client_only().launch().await.unwrap());
    for (n, asker) in [&client, &engine, &client].into_iter().enumerate() {
        assert_eq!(soon(asker.ask("c", ADD, &"tea".into()).or_start(cart())).await.unwrap(), Ok(n + 1));
    }
    assert_refused(soon(client.ask("c", ADD, &"quit".into())).await, ErrorKind::NoReply, "SUCCESS");
}
