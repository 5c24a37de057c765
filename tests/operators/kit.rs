//! Limits, keys, debounces and bulk actions under the test kit's clock and crashes.

use durable::testing::TestEngine;
use durable::{BulkAction, Durable, Filter, Limit, Queue, Status, step, workflow};
use futures_util::future::try_join_all;
use support::{Probe, soon};

use crate::{HOUR, SECOND, job, pay, pays};

async fn engine(limit: Limit) -> TestEngine {
    let builder = Durable::builder().database_url(support::database_url().await).state(Probe::default());
    TestEngine::with(builder.limit(limit).queue(Queue::new("q").per_key(1))).await
}

#[workflow]
async fn settles() -> durable::Result<Vec<String>> {
    durable::label("stage", "paying").await;
    let own = pay("own".into()).await?;
    let children = ["a", "b"].map(|name| pays(name.into()).queue("q").key("k").into_future());
    Ok([vec![own], try_join_all(children).await?].concat())
}

#[tokio::test]
async fn a_rate_of_one_an_hour_is_skipped_with_a_crash_at_each_checkpoint() {
    let engine = engine(Limit::new("bank").concurrency(1).rate(1, HOUR)).await;
    let began = engine.now();
    assert_eq!(soon(settles()).await.unwrap(), ["own", "a", "b"]);
    assert!(engine.now() >= began + 2 * HOUR);
    assert!(soon(engine.check_crashes(settles)).await.unwrap().crashes >= 4);
}

#[tokio::test]
async fn the_clock_ends_a_debounce_at_its_longest_wait_and_passes_a_paused_queue() {
    let engine = engine(Limit::new("bank")).await;
    engine.pause_queue("q").await.unwrap();
    let held = job("held".into()).queue("q").key("k").start().await.unwrap();
    let mut runs = Vec::new();
    for n in 0..4 {
        runs.push(job(n.to_string()).debounce("k", HOUR).max_wait(2 * HOUR).start().await.unwrap());
        soon(engine.advance(2700 * SECOND)).await;
    }
    assert_eq!([soon(runs[0].result()).await.unwrap(), soon(runs[3].result()).await.unwrap()], ["2", "3"]);
    assert_eq!(engine.status(held.id()).await.unwrap(), Status::Enqueued);
    engine.resume_queue("q").await.unwrap();
    assert_eq!(soon(held.result()).await.unwrap(), "held");
}

#[step]
async fn cancel_reminders() -> durable::Result<u64> {
    let engine = durable::context().engine()?;
    let cancel = engine.bulk(BulkAction::Cancel, Filter::new().label("account", "7"));
    Ok(cancel.id("close-7").await?.done)
}

#[workflow]
async fn closes_an_account() -> durable::Result<u64> {
    cancel_reminders().await
}

#[tokio::test]
async fn a_workflow_that_names_its_bulk_action_passes_the_check_of_crashes() {
    let engine = engine(Limit::new("bank")).await;
    let scenario = async || {
        let reminder = job("remind".into()).label("account", "7").queue("q").start().await.unwrap();
        let done = closes_an_account().await.unwrap();
        (done, engine.status(reminder.id()).await.unwrap())
    };
    engine.pause_queue("q").await.unwrap();
    assert_eq!(soon(engine.check_crashes_with(scenario)).await.unwrap().outcome, (1, Status::Cancelled));
}
