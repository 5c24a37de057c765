use std::time::Duration;

use durable::{History, Queue, Status};
use serde_json::{Value, json};
use support::{reaches, soon};

use crate::http::encode;
use crate::rig::{BEARER, JSON, ODD_IDS, Rig, TOKEN, listener, order};

#[tokio::test]
async fn a_run_is_started_once_per_id_and_read_with_its_steps() {
    let rig = Rig::new().await;
    let start =
        json!({ "id": "r", "input": { "item": "ship" }, "queue": "q", "tenant": "t", "priority": 3, "timeout": "1h" });
    for _ in 0..2 {
        let run = rig.post("workflows/order/executions", start.clone()).await.json(202);
        assert_eq!(json!([run["id"], run["queue"], run["tenant"], run["priority"]]), json!(["r", "q", "t", 3]));
        reaches(&rig.engine, "r", Status::Success).await;
    }
    assert_eq!(rig.site.probe.count("ship"), 1);

    let whole = rig.get("executions/r").await.json(200);
    assert_eq!(whole["output"]["value"], json!(["pick", "wrap", "ship"]));
    assert_eq!((&whole["total_operations"], &whole["next_offset"]), (&json!(5), &Value::Null));
    let part = rig.get("executions/r?offset=2&limit=2").await.json(200);
    assert_eq!(part["operations"].as_array().unwrap()[..], whole["operations"].as_array().unwrap()[2..4]);
    assert_eq!(part["next_offset"], 4);
    assert_eq!(rig.get(&format!("executions/r?offset={}", usize::MAX)).await.json(200)["operations"], json!([]));
    let export: History = serde_json::from_str(&rig.get("executions/r/export").await.text).unwrap();
    assert_eq!(export.operations.len(), 5);
}

#[tokio::test]
async fn any_id_can_be_addressed() {
    let rig = Rig::new().await;
    for id in ODD_IDS {
        rig.failed(id).await;
        assert_eq!(rig.get(&format!("executions/{}", encode(id))).await.json(200)["run"]["id"], id);
        assert_eq!(rig.post(&format!("executions/-/retry?id={}", encode(id)), json!({})).await.json(200)["id"], id);
        reaches(&rig.engine, id, Status::Success).await;
    }
}

#[tokio::test]
async fn a_run_is_paused_resumed_messaged_and_cancelled() {
    let rig = Rig::new().await;
    let handle = listener().id("r").on(&rig.engine).start().await.unwrap();
    assert_eq!(rig.post("executions/r/pause", json!({})).await.json(200)["status"], "PAUSED");
    for word in ["yes", "no"] {
        rig.post("executions/r/send", json!({ "topic": "word", "message": word, "idempotency_key": "k" }))
            .await
            .json(200);
    }
    assert_eq!(rig.post("events", json!({ "name": "paid", "key": "7", "payload": 12 })).await.status, 204);
    rig.send("POST", "api/v1/executions/r/resume", &[BEARER], "").await.json(200);
    assert_eq!(soon(handle.result()).await.unwrap(), (Some(json!("yes")), Some(json!(12))));
    assert_eq!(rig.get("executions/r").await.json(200)["unread"], json!([]));

    for (id, terminate, message) in [("c", false, "cancelled on request"), ("t", true, "terminated on request")] {
        rig.post("workflows/absent/executions", json!({ "id": id })).await.json(202);
        let run = rig.post(&format!("executions/{id}/cancel"), json!({ "terminate": terminate })).await.json(200);
        assert_eq!(json!([run["status"], run["failure"]["error"]["message"]]), json!(["CANCELLED", message]));
    }
}

#[tokio::test]
async fn a_rerun_is_planned_without_effect_and_then_started() {
    let rig = Rig::new().await;
    rig.failed("old").await;
    rig.site.probe.take();
    let rerun = json!({ "id": "new", "pins": [{ "step": "left/act", "value": "pinned" }] });
    let plan = rig.post("executions/old/rerun/plan", rerun.clone()).await.json(200);
    let reason = |branch: &str| {
        &plan["operations"].as_array().unwrap().iter().find(|op| op["branch"] == branch).unwrap()["reason"]
    };
    assert_eq!((reason("left"), reason("right")), (&json!("pinned"), &Value::Null));
    assert_eq!(rig.ids("executions").await, ["old"]);

    assert_eq!(rig.post("executions/old/rerun", rerun).await.json(202)["trigger"]["id"], "old");
    assert_eq!(soon(rig.engine.handle::<Vec<String>>("new").result()).await.unwrap(), ["pinned", "wrap", "ship"]);
    assert_eq!(rig.site.probe.take(), ["ship"]);
}

#[tokio::test]
async fn errors_have_the_right_status_and_say_what_is_wrong() {
    let rig = Rig::with(|builder| builder.max_payload_size(1000), |admin| admin.token(TOKEN)).await;
    soon(order("ship".into()).id("done").on(&rig.engine)).await.unwrap();
    let (large, huge) = (json!({ "input": { "item": "x".repeat(2000) } }).to_string(), " ".repeat(70_000));
    let cases = [
        ("GET", "executions/none", "", 404, "\"none\""),
        ("GET", "executions/a%00b", "", 400, "control character"),
        ("GET", "executions/%FF", "", 400, "UTF-8"),
        ("GET", "executions/a/b", "", 404, "%2F"),
        ("GET", "executions?status=broken", "", 400, "the statuses are"),
        ("GET", "executions?staus=error", "", 400, "no parameter \"staus\""),
        ("GET", "executions?limit=1001", "", 400, "1 to 1000"),
        ("GET", "executions?limit=-1", "", 400, "limit"),
        ("GET", "executions?after=x", "", 400, "cursor"),
        ("GET", "executions?stranded=yes", "", 400, "stranded"),
        ("GET", "executions?created_after=noon", "", 400, "an age like 2h"),
        ("GET", "executions/done?limit=0", "", 400, "1 to 1000"),
        ("DELETE", "executions/done", "", 405, "DELETE"),
        ("POST", "executions/done/retry", "", 409, "SUCCESS"),
        ("POST", "executions/done/send", "{}", 400, "missing field `topic`"),
        ("POST", "executions/done/rerun", r#"{"dirty":["nope"]}"#, 404, "the steps are"),
        ("POST", "executions/done/rerun", r#"{"stop_after":"act","stop_before":"act"}"#, 400, "one destination"),
        ("POST", "workflows/listener/executions", r#"{"id":"done"}"#, 409, "done"),
        ("POST", "workflows/order/executions", "{\n\"id\": }", 400, "line 2 column 7"),
        ("POST", "workflows/order/executions", r#"{"delay":5}"#, 400, "delay: "),
        ("POST", "workflows/order/executions", r#"{"inptu":{}}"#, 400, "unknown field `inptu`"),
        ("POST", "workflows/order/executions", &large, 400, "payload size limit"),
        ("POST", "workflows/order/executions", &huge, 413, "size limit"),
    ];
    for (method, route, body, status, words) in cases {
        let problem = rig.send(method, &format!("api/v1/{route}"), &[BEARER, JSON], body).await.json(status);
        assert!(problem["error"]["message"].as_str().unwrap().contains(words), "{route}: {problem}");
    }
    rig.send("POST", "api/v1/events", &[BEARER, ("content-type", "text/plain")], "{}").await.json(415);
}

#[tokio::test]
async fn counts_workflows_queues_and_executors_are_reported() {
    let mail = Queue::new("mail").concurrency(1).rate_limit(9, Duration::from_secs(60));
    let rig =
        Rig::with(|builder| builder.queue(mail).executor_id("e1").app_version("v1"), |admin| admin.token(TOKEN)).await;
    rig.site.probe.hold("ship");
    for delay in [0, 0, 0, 3600] {
        order("ship".into()).queue("mail").delay(Duration::from_secs(delay)).on(&rig.engine).start().await.unwrap();
    }
    rig.post("workflows/absent/executions", json!({ "id": "lost", "queue": "undeclared" })).await.json(202);
    rig.site.probe.sees("ship", 1).await;

    let pick = |list: &Value, fields: &[&str]| -> Vec<Value> {
        list.as_array().unwrap().iter().map(|item| fields.iter().map(|field| item[field].clone()).collect()).collect()
    };
    let queues = rig.get("queues").await.json(200);
    assert_eq!(
        pick(&queues["queues"], &["name", "ready", "delayed", "running", "concurrency", "rate_period"]),
        [json!(["mail", 2, 1, 1, 1, "1m"]), json!(["undeclared", 1, 0, 0, null, null])]
    );
    let executors = rig.get("executors").await.json(200);
    assert_eq!(
        pick(&executors["executors"], &["id", "app_version", "alive", "running"]),
        [json!(["e1", "v1", true, 1])]
    );
    let counts = pick(&rig.get("counts").await.json(200)["counts"], &["status", "runs"]);
    assert_eq!(counts[..3], [json!(["ENQUEUED", 4]), json!(["PENDING", 1]), json!(["SUSPENDED", 0])]);
    let workflows = pick(&rig.get("workflows").await.json(200)["workflows"], &["name", "executors"]);
    assert!(
        [json!(["absent", 0]), json!(["listener", 1])].iter().all(|known| workflows.contains(known)),
        "{workflows:?}"
    );
    assert_eq!(rig.ids("executions?stranded=true").await, ["lost"]);
}

#[tokio::test]
async fn a_retry_is_planned_and_takes_pins_and_a_run_links_to_its_reruns() {
    let rig = Rig::new().await;
    rig.failed("r").await;
    let pinned = json!({ "pins": [{ "step": "/act#1", "value": "by hand" }] });
    let plan = rig.post("executions/r/retry/plan", pinned.clone()).await.json(200);
    assert_eq!(plan["operations"][2]["reason"], "pinned");

    rig.post("executions/r/rerun", json!({ "id": "again" })).await.json(202);
    reaches(&rig.engine, "again", Status::Success).await;
    assert_eq!(rig.get("executions/r").await.json(200)["reruns"][0]["id"], "again");
    assert!(rig.page("run?id=r").await.contains("run?id=again"));
    assert!(rig.post("executions/r/retry", json!({ "unless_superseded": true })).await.text.contains("superseded"));
    assert!(rig.submit("retry", &[("id", "r")]).await.text.contains("superseded"));

    rig.post("executions/r/retry", pinned).await.json(200);
    assert_eq!(soon(order("ship".into()).id("r").on(&rig.engine)).await.unwrap(), ["pick", "wrap", "by hand"]);
}
