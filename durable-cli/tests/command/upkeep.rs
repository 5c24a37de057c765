use std::time::Duration;

use support::{Site, soon};

use crate::{columns, command, echo, finish, order, run};

#[tokio::test]
async fn only_migrate_changes_the_schema() {
    let site = Site::new().await;
    for line in ["list", "start echo", "prune --older-than 1d", "serve --listen 0", "schedules"] {
        run(&site, line).await.fails(1, "run `durable migrate`");
    }
    assert_eq!(site.count(&format!("select count(*) from pg_namespace where nspname = '{}'", site.schema)).await, 0);
    for line in ["migrate", "migrate", "list"] {
        run(&site, line).await.ok();
    }

    let other = format!("{}_b", site.schema);
    let print =
        finish(command(&site, &["migrate", "--print", "--schema", &other]).env_remove("DATABASE_URL"), b"").await;
    site.sql().await.batch_execute(&print.ok()).await.unwrap();
    run(&site, &format!("--schema {other} start echo")).await.ok();
    assert_eq!(site.count(&format!("select count(*) from {other}.runs")).await, 1);
    assert_eq!(site.count("select count(*) from runs").await, 0);
}

#[tokio::test]
async fn prune_deletes_what_is_old_enough_and_a_dry_run_only_counts() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail bill");
    soon(order("tea".into()).id("failed").on(&engine)).await.unwrap_err();
    soon(echo(1.into()).id("old").on(&engine)).await.unwrap();
    site.skip(Duration::from_secs(3 * 86_400)).await;
    soon(echo(1.into()).id("new").on(&engine)).await.unwrap();

    run(&site, "prune").await.fails(2, "--older-than");
    run(&site, "prune --older-than 30").await.fails(2, "unit");
    run(&site, "prune --older-than 1d --status pending").await.fails(2, "only runs that have ended");
    assert_eq!(run(&site, "prune --older-than 1d --dry-run --json").await.json()["runs"], 2);
    assert_eq!(run(&site, "prune --older-than 1d --status success").await.ok(), "deleted 1 run\n  1 SUCCESS\n");
    assert_eq!(columns(&run(&site, "list").await.ok(), 1), ["ID", "new", "failed"]);
}

#[tokio::test]
async fn schedules_are_created_paused_resumed_and_deleted() {
    let site = Site::new().await;
    let engine = site.client().await;
    let create = ["schedules", "create", "nightly", "0 3 * * *", "echo", r#"{"value":1}"#, "--timezone", "Asia/Tokyo"];
    assert!(finish(&mut command(&site, &create), b"").await.ok().contains("18:00:00+00:00"));
    assert!(run(&site, "schedules pause nightly").await.ok().contains("paused"));
    assert_eq!(run(&site, "schedules --json").await.json()["schedules"][0]["paused"], true);
    run(&site, "schedules resume nightly").await.ok();
    assert!(!engine.schedule("nightly").await.unwrap().paused);
    run(&site, "schedules delete nightly").await.ok();
    run(&site, "schedules pause nightly").await.fails(3, "no schedule named");
}
