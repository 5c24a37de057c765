//! One-time tokens.

use std::time::Duration;

use durable::{Durable, ErrorKind, Status, step, workflow};
use serde::{Deserialize, Serialize};
use serde_json::json;
use support::{Site, act, probe, reaches, soon, until};

use crate::topics::assert_refused;
use crate::{HOUR, eager};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Approval {
    pub by: String,
}

fn by(name: &str) -> Approval {
    Approval { by: name.into() }
}

#[step]
async fn mail(token: &str) {
    probe().hit(format!("token {token}"));
}

/// Between the mail and the await, it takes the step "prepare" and sleeps.
#[workflow]
pub async fn approval(nap: u64) -> durable::Result<Option<Approval>> {
    let callback = durable::callback(24 * HOUR).await;
    mail(callback.token()).await;
    act("prepare").await?;
    durable::sleep(Duration::from_secs(nap)).await;
    let answer = callback.await;
    act("finish").await?;
    Ok(answer)
}

/// The `nth` token that has been mailed, from 0.
pub async fn token(site: &Site, nth: usize) -> String {
    let mailed = || site.probe.effects().iter().filter_map(|it| it.strip_prefix("token ").map(str::to_owned)).nth(nth);
    until("a token is mailed", async || mailed().is_some()).await;
    mailed().unwrap()
}

async fn assert_expired(engine: &Durable, token: &str) {
    let unknown = engine.complete(&"0".repeat(64), &by("ann")).await.unwrap_err();
    assert_eq!((engine.complete(token, &by("ann")).await.unwrap_err(), unknown.kind()), (unknown, ErrorKind::NotFound));
}

#[tokio::test]
async fn a_token_ends_its_own_wait_once() {
    let site = Site::new().await;
    let (_executor, client) = (eager(&site).await, site.client().await);
    let first = approval(0).id("first").on(&client).start().await.unwrap();
    let one = token(&site, 0).await;
    let second = approval(0).id("second").on(&client).start().await.unwrap();
    let two = token(&site, 1).await;
    reaches(&client, "second", Status::Suspended).await;
    client.send("second", "callback", &by("a plain message")).await.unwrap();
    for name in ["ann", "bob"] {
        client.complete(&two, &by(name)).await.unwrap();
    }
    assert_eq!(soon(second.result()).await.unwrap(), Some(by("ann")));
    client.complete(&two, &by("cy")).await.unwrap();
    for malformed in ["", "x", &one[1..], &one.to_uppercase(), "é\0"] {
        assert_expired(&client, malformed).await;
    }
    assert!(!client.status("first").await.unwrap().is_finished());
    site.skip(25 * HOUR).await;
    assert_expired(&client, &one).await;
    assert_eq!(soon(first.result()).await.unwrap(), None);
}

#[tokio::test]
async fn the_shape_is_checked_while_the_run_is_in_a_step_or_asleep_and_a_wrong_one_leaves_the_token() {
    let site = Site::new().await;
    let (_executor, client) = (eager(&site).await, site.client().await);
    site.probe.hold("prepare");
    let run = approval(3600).id("r").on(&client).start().await.unwrap();
    let token = token(&site, 0).await;
    let large = json!({"name": "x".repeat(300_000)});
    assert_refused(client.complete(&token, &large).await, ErrorKind::Decode, "missing field `by`");
    site.probe.release("prepare");
    reaches(&client, "r", Status::Suspended).await;
    assert_refused(client.complete(&token, &large).await, ErrorKind::Decode, "missing field `by`");
    client.complete(&token, &by("ann")).await.unwrap();
    client.complete(&token, &7).await.unwrap();
    // It came in time, however late the run awaits it.
    site.skip(48 * HOUR).await;
    assert_eq!(soon(run.result()).await.unwrap(), Some(by("ann")));
}

#[tokio::test]
async fn answers_wait_for_a_run_that_nobody_executes_and_the_first_right_one_counts() {
    let site = Site::new().await;
    let (doomed, client) = (site.doomed().await, site.client().await);
    site.probe.hold("prepare");
    let run = approval(0).id("r").on(&client).start().await.unwrap();
    let token = token(&site, 0).await;
    site.probe.sees("prepare", 1).await;
    doomed.crash().await;
    client.pause("r").await.unwrap();
    for answer in [json!(1), json!({"by": "ann"}), json!({"by": "ann"})]
        .into_iter()
        .chain((2..8).map(|n| json!({"by": n.to_string()})))
    {
        client.complete(&token, &answer).await.unwrap();
    }
    assert_refused(client.complete(&token, &by("ninth")).await, ErrorKind::Conflict, "try again later");
    site.probe.release("prepare");
    let _heir = site.engine().await;
    client.resume("r").await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), Some(by("ann")));
    assert_eq!(site.probe.count(&format!("token {token}")), 1);
}

#[tokio::test]
async fn a_mailed_token_works_again_after_a_retry_and_in_a_rerun() {
    for reruns in [false, true] {
        let site = Site::new().await;
        let engine = eager(&site).await;
        site.probe.set("fail prepare");
        soon(approval(0).id("r").on(&engine)).await.unwrap_err();
        let token = token(&site, 0).await;
        assert_expired(&engine, &token).await;
        site.probe.clear("fail prepare");
        let id = if reruns { "again" } else { "r" };
        match reruns {
            true => drop(engine.rerun("r").id(id).start().await.unwrap()),
            false => engine.retry("r").await.unwrap(),
        }
        site.probe.sees("prepare", 2).await;
        reaches(&engine, id, Status::Suspended).await;
        site.probe.set("fail finish");
        engine.complete(&token, &by("ann")).await.unwrap();
        reaches(&engine, id, Status::Error).await;
        site.probe.clear("fail finish");
        engine.retry(id).await.unwrap();
        assert_eq!(soon(engine.handle::<Option<Approval>>(id).result()).await.unwrap(), Some(by("ann")));
        assert_eq!(site.probe.effects().iter().filter(|it| it.starts_with("token")).count(), 1);
    }
}

#[workflow]
async fn either() -> durable::Result<(Option<u32>, Option<u32>)> {
    let (left, right) = tokio::join!(durable::callback(None), durable::callback::<u32>(None));
    mail(left.token()).await;
    mail(right.token()).await;
    let first = tokio::select! {
        answer = left => answer,
        answer = right => answer.map(|number| number + 100),
    };
    Ok((first, durable::recv("end", None).await))
}

#[tokio::test]
async fn the_token_of_a_callback_that_has_lost_a_race_expires() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    let run = either().id("r").on(&engine).start().await.unwrap();
    let (left, right) = (token(&site, 0).await, token(&site, 1).await);
    engine.complete(&right, &1).await.unwrap();
    until("both are closed", async || site.count("select count(*) from callbacks where is_open").await == 0).await;
    assert_expired(&engine, &left).await;
    engine.send("r", "end", &2).await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), (Some(101), Some(2)));
}
