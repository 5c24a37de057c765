//! Finding and changing many runs.

use durable::{Queue, Status};
use serde_json::json;
use support::{reaches, soon, until};

use crate::rig::{BEARER, JSON, Rig, TOKEN, order};

#[tokio::test]
async fn a_batch_is_found_by_label_and_a_bulk_retry_names_its_operator() {
    let rig = Rig::with(|builder| builder, |admin| admin.token(TOKEN).operator_header("x-user")).await;
    rig.site.probe.set("fail ship");
    let start = |id: &str| json!({"id": id, "input": {"item": "ship"}, "labels": {"lot": id[..1]}});
    let started =
        rig.post("workflows/order/executions/batch", json!({"executions": (["a1", "a2", "b1"].map(start))})).await;
    assert_eq!(started.json(202)["ids"], json!(["a1", "a2", "b1"]));
    for id in ["a1", "a2", "b1"] {
        reaches(&rig.engine, id, Status::Error).await;
    }
    rig.site.probe.clear("fail ship");
    assert_eq!(rig.ids("executions?label=lot=a&error=ship+broke&failed_step=act").await, ["a2", "a1"]);
    assert_eq!(rig.get("failures?since=1h").await.json(200)["failures"][0]["runs"], 3);
    assert_eq!(rig.get("activity?span=5m").await.json(200)["periods"].as_array().unwrap().len(), 30);

    for filter in
        [json!({}), json!({"label": ""}), json!({"label": []}), json!({"lable": "lot=a"}), json!({"limit": "1"})]
    {
        assert_eq!(rig.post("bulk", json!({"action": "retry", "filter": filter})).await.status, 400, "{filter}");
    }
    let bulk = json!({"action": "retry", "filter": {"label": ["lot=a"]}, "id": "mend", "rate": "100/s"});
    assert_eq!(rig.post("bulk/plan", bulk.clone()).await.json(200)["matched"], 2);
    rig.send("POST", "api/v1/bulk", &[BEARER, JSON, ("x-user", "night-shift")], &bulk.to_string()).await.json(202);
    until("it is done", async || rig.get("bulk/mend").await.json(200)["done"] == 2).await;
    reaches(&rig.engine, "a1", Status::Success).await;
    assert_eq!(rig.engine.status("b1").await.unwrap(), Status::Error);
    let actions = rig.get("executions/a1").await.json(200)["actions"].take();
    assert_eq!([&actions[0]["by"], &actions[1]["by"], &actions[1]["kind"]], ["admin", "night-shift", "retry"]);
    assert!(rig.page("run?id=a1").await.contains("by night-shift"));
}

#[tokio::test]
async fn a_queue_is_paused_and_changed_by_the_api_and_by_the_dashboard() {
    let rig = Rig::with(|builder| builder.queue(Queue::new("q").concurrency(9)), |admin| admin.token(TOKEN)).await;
    assert_eq!(rig.post("queues/q/pause", json!({})).await.json(200)["adjustments"][0]["paused"], true);
    rig.post("adjustments", json!({"kind": "queue", "name": "q", "concurrency": 2, "rate": "5/s"})).await.json(200);
    let page = rig.page("queues").await;
    assert!(["Paused", "2 at once", "5 starts per 1s"].iter().all(|text| page.contains(text)), "{page}");
    assert_eq!(rig.post("queues/other/pause", json!({})).await.status, 404);
    assert_eq!(rig.submit("adjust", &[("kind", "queue"), ("name", "q"), ("action", "clear")]).await.status, 303);
    assert_eq!(rig.get("queues").await.json(200)["queues"][0]["concurrency"], 9);
}

#[tokio::test]
async fn an_input_from_sql_is_json_and_an_integer_is_never_rounded() {
    let rig = Rig::new().await;
    rig.site
        .sql()
        .await
        .batch_execute(r#"select start_workflow('nowhere', '{"a": [1, 2], "bb": 1}', 's')"#)
        .await
        .unwrap();
    assert_eq!(rig.get("executions/s").await.json(200)["input"]["value"], json!({"a": [1, 2], "bb": 1}));
    let body = r#"{"input": {"item": 123456789012345678901234567890}}"#;
    let refused = rig.send("POST", "api/v1/workflows/order/executions", &[BEARER, JSON], body).await;
    assert!(refused.status == 400 && refused.text.contains("64 bits"), "{refused:?}");
}

#[tokio::test]
async fn no_page_obeys_a_character_that_reorders_text() {
    let (rig, item) = (Rig::new().await, "invoice\u{202e}fdp.exe");
    rig.site.probe.set(format!("fail {item}"));
    soon(order(item.into()).id("a").label("file", item).on(&rig.engine)).await.unwrap_err();
    for page in ["runs", "run?id=a"] {
        let page = rig.page(page).await;
        assert!(!page.contains('\u{202e}') && page.contains(r"invoice\u202efdp.exe"), "{page}");
    }
}
