use durable::testing::Replayer;
use durable::{Durable, History};
use support::{Site, soon};

use crate::{columns, echo, order, run};

#[tokio::test]
async fn list_filters_and_pages() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail bill");
    soon(order("tea".into()).id("a").tenant("acme").on(&engine)).await.unwrap_err();
    soon(echo(1.into()).id("b").on(&engine)).await.unwrap();
    run(&site, "start nowhere --id c").await.ok();

    let all = run(&site, "list").await.ok();
    assert_eq!(columns(&all, 3), ["ID WORKFLOW STATUS", "c nowhere ENQUEUED", "b echo SUCCESS", "a order ERROR"]);
    assert!(all.contains("bill: bill broke") && all.contains("no live executor has this workflow"), "{all}");
    let ids = async |options: &str| columns(&run(&site, &format!("list {options}")).await.ok(), 1).concat();
    assert_eq!(ids("--status error,timed-out --status Success").await, "IDba");
    assert_eq!(ids("--tenant acme --name order --since 1h").await, "IDa");
    assert_eq!(ids("--stranded --incomplete").await, "IDc");
    assert_eq!(ids("--until 2001-01-01").await, "");

    let first = run(&site, "list --json -n 2").await.json();
    assert_eq!(ids(&format!("--after {}", first["next"].as_str().unwrap())).await, "IDa");
    run(&site, "list --status done").await.fails(2, "TIMED_OUT");
    run(&site, "list --since 01/02/2030").await.fails(2, "such as 2h");
}

#[tokio::test]
async fn a_list_can_be_longer_than_the_engines_page() {
    let site = Site::new().await;
    site.client().await;
    site.sql().await.batch_execute("select start_workflow('nowhere') from generate_series(1, 1003)").await.unwrap();
    let page = run(&site, "list --json --limit 1002").await.json();
    assert!(page["runs"].as_array().unwrap().len() == 1002 && page["next"].is_string());
}

#[tokio::test]
async fn show_draws_branches_as_a_tree() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail bill");
    soon(order("tea".into()).id("a").on(&engine)).await.unwrap_err();

    let page = run(&site, "show a").await.ok();
    let steps = page.split_once("Steps\n").unwrap().1;
    let drawn: Vec<&str> = steps.lines().map(|line| line.split(" ok").next().unwrap().trim_end()).collect();
    assert_eq!(drawn[..5], ["├─ goods/", "│  └─ price", "├─ state/", "│  └─ eu/", "│     └─ tax"], "{page}");
    assert!(
        drawn[5].starts_with("└─ bill") && drawn[5].contains("failed") && drawn[5].ends_with("bill broke"),
        "{page}"
    );
    assert!(!page.contains("input: ") && run(&site, "show a --full").await.ok().contains(r#"input: {"item":"tea"}"#));
    assert_eq!(run(&site, "show a --json").await.json()["run"]["failure"]["step"], "bill");
    run(&site, "show b").await.fails(3, "there is no workflow with id \"b\"");
}

#[tokio::test]
async fn the_test_kit_replays_what_export_writes() {
    let site = Site::new().await;
    let engine = site.engine().await;
    soon(order("tea".into()).id("a").on(&engine)).await.unwrap();
    soon(echo("\u{202e}\u{9b}".into()).id("b").on(&engine)).await.unwrap();
    run(&site, "export").await.fails(2, "required");

    let one: History = serde_json::from_str(&run(&site, "export b").await.ok()).unwrap();
    assert_eq!(one.output, engine.history("b").await.unwrap().output);
    assert_eq!(run(&site, "export --name order").await.ok().lines().count(), 1);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, run(&site, "export --all").await.ok()).unwrap();
    let report = Replayer::with(Durable::builder()).check_exported(&file).await.unwrap();
    assert_eq!(report.to_string(), "2 of 2 histories fit the code");
}
