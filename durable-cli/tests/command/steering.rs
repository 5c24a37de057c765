use durable::{Queue, Status};
use support::{Site, reaches, soon};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::{columns, command, finish, run};

#[tokio::test]
async fn runs_are_started_together_found_and_retried_by_their_group() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail bill");
    let starts = br#"[{"id": "a", "input": {"item": "x"}, "labels": {"n": "1"}}, {"id": "b", "input": {"item": "y"}}]"#;
    let started = finish(&mut command(&site, &["start", "order", "-", "--each", "--label", "lot=7"]), starts).await;
    assert_eq!(started.ok(), "a\nb\n");
    for id in ["a", "b"] {
        reaches(&engine, id, Status::Error).await;
    }
    site.probe.clear("fail bill");
    let listed = run(&site, "list --label lot=7 --label n=1 --ended-since 5m --failed-step bill --error broke").await;
    assert_eq!(columns(&listed.ok(), 1), ["ID", "a"]);
    assert!(columns(&run(&site, "counts").await.ok(), 2).contains(&"ERROR 2".into()));
    assert_eq!(run(&site, "executors --json").await.json()["executors"][0]["alive"], true);
    let group = run(&site, "failures --json").await.json()["failures"][0]["id"].take();
    let retry = format!("bulk retry --failure-group {} --rate 50/s --operator night-shift", group.as_str().unwrap());

    run(&site, "bulk retry").await.fails(2, "--all");
    assert_eq!(run(&site, &format!("{retry} --dry-run")).await.ok(), "would retry 2 runs\n  2 ERROR\n");
    assert_eq!(run(&site, &retry).await.ok(), "finished: 2 of 2 done, 0 passed over, 0 refused\n");
    assert!(run(&site, "show a").await.ok().contains("retried by night-shift, in the bulk action"));
}

#[tokio::test]
async fn a_queue_is_paused_limited_and_cleared() {
    let site = Site::new().await;
    let _engine = site.builder().queue(Queue::new("q").concurrency(9)).launch().await.unwrap();
    run(&site, "adjust queue q").await.fails(2, "--pause");
    run(&site, "adjust queue other --pause").await.fails(3, "other");
    run(&site, "adjust queue q --pause --concurrency 2 --rate 5/s").await.ok();
    assert!(run(&site, "queues").await.ok().contains("paused, 2 at once, 5/1s, adjusted"));
    assert_eq!(run(&site, "adjust queue q --clear").await.ok(), "");
    assert!(run(&site, "queues").await.ok().contains("9 at once"));
}

#[tokio::test]
async fn serve_warns_of_a_short_token() {
    let site = Site::new().await;
    site.client().await;
    let mut server = command(&site, &["serve", "--listen", "0"]).env("DURABLE_TOKEN", "x").spawn().unwrap();
    let warning = soon(BufReader::new(server.stderr.take().unwrap()).lines().next_line()).await.unwrap().unwrap();
    assert!(warning.contains("can be guessed"), "{warning}");
}
