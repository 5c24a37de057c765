use durable::{Status, step, workflow};
use serde_json::json;
use support::{act, reaches, soon};

use crate::http::encode;
use crate::rig::{BEARER, ODD_IDS, Rig, listener, order};

/// The text between `start` and the next `end`.
#[track_caller]
fn between<'a>(page: &'a str, start: &str, end: &str) -> &'a str {
    let (_, rest) = page.split_once(start).unwrap_or_else(|| panic!("no {start} in {page}"));
    rest.split_once(end).unwrap().0
}

#[tokio::test]
async fn what_needs_attention_comes_before_newer_runs() {
    let rig = Rig::new().await;
    assert!(rig.page("runs").await.contains("Nothing needs attention"));
    rig.failed("broken").await;
    rig.post("workflows/absent/executions", json!({ "id": "lost" })).await.json(202);
    listener().id("diverged").on(&rig.engine).start().await.unwrap();
    reaches(&rig.engine, "diverged", Status::Suspended).await;
    rig.site.sql().await.batch_execute("update entries set name = 'older' where name = 'word'").await.unwrap();
    rig.engine.send("diverged", "word", &1).await.unwrap();
    reaches(&rig.engine, "diverged", Status::Paused).await;
    soon(order("ship".into()).id("fine").on(&rig.engine)).await.unwrap();

    let page = rig.page("runs").await;
    let attention = between(&page, "Needs attention", "</section>");
    for words in ["ship broke", "no live executor has this workflow", "but the code now calls"] {
        assert!(attention.contains(words), "{words}: {attention}");
    }
    assert!(!attention.contains("id=fine") && page.contains("id=fine"));
    let filtered = rig.page("runs?status=ERROR&id_prefix=+bro&workflow=&created_after=1h").await;
    assert!(filtered.contains("id=broken") && !filtered.contains("id=lost"));
}

#[tokio::test]
async fn the_link_to_any_id_leads_to_its_run() {
    let rig = Rig::new().await;
    for id in ODD_IDS {
        rig.failed(id).await;
        let list = rig.page("runs?limit=1").await;
        let page = rig.page(between(&list, "<a class=\"id\" href=\"", "\"")).await;
        let escaped = id.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;");
        assert_eq!(between(&page, "<h1 class=\"id\">", "</h1>"), escaped);
        let retried = rig.submit("act", &[("id", id), ("action", "retry")]).await;
        assert!(rig.page(retried.header("location")).await.contains("The run was retried"));
        reaches(&rig.engine, id, Status::Success).await;
    }
    let missing = rig.send("GET", &format!("run?id={}", encode("<i>")), &[BEARER], "").await;
    assert!(missing.status == 404 && missing.text.contains("&lt;i&gt;") && !missing.text.contains("<i>"));
}

#[tokio::test]
async fn a_waiting_run_says_what_for_and_its_forms_supply_it() {
    let rig = Rig::new().await;
    let handle = listener().id("r").on(&rig.engine).start().await.unwrap();
    reaches(&rig.engine, "r", Status::Suspended).await;
    assert!(rig.page("run?id=r").await.contains("a message on <code>word</code>"));
    let send =
        async |json| rig.submit("act", &[("id", "r"), ("action", "send"), ("topic", "word"), ("payload", json)]).await;
    assert!(send("yes").await.text.contains("line 1 column 1"));
    assert_eq!(send("\"yes\"").await.status, 303);
    rig.submit("act", &[("id", "r"), ("action", "emit"), ("name", "paid"), ("key", "7"), ("payload", "1")]).await;
    assert_eq!(soon(handle.result()).await.unwrap(), (Some(json!("yes")), Some(json!(1))));
}

#[tokio::test]
async fn several_runs_are_retried_at_once_and_refusals_are_told() {
    let rig = Rig::new().await;
    rig.failed("a").await;
    rig.failed("b").await;
    assert!(rig.page("runs?status=ERROR").await.contains("Retry these 2"));
    let reply = rig.submit("retry", &[("id", "a"), ("id", "gone"), ("id", "b")]).await;
    assert!(reply.status == 409 && reply.text.contains("2 of 3 runs were retried"), "{reply:?}");
    reaches(&rig.engine, "a", Status::Success).await;
    reaches(&rig.engine, "b", Status::Success).await;
}

#[workflow]
async fn parent() -> durable::Result<()> {
    order("ship".into()).id("child").await?;
    act("last").await.map(drop)
}

#[tokio::test]
async fn the_timeline_shows_branches_children_recoveries_and_retries() {
    let rig = Rig::with(|builder| builder.client_only(), |admin| admin.guarded_by_own_middleware()).await;
    let doomed = rig.site.doomed().await;
    rig.site.probe.hold("last");
    parent().id("r").on(&doomed).start().await.unwrap();
    rig.site.probe.sees("last", 1).await;
    doomed.crash().await;
    rig.site.probe.set("fail last");
    rig.site.probe.release("last");
    let engine = rig.site.engine().await;
    reaches(&engine, "r", Status::Error).await;
    rig.site.probe.clear("fail last");
    engine.retry("r").await.unwrap();
    reaches(&engine, "r", Status::Success).await;

    let page = rig.page("run?id=r").await;
    let mut rest = between(&page, "id=\"timeline\"", "</section>");
    for words in ["run?id=child", "Recovered", "set aside", "last broke", "Retried", "&quot;last&quot;"] {
        rest = rest.split_once(words).unwrap_or_else(|| panic!("{words} is missing or out of order: {page}")).1;
    }
    let child = rig.page("run?id=child").await;
    let tracks = between(&child, "class=\"tracks\"", "<details");
    assert!(tracks.contains(">left<") && tracks.contains(">right<"), "{tracks}");
    assert!(between(&child, "<span class=\"id\">left", "<span class=\"id\">right").contains("pick"));
}

#[step]
async fn bulky(number: u32) -> String {
    "é".repeat(if number == 0 { 500_000 } else { 1 })
}

#[workflow]
async fn long() -> durable::Result<String> {
    futures_util::future::join_all((0..450).map(bulky)).await;
    act("ship").await
}

#[tokio::test]
async fn a_long_run_is_paged_and_opens_at_its_failure() {
    let rig = Rig::new().await;
    rig.site.probe.set("fail ship");
    soon(long().id("r").on(&rig.engine)).await.unwrap_err();
    let rows = |page: &str| page.matches("<details class=\"op").count();
    let page = rig.page("run?id=r").await;
    assert!(page.contains("Page 3 of 3") && rows(&page) == 51);
    let first = rig.page("run?id=r&page=0").await;
    assert!(rows(&first) == 200 && first.contains("Cut from 1,000,002 bytes") && first.len() < 400_000);
    assert_eq!(rows(&rig.page("run?id=r&only=notable").await), 1);
    assert_eq!(rows(&rig.page("run?id=r&find=nothing&page=9").await), 0);
}

struct Account;

#[durable::step]
async fn tell(_account: &Account) -> durable::Result<String> {
    support::act("told").await
}

#[durable::workflow]
async fn tells_either_way() -> durable::Result<String> {
    let charged = support::act("charge").await;
    tell(&Account).await?;
    charged
}

#[tokio::test]
async fn a_retry_that_is_in_doubt_is_answered_on_the_runs_page() {
    let rig = Rig::new().await;
    rig.site.probe.set("fail charge");
    tells_either_way().id("t").on(&rig.engine).await.unwrap_err();
    rig.site.probe.clear("fail charge");
    rig.engine.retry("t").await.unwrap();
    reaches(&rig.engine, "t", Status::Paused).await;
    let page = rig.page("run?id=t").await;
    assert!(page.contains("value=\"/tell#1\"") && page.contains("It is a new call"), "{page}");
    rig.submit("act", &[("id", "t"), ("action", "same_as"), ("step", "/tell#1"), ("candidate", "1")]).await;
    reaches(&rig.engine, "t", Status::Success).await;
    assert_eq!(rig.site.probe.count("told"), 1);
}
