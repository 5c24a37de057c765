//! Approvals by callback.

use durable::testing::{Replayer, TestEngine};
use durable::{Durable, Filter, Status, step, workflow};
use support::{Probe, Site, act, probe, reaches, until};

use crate::{HOUR, eager, soon, succeeds};

#[step]
async fn mail(who: &str, token: &str) -> durable::Result<()> {
    if probe().is_set(&format!("bounce {who}")) {
        return Err(durable::Error::msg(format!("{who} bounced")));
    }
    probe().hit(format!("to {who}: {token}"));
    Ok(())
}

fn tokens(probe: &Probe, who: &str) -> Vec<String> {
    probe.effects().iter().filter_map(|it| it.strip_prefix(&format!("to {who}: ")).map(Into::into)).collect()
}

pub async fn token(probe: &Probe, who: &str, nth: usize) -> String {
    soon(until("a token is mailed", async || tokens(probe, who).len() > nth)).await;
    tokens(probe, who).remove(nth)
}

/// Asks each in turn, and goes on past those whose check or mail fails.
#[workflow]
pub async fn signatures(people: String) -> durable::Result<Vec<String>> {
    let (mut signed, mut failure) = (Vec::new(), None);
    for who in people.split(' ') {
        if let Err(error) = act(who).await {
            failure = Some(error);
            continue;
        }
        let callback = durable::callback::<String>(HOUR).await;
        match mail(who, callback.token()).await {
            Ok(()) => signed.push(callback.await.unwrap_or("silent".into())),
            Err(error) => failure = Some(error),
        }
    }
    failure.map_or(Ok(signed), Err)
}

async fn mends_the_first_signature(fault: &str) {
    let site = Site::new().await;
    let engine = eager(&site).await;
    site.probe.set(fault);
    signatures("ann bob".into()).id("r").on(&engine).start().await.unwrap();
    engine.complete(&token(&site.probe, "bob", 0).await, "Bob").await.unwrap();
    reaches(&engine, "r", Status::Error).await;
    site.probe.clear(fault);
    engine.retry("r").await.unwrap();
    let stirs = async || !tokens(&site.probe, "ann").is_empty() || engine.status("r").await.unwrap() == Status::Paused;
    soon(until("it mails or pauses", stirs)).await;
    for token in tokens(&site.probe, "ann") {
        engine.complete(&token, "Ann").await.unwrap();
    }
    assert_eq!(succeeds::<Vec<String>>(&engine, "r").await, ["Ann", "Bob"]);
    assert_eq!(tokens(&site.probe, "bob").len(), 1);
}

#[tokio::test]
async fn a_retried_loop_makes_a_new_callback_for_the_item_that_had_none() {
    mends_the_first_signature("fail ann").await;
}

#[tokio::test]
async fn a_retried_loop_mails_a_working_token_where_the_mail_had_failed() {
    mends_the_first_signature("bounce ann").await;
}

#[workflow]
async fn strict_approval() -> durable::Result<String> {
    let callback = durable::callback::<String>(HOUR).await;
    mail("ann", callback.token()).await?;
    callback.await.ok_or_else(|| durable::Error::msg("nobody answered"))
}

#[tokio::test]
async fn a_retry_after_the_timeout_revives_the_token() {
    let probe = Probe::default();
    let engine = TestEngine::with(Durable::builder().state(probe.clone())).await;
    soon(strict_approval().id("r")).await.unwrap_err();
    engine.retry("r").await.unwrap();
    soon(reaches(&engine, "r", Status::Suspended)).await;
    soon(engine.complete(&token(&probe, "ann", 0).await, "yes")).await.unwrap();
    assert_eq!(succeeds::<String>(&engine, "r").await, "yes");
    Replayer::new().check_stored(&engine, Filter::new()).await.unwrap().assert_all_fit();
}

#[tokio::test]
async fn a_token_works_as_soon_as_the_retry_has_returned() {
    let site = Site::new().await;
    let (engine, client) = (eager(&site).await, site.client().await);
    strict_approval().id("r").on(&client).start().await.unwrap();
    let token = token(&site.probe, "ann", 0).await;
    reaches(&client, "r", Status::Suspended).await;
    client.cancel("r").await.unwrap();
    reaches(&client, "r", Status::Cancelled).await;
    engine.shutdown().await;
    client.retry("r").await.unwrap();
    soon(client.complete(&token, "yes")).await.unwrap();
    let _next = eager(&site).await;
    assert_eq!(succeeds::<String>(&client, "r").await, "yes");
}

#[tokio::test]
async fn a_rerun_that_mails_again_waits_for_the_new_answer() {
    let site = Site::new().await;
    let engine = eager(&site).await;
    strict_approval().id("r").on(&engine).start().await.unwrap();
    engine.complete(&token(&site.probe, "ann", 0).await, "old").await.unwrap();
    succeeds::<String>(&engine, "r").await;
    engine.rerun("r").dirty("mail").id("t").start().await.unwrap();
    engine.complete(&token(&site.probe, "ann", 1).await, "new").await.unwrap();
    assert_eq!(succeeds::<String>(&engine, "t").await, "new");
}

#[workflow]
async fn nagging_approval() -> durable::Result<Option<String>> {
    let mut callback = durable::callback::<String>(24 * HOUR).await;
    let token = callback.token().to_owned();
    loop {
        mail("ann", &token).await?;
        tokio::select! {
            answer = &mut callback => return Ok(answer),
            () = durable::sleep(10 * HOUR) => {}
        }
    }
}

#[tokio::test]
async fn reminders_carry_one_token_after_a_crash_at_each_checkpoint() {
    let probe = Probe::default();
    let engine = TestEngine::with(Durable::builder().state(probe.clone())).await;
    let scenario = async || {
        probe.take();
        let run = nagging_approval().start().await.unwrap();
        engine.advance(21 * HOUR).await;
        engine.complete(&token(&probe, "ann", 0).await, "yes").await.unwrap();
        let (answer, mut mailed) = (run.result().await.unwrap(), tokens(&probe, "ann"));
        mailed.dedup();
        (answer, mailed.len())
    };
    assert_eq!(soon(engine.check_crashes_with(scenario)).await.unwrap().outcome, (Some("yes".into()), 1));
}
