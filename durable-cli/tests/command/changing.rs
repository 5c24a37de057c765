use durable::Status;
use serde_json::json;
use support::{Site, reaches, soon};

use crate::{columns, echo, listen, order, run};

#[tokio::test]
async fn start_prints_the_id_or_waits_for_the_output() {
    let site = Site::new().await;
    let engine = site.engine().await;
    assert_eq!(run(&site, r#"start order {"item":"tea"} --wait"#).await.ok(), "4\n");
    let later = "start echo --id later --queue q --tenant t --priority -3 --delay 1h";
    assert_eq!(run(&site, later).await.ok(), "later\n");
    let later = engine.summary("later").await.unwrap();
    assert_eq!((later.queue.as_deref(), later.tenant.as_deref(), later.priority), (Some("q"), Some("t"), -3));
    assert!(later.wakes_at.is_some());

    site.probe.set("fail bill");
    let failed = run(&site, r#"start order {"item":"tea"} --wait --json"#).await.fails(5, "bill broke");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&failed.out).unwrap()["run"]["status"], "ERROR");
    run(&site, "start listen --timeout 10ms --wait").await.fails(5, "TIMED_OUT");
    run(&site, "start order --id later").await.fails(4, "belongs to a run of \"echo\"");
    run(&site, "start order [1]").await.fails(2, "JSON object");
    run(&site, "start odrer").await.fails(0, "no live executor has this workflow");
}

#[tokio::test]
async fn runs_are_paused_resumed_messaged_and_cancelled() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let a = listen().id("a").on(&engine).start().await.unwrap();
    listen().id("b").on(&engine).start().await.unwrap();
    assert_eq!(columns(&run(&site, "pause a b").await.ok(), 2), ["a PAUSED", "b PAUSED"]);
    for message in ["-1", "2"] {
        run(&site, &format!("send a topic {message} --idempotency-key once")).await.ok();
    }
    assert_eq!(engine.history("a").await.unwrap().unread.len(), 1);
    run(&site, "resume a").await.ok();
    run(&site, r#"emit paid k1 {"cents":5}"#).await.ok();
    assert_eq!(soon(a.result()).await.unwrap(), (Some(json!(-1)), Some(json!({"cents": 5}))));

    let partly = run(&site, "cancel nobody b").await.fails(3, "\"nobody\"");
    assert_eq!(columns(&partly.out, 2), ["b CANCELLED"]);
    run(&site, "pause b").await.fails(4, "has ended");
    run(&site, "send nobody topic 1").await.fails(3, "\"nobody\"");
}

#[tokio::test]
async fn retry_takes_ids_or_a_filter_but_never_means_all_by_accident() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail bill");
    for (id, tenant) in [("a", "x"), ("b", "y"), ("c", "y"), ("d", "z")] {
        soon(order("tea".into()).id(id).tenant(tenant).on(&engine)).await.unwrap_err();
    }
    soon(echo(1.into()).id("fine").tenant("y").on(&engine)).await.unwrap();
    site.probe.clear("fail bill");

    run(&site, "retry").await.fails(2, "required");
    run(&site, "retry --to-version 2 --json").await.fails(2, "required");
    run(&site, "retry a --tenant y").await.fails(2, "cannot be used with");
    assert_eq!(run(&site, "retry --tenant y --json").await.json(), json!({"retried": ["c", "b"], "refused": []}));
    assert_eq!(run(&site, "retry fine a").await.fails(4, "is SUCCESS").out, "a\n");
    for id in ["a", "b", "c"] {
        reaches(&engine, id, Status::Success).await;
    }
    assert_eq!(run(&site, "retry --all --to-version 2").await.ok(), "d\n");
    assert_eq!(engine.summary("d").await.unwrap().app_version.as_deref(), Some("2"));
    run(&site, "resume d --any-version").await.ok();
    reaches(&engine, "d", Status::Success).await;
    assert_eq!(site.probe.count("price"), 4);
}

#[tokio::test]
async fn rerun_repeats_only_what_its_options_touch() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(order("tea".into()).id("a").on(&engine)).await.unwrap();
    site.probe.take();

    let mut plan = columns(&run(&site, "rerun a --dirty state/eu/tax --plan").await.ok(), 2);
    plan.sort();
    assert_eq!(plan, ["reuse goods/price", "run bill", "run notify", "run state/eu/tax"]);
    assert_eq!(site.count("select count(*) from runs").await, 1);

    let cases: [(&str, &str, &[&str]); 5] = [
        ("--dirty tax", "4\n", &["bill", "notify", "tax"]),
        ("--pin tax=19 --skip notify", "22\n", &["bill"]),
        (r#"--input {"item":"coffee"} --pin tax=0"#, "6\n", &["bill", "notify", "price"]),
        ("--dirty price --stop-after bill", "", &["bill", "price"]),
        ("--pin tax=7 --stop-before bill --id held", "", &[]),
    ];
    for (options, output, effects) in cases {
        assert_eq!(run(&site, &format!("rerun a --wait {options}")).await.ok(), output, "{options}");
        let mut happened = site.probe.take();
        happened.sort();
        assert_eq!(happened, effects, "{options}");
    }
    assert!(run(&site, "show held").await.ok().contains(r#"to run bill with {"total":10}"#));
    run(&site, "rerun a --dirty taxes").await.fails(3, "state/eu/tax");
    run(&site, "rerun a --pin tax").await.fails(2, "STEP=JSON");
    run(&site, r#"rerun a --pin tax="x" --wait"#).await.fails(5, "not what that step returns");
}
