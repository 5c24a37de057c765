use durable::testing::{Replayer, TestEngine};
use durable::{Durable, Filter, Status, step, workflow};
use support::{Probe, act, probe, soon};

use crate::{HOUR, engine};

#[step]
async fn audit() {
    probe().hit("audit");
}

#[workflow]
async fn label() -> durable::Result<String> {
    act("label").await
}

/// The probe's flags stand for edits to this code.
#[workflow]
async fn purchase(ending: String) -> durable::Result<()> {
    let edit = |name| probe().is_set(name);
    if edit("insert") || edit("guarded insert") && durable::patched("audit").await {
        audit().await;
    }
    durable::branch("pay", async { act("charge").await }).await?;
    assert!(!edit("panic early"), "an early bug");
    durable::compensate(async move {
        if edit("other undo") {
            audit().await;
        }
        act("refund").await
    });
    label().await?;
    assert!(!edit("panic late"), "a late bug");
    match &*ending {
        "fail" => return Err(durable::Error::msg("declined")),
        "panic" => panic!("an old bug"),
        "wait" => durable::sleep(HOUR).await,
        _ if edit("append") => audit().await,
        _ => {}
    }
    Ok(())
}

/// Runs that ended in every way, and one that has not ended.
async fn recorded() -> (TestEngine, Probe) {
    let (engine, probe) = engine().await;
    for (id, ending) in
        [("ok", "ok"), ("failed", "fail"), ("panicked", "panic"), ("cancelled", "wait"), ("asleep", "wait")]
    {
        purchase(ending.into()).id(id).start().await.unwrap();
    }
    engine.call("purchase", &serde_json::json!({"ending": 1})).id("bad input").start().await.unwrap();
    soon(engine.advance(HOUR / 2)).await;
    engine.cancel("cancelled").await.unwrap();
    support::reaches(&engine, "cancelled", Status::Cancelled).await;
    assert_eq!(probe.take().iter().filter(|effect| *effect == "refund").count(), 3);
    (engine, probe)
}

fn edited(edit: &str) -> (Replayer, Probe) {
    let probe = Probe::default();
    probe.set(edit);
    (Replayer::with(Durable::builder().state(probe.clone())), probe)
}

#[tokio::test]
async fn stored_runs_fit_harmless_edits_however_they_ended_and_no_step_runs() {
    let (engine, _) = recorded().await;
    for edit in ["none", "guarded insert", "append"] {
        let (replayer, probe) = edited(edit);
        let report = replayer.check_stored(&engine, Filter::new().limit(1)).await.unwrap();
        report.assert_all_fit();
        assert_eq!((report.checked, probe.effects()), (11, vec![]));
    }
}

#[tokio::test]
async fn harmful_edits_are_reported_for_exactly_the_runs_that_they_break() {
    let (engine, _) = recorded().await;
    let all = ["asleep", "cancelled", "failed", "ok", "panicked"];
    let cases: [(&str, &[&str], &str); 4] = [
        ("insert", &all, "recorded step 1 as \"label\", but the code now calls \"audit\""),
        ("panic early", &all, "an early bug"),
        ("panic late", &all[..4], "a late bug"),
        ("other undo", &["cancelled", "failed", "panicked"], "as \"act\", but the code now calls \"audit\""),
    ];
    for (edit, broken, reason) in cases {
        let report = edited(edit).0.check_stored(&engine, Filter::new()).await.unwrap();
        let mut ids: Vec<&str> = report.mismatches.iter().map(|mismatch| &*mismatch.id).collect();
        ids.sort();
        assert_eq!(ids, broken, "{edit}: {report}");
        assert!(report.mismatches.iter().all(|mismatch| mismatch.reason.contains(reason)), "{edit}: {report}");
        assert!(std::panic::catch_unwind(|| report.assert_all_fit()).is_err());
    }
}

#[tokio::test]
async fn exports_are_checked_without_a_database() {
    let (engine, _) = recorded().await;
    let export = async |id| serde_json::to_string(&engine.history(id).await.unwrap()).unwrap();
    let (failed, asleep, ok) = (export("failed").await, export("asleep").await, export("ok").await);
    drop(engine);

    let folder = tempfile::tempdir().unwrap();
    let check = async |edit| edited(edit).0.check_exported(folder.path()).await;
    assert!(check("none").await.unwrap_err().to_string().contains("there are none"));

    let utf16: Vec<u8> =
        format!("\u{feff}{failed}\r\n{asleep}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(folder.path().join("two.jsonl"), utf16).unwrap();
    std::fs::write(folder.path().join("notes.txt"), "not a history").unwrap();
    assert_eq!(check("none").await.unwrap().to_string(), "2 of 2 histories fit the code");
    assert_eq!(check("insert").await.unwrap().mismatches.len(), 2);

    let changes = [
        ("\"workflow\":\"purchase\"", "\"workflow\":\"buy\"", "which this binary does not have"),
        ("{\"ending\":\"ok\"}", "{\"ending\":1}", "its input cannot be decoded"),
        ("\"value\":\"charge\"", "\"value\":7", "no longer decodes"),
    ];
    for (old, new, reason) in changes {
        std::fs::write(folder.path().join("one.json"), ok.replace(old, new)).unwrap();
        let report = check("none").await.unwrap();
        assert!(report.mismatches.len() == 1 && report.to_string().contains(reason), "{report}");
    }

    std::fs::write(folder.path().join("one.json"), "{\n  oops").unwrap();
    let error = check("none").await.unwrap_err().to_string();
    assert!(error.contains("one.json") && error.contains("line 2 column 3"), "{error}");
}
