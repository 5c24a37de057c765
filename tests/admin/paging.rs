//! A history is read a page at a time.

use durable::{Status, branch, step, workflow};
use serde_json::{Value, json};
use support::{act, reaches, soon};

use crate::rig::{Rig, TOKEN};

#[step]
async fn bulk(bytes: usize) -> String {
    "x".repeat(bytes)
}

#[workflow]
async fn leaf() -> durable::Result<()> {
    Ok(())
}

#[workflow]
async fn varied() -> durable::Result<()> {
    durable::patched("new").await;
    durable::recv::<u32>("word", None).await;
    let mut first_error = Ok(());
    for item in ["a", "b", "c", "d"] {
        first_error = first_error.and(branch("item", async { act(item).await.map(drop) }).await);
        bulk(100_000).await;
        leaf().await?;
    }
    first_error
}

#[tokio::test]
async fn the_pages_of_a_history_add_up_to_its_export_and_are_shorter_when_they_are_heavy() {
    let rig = Rig::with(|builder| builder.memory_budget(1 << 20), |admin| admin.token(TOKEN)).await;
    rig.site.probe.set("fail b");
    varied().id("r").on(&rig.engine).start().await.unwrap();
    for number in 0..4 {
        rig.engine.send("r", "word", &number).await.unwrap();
    }
    for _ in 0..2 {
        reaches(&rig.engine, "r", Status::Error).await;
        rig.engine.retry("r").await.unwrap();
    }
    soon(rig.engine.handle::<()>("r").result()).await.unwrap_err();

    let export = rig.get("executions/r/export").await.json(200);
    for limit in [1, 3, 1000] {
        let (mut pages, mut offset) = (Vec::new(), json!(0));
        while !offset.is_null() {
            let page = rig.get(&format!("executions/r?offset={offset}&limit={limit}")).await.json(200);
            assert_eq!(page["total_operations"], export["operations"].as_array().unwrap().len());
            assert_eq!(page["patches"], json!(["new"]));
            offset = page["next_offset"].clone();
            pages.push(page);
        }
        assert!(pages.len() > 1);
        for list in ["operations", "superseded", "children", "incidents", "unread"] {
            let joined: Value = pages.iter().flat_map(|page| page[list].as_array().unwrap().clone()).collect();
            assert!(joined == export[list] && joined != json!([]), "{list}, {limit} at a time");
        }
    }
    assert_eq!(rig.get("executions/r?offset=18446744073709551615").await.json(200)["operations"], json!([]));
}

#[workflow]
async fn lengthy() -> durable::Result<()> {
    futures_util::future::join_all((0..250).map(bulk)).await;
    Ok(())
}

#[tokio::test]
async fn a_page_reads_no_entry_of_another_page() {
    let rig = Rig::new().await;
    soon(lengthy().id("r").on(&rig.engine)).await.unwrap();
    rig.site.sql().await.batch_execute("update entries set detail = 'unreadable' where seq = 250").await.unwrap();
    assert!(rig.engine.history("r").await.is_err());
    assert_eq!(rig.get("executions/r?limit=249").await.json(200)["next_offset"], 249);
    assert!(rig.page("run?id=r").await.contains("Page 1 of 2"));
}
