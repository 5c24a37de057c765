use serde_json::json;

use crate::rig::{BEARER, Rig};

#[tokio::test]
async fn a_schedule_is_created_paused_resumed_and_deleted() {
    let rig = Rig::new().await;
    let mut new = json!({
        "name": "a/<b>", "cron": "0 3 29 2 *", "timezone": "Europe/Paris", "workflow": "order",
        "input": { "item": "ship" }, "queue": "q", "priority": 2, "timeout": "5m", "missed": { "all": 3 }, "overlap": "skip",
    });
    let stored = rig.post("schedules", new.clone()).await.json(200);
    for field in ["name", "cron", "timezone", "workflow", "queue", "priority", "timeout", "missed", "overlap"] {
        assert_eq!(stored[field], new[field]);
    }
    assert_eq!(rig.post("schedules/a%2F%3Cb%3E/pause", json!({})).await.json(200)["paused"], true);
    assert!(rig.page("schedules").await.contains("a/&lt;b&gt;"));
    assert_eq!(rig.post("schedules/-/resume?name=a/%3Cb%3E", json!({})).await.json(200)["paused"], false);
    assert_eq!(rig.submit("change-schedule", &[("name", "a/<b>"), ("action", "pause")]).await.status, 303);
    assert_eq!(rig.get("schedules").await.json(200)["schedules"][0]["paused"], true);
    for status in [204, 404] {
        assert_eq!(rig.send("DELETE", "api/v1/schedules/a%2F%3Cb%3E", &[BEARER], "").await.status, status);
    }
    new["cron"] = json!("whenever");
    rig.post("schedules", new).await.json(400);
}
