//! Stored errors and `retry_after` in retries, re-runs and the test kit.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use durable::testing::{Replayer, TestEngine};
use durable::{Durable, Filter, Status, step, workflow};
use support::{Probe, Site, act, probe, reaches, soon};

use crate::shop::{ShopError, asked_for, keys, settles};

#[step]
async fn pay(who: &str) -> Result<(), ShopError> {
    probe().hit(who);
    match () {
        _ if probe().is_set(&format!("decline {who}")) => Err(ShopError::Declined),
        _ if probe().is_set(&format!("cut {who}")) => Err(io::Error::other("connection reset").into()),
        _ => Ok(()),
    }
}

#[workflow]
async fn pays_one(who: String) -> Result<(), ShopError> {
    pay(&who).await
}

#[workflow]
async fn payroll(manner: String) -> Result<(), ShopError> {
    if pay("card").await.is_err() {
        act("invoice").await?;
    }
    let mut failed = Vec::new();
    for who in ["a", "b", "c", "d"] {
        let paid = match &*manner {
            "children" => pays_one(who.into()).await.map_err(|error| Box::new(error).into()),
            "unwrapped children" => pays_one(who.into()).await.map_err(|error| error.into_returned().unwrap()),
            "branches" => durable::branch(who, async { pay(who).await }).await,
            _ => pay(who).await,
        };
        match paid {
            Err(error) if manner == "stops" => return Err(error),
            paid => failed.extend(paid.err()),
        }
    }
    failed.into_iter().next().map_or(Ok(()), Err)
}

async fn retry_of_a_payroll(fault: &str, encrypts: bool) {
    let mut wrong = Vec::new();
    let site = Site::new().await;
    let builder = if encrypts { site.builder().encryption(keys("a")) } else { site.builder() };
    let engine = builder.launch().await.unwrap();
    for manner in ["stops", "goes on", "branches", "children", "unwrapped children"] {
        ["card", "b", "d"].iter().for_each(|who| site.probe.set(format!("{fault} {who}")));
        soon(payroll(manner.into()).id(manner).on(&engine)).await.unwrap_err();
        ["card", "b", "d"].iter().for_each(|who| site.probe.clear(&format!("{fault} {who}")));
        site.probe.take();
        let plan = engine.retry(manner).plan().await.unwrap();
        engine.retry(manner).await.unwrap();
        let (status, mut effects) = (settles(&engine, manner).await, site.probe.take());
        effects.sort();
        let expected: &[&str] = if manner == "stops" { &["b", "c", "d"] } else { &["b", "d"] };
        if status != Status::Success || effects != expected {
            let why = engine.summary(manner).await.unwrap().pause_reason;
            wrong.push(format!("{manner}: {status} after {effects:?}; {why:?}\n{plan}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn a_retry_repeats_only_the_calls_that_failed_the_run_through_a_stored_variant() {
    retry_of_a_payroll("decline", false).await;
}

#[tokio::test]
async fn a_retry_repeats_only_the_calls_that_failed_the_run_through_the_marked_variant() {
    retry_of_a_payroll("cut", false).await;
}

#[tokio::test]
async fn a_retry_finds_the_same_calls_under_encryption() {
    retry_of_a_payroll("cut", true).await;
}

#[workflow]
async fn tips_and_pays() -> Result<(), ShopError> {
    let _ = pay("tip").await;
    pay("bill").await
}

#[tokio::test]
async fn a_retry_keeps_an_ignored_error_that_reads_like_the_returned_one() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let mut repeated = Vec::new();
    for fault in ["decline", "cut"] {
        ["tip", "bill"].iter().for_each(|who| site.probe.set(format!("{fault} {who}")));
        soon(tips_and_pays().id(fault).on(&engine)).await.unwrap_err();
        ["tip", "bill"].iter().for_each(|who| site.probe.clear(&format!("{fault} {who}")));
        site.probe.take();
        engine.retry(fault).await.unwrap();
        // A variant that is stored as itself could be either call's error.
        if fault == "decline" {
            assert_eq!(settles(&engine, fault).await, Status::Paused);
            engine.retry(fault).again("pay#2").await.unwrap();
        }
        repeated.push((settles(&engine, fault).await, site.probe.take().join(" ")));
    }
    assert_eq!(repeated, [(Status::Success, "bill".into()), (Status::Success, "bill".into())]);
}

#[workflow]
async fn tips_everyone() -> Result<(), ShopError> {
    for who in ["a", "b", "c"] {
        let paid = pay(who).await;
        if who == "c" {
            paid?;
        }
    }
    Ok(())
}

#[workflow]
async fn tips_everyone_plainly() -> durable::Result<()> {
    for who in ["a", "b", "c"] {
        let paid = act(who).await;
        if who == "c" {
            paid?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_retry_keeps_the_errors_of_optional_items_in_a_loop() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let mut repeated = Vec::new();
    for fault in ["fail", "decline", "cut"] {
        ["a", "c"].iter().for_each(|who| site.probe.set(format!("{fault} {who}")));
        match fault {
            "fail" => drop(soon(tips_everyone_plainly().id(fault).on(&engine)).await.unwrap_err()),
            _ => drop(soon(tips_everyone().id(fault).on(&engine)).await.unwrap_err()),
        }
        ["a", "c"].iter().for_each(|who| site.probe.clear(&format!("{fault} {who}")));
        site.probe.take();
        engine.retry(fault).await.unwrap();
        repeated.push(format!("{fault}: {} {:?}", settles(&engine, fault).await, site.probe.take()));
    }
    assert_eq!(repeated, [r#"fail: SUCCESS ["c"]"#, r#"decline: SUCCESS ["c"]"#, r#"cut: SUCCESS ["c"]"#]);
}

#[derive(Debug, thiserror::Error, durable::StoredError)]
#[non_exhaustive]
enum Odd {
    #[error("in {stage}")]
    Within { stage: String, source: Box<Odd> },
    #[error("{} failed", .0.len())]
    Many(Vec<Odd>),
    #[error("shared")]
    Shared(#[source] Arc<io::Error>),
    #[error("body {body}")]
    Body { body: serde_json::Value, r#type: Option<u16> },
    #[error("ratio {0}")]
    Ratio(f64),
    #[error("none")]
    Braces {},
    #[error("none")]
    Parentheses(),
    #[cfg(any())]
    #[error("absent")]
    Absent(Missing),
    #[error("{reason}")]
    #[durable(other)]
    Unknown { reason: durable::Error },
}

#[step]
async fn oddly(which: u8) -> Result<(), Odd> {
    let shared = || Odd::Shared(Arc::new(io::Error::other("gone")));
    Err(match which {
        0 => Odd::Within { stage: "load".into(), source: Box::new(shared()) },
        1 => Odd::Many(vec![Odd::Braces {}, Odd::Parentheses(), shared()]),
        2 => Odd::Body { body: serde_json::json!({"a": 1}), r#type: None },
        3 => Odd::Many(vec![Odd::Ratio(f64::NAN), shared()]),
        _ => Odd::Unknown { reason: "nul \0 byte".into() },
    })
}

#[workflow]
async fn collects_oddities() -> Result<Vec<String>, Odd> {
    let mut seen = Vec::new();
    for which in 0..5 {
        seen.push(format!("{:?}", oddly(which).await.unwrap_err()));
    }
    Ok(seen)
}

#[tokio::test]
async fn enums_of_odd_shapes_come_back_the_same_after_a_crash_at_each_checkpoint() {
    let engine = TestEngine::with(Site::new().await.builder()).await;
    let seen = soon(collects_oddities()).await.unwrap();
    let expected = [
        r#"Within { stage: "load", source: Unknown { reason: shared: gone } }"#,
        "Many([Braces, Parentheses, Unknown { reason: shared: gone }])",
        r#"Body { body: Object {"a": Number(1)}, type: None }"#,
        "Many([Ratio(NaN), Unknown { reason: shared: gone }])",
        "Unknown { reason: nul \0 byte }",
    ];
    assert_eq!(seen, expected);
    soon(engine.check_crashes(collects_oddities)).await.unwrap();
    Replayer::new().check_stored(&engine, Filter::new()).await.unwrap().assert_all_fit();
}

#[step(max_attempts = 2, backoff = "1ms", retry_after = asked_for)]
async fn throttled(wait: Duration) -> Result<(), ShopError> {
    probe().hit(durable::context().idempotency_key());
    if durable::context().attempt() == 1 && !probe().is_set("open") { Err(ShopError::Busy(wait)) } else { Ok(()) }
}

#[workflow]
async fn waits_a_day_at_most(wait: Duration) -> Result<bool, ShopError> {
    tokio::select! {
        done = throttled(wait) => done.map(|()| true),
        () = durable::sleep(Duration::from_secs(86_400)) => Ok(false),
    }
}

#[tokio::test]
async fn retry_after_races_a_sleep_whatever_the_server_asks_for() {
    let engine = TestEngine::with(Site::new().await.builder()).await;
    for (seconds, wins) in [(0, true), (3600, true), (90_000, false), (1 << 40, false), (u64::MAX, false)] {
        let call = || waits_a_day_at_most(Duration::from_secs(seconds));
        assert_eq!(soon(call()).await.unwrap(), wins, "{seconds}");
    }
    soon(engine.check_crashes(|| waits_a_day_at_most(Duration::from_secs(3600)))).await.unwrap();
}

#[workflow]
async fn waits_for(wait: Duration) -> Result<(), ShopError> {
    throttled(wait).await
}

#[tokio::test]
async fn a_run_cancelled_in_a_wait_that_an_error_asked_for_is_retried_at_once_under_its_key() {
    let site = Site::new().await;
    let engine = site.builder().encryption(keys("a")).launch().await.unwrap();
    waits_for(Duration::MAX).id("r").on(&engine).start().await.unwrap();
    reaches(&engine, "r", Status::Suspended).await;
    serde_json::to_string(&engine.history("r").await.unwrap()).unwrap();
    engine.cancel("r").await.unwrap();
    reaches(&engine, "r", Status::Cancelled).await;
    site.probe.set("open");
    engine.retry("r").await.unwrap();
    reaches(&engine, "r", Status::Success).await;
    assert_eq!(site.probe.count(&site.probe.effects()[0]), 2);
}

#[tokio::test]
async fn an_export_of_encrypted_runs_with_stored_errors_replays_with_no_key() {
    let site = Site::new().await;
    let engine = site.builder().encryption(keys("a")).launch().await.unwrap();
    ["decline card", "cut b", "decline d"].into_iter().for_each(|flag| site.probe.set(flag));
    let replayer = Replayer::with(Durable::builder().state(Probe::default()));
    for manner in ["goes on", "children", "unwrapped children"] {
        soon(payroll(manner.into()).id(manner).on(&engine)).await.unwrap_err();
        let export = serde_json::to_string(&engine.history(manner).await.unwrap()).unwrap();
        replayer.check(&serde_json::from_str(&export).unwrap()).await.unwrap();
    }
    let blind = serde_json::to_string(&site.client().await.history("goes on").await.unwrap()).unwrap();
    let mismatch = replayer.check(&serde_json::from_str(&blind).unwrap()).await.unwrap_err();
    assert!(mismatch.to_string().contains(r#"the key "a""#), "{mismatch}");
}

#[tokio::test]
async fn a_rerun_under_a_new_key_repeats_the_failed_call_and_keeps_the_handled_one() {
    let site = Site::new().await;
    let engine = site.builder().encryption(keys("a")).launch().await.unwrap();
    ["decline card", "cut c"].into_iter().for_each(|flag| site.probe.set(flag));
    soon(payroll("stops".into()).id("r").on(&engine)).await.unwrap_err();
    engine.shutdown().await;
    site.probe.clear("cut c");
    site.probe.take();
    let engine = site.builder().encryption(keys("b").and("a", [b'a'; 32]).unwrap()).launch().await.unwrap();
    engine.rerun("r").id("again").start().await.unwrap();
    reaches(&engine, "again", Status::Success).await;
    assert_eq!(site.probe.effects(), ["c", "d"]);
}
