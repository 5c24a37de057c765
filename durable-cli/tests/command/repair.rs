use std::io::Write;

use durable::Status;
use serde_json::json;
use support::{Site, reaches, soon};

use crate::{columns, command, listen, order, run};

/// Runs the command on a terminal at which `typed` is entered. Returns its exit code and all that it showed there.
async fn on_terminal(site: &Site, line: &str, typed: &str) -> (i32, String) {
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut keyboard = std::fs::File::from(terminal.master);
    keyboard.write_all(typed.as_bytes()).unwrap();
    let mut command = command(site, &line.split_whitespace().collect::<Vec<_>>());
    command.env("NO_COLOR", "1").stdin(terminal.slave.try_clone().unwrap()).stderr(terminal.slave);
    let child = command.spawn().unwrap();
    drop(command);
    let screen = tokio::task::spawn_blocking(move || {
        let mut shown = Vec::new();
        // It ends in an error, when the command has closed the terminal.
        let _ = std::io::copy(&mut keyboard, &mut shown);
        String::from_utf8_lossy(&shown).replace('\r', "")
    });
    (soon(child.wait_with_output()).await.unwrap().status.code().unwrap(), soon(screen).await.unwrap())
}

#[tokio::test]
async fn a_retry_is_planned_and_takes_pins_and_skips_under_the_same_id() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail bill");
    soon(order("tea".into()).id("a").on(&engine)).await.unwrap_err();
    site.probe.take();

    let mut plan = columns(&run(&site, "retry a --plan").await.ok(), 2);
    plan.sort();
    assert_eq!(plan, ["reuse goods/price", "reuse state/eu/tax", "run bill"]);
    let plan = run(&site, "retry a --plan --pin bill=7 --skip notify --json").await.json();
    assert_eq!((&plan["operations"][2]["reason"], &plan["pins"]), (&json!("pinned"), &json!(["bill", "notify"])));
    assert_eq!(engine.status("a").await.unwrap(), Status::Error);

    run(&site, "retry --all --pin bill=7").await.fails(2, "cannot be used with");
    run(&site, "retry a b --plan").await.fails(2, "one run");
    run(&site, "retry a --same-as bill").await.fails(2, "STEP=N");
    run(&site, "retry a --again price").await.fails(4, "has failed");
    run(&site, "retry a --pin bill=7 --skip notify").await.ok();
    assert_eq!(soon(order("tea".into()).id("a").on(&engine)).await.unwrap(), 7);
    assert_eq!(site.probe.take(), [""; 0]);
}

#[tokio::test]
async fn a_bulk_retry_can_be_tried_and_names_cancelled_and_superseded_runs() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.set("fail bill");
    for id in ["failed", "mended"] {
        soon(order("tea".into()).id(id).on(&engine)).await.unwrap_err();
    }
    run(&site, "rerun mended --pin bill=1 --id again --wait").await.ok();
    assert!(run(&site, "show mended").await.ok().contains("Re-runs"));
    listen().id("stopped").on(&engine).start().await.unwrap();
    engine.cancel("stopped").await.unwrap();
    site.probe.clear("fail bill");

    let tried = run(&site, "retry --all --dry-run").await;
    for words in ["would retry 2 runs", "1 ERROR", "1 CANCELLED", "had cancelled:\n  stopped", "mended, by again"] {
        assert!(tried.err.contains(words), "{words}: {tried:#?}");
    }
    let tried = run(&site, "retry --all --dry-run --json").await.json();
    assert_eq!((&tried["counts"], &tried["cancelled"]), (&json!({"ERROR": 1, "CANCELLED": 1}), &json!(["stopped"])));

    let (code, shown) = on_terminal(&site, "retry --all", "\n").await;
    assert!(code == 6 && shown.contains("had cancelled:\n  stopped") && shown.contains("Go on?"), "{code} {shown}");
    assert_eq!(site.count("select count(*) from runs where finished_at is null").await, 0);
    assert_eq!(engine.status("failed").await.unwrap(), Status::Error);

    let (code, shown) = on_terminal(&site, "retry --status error", "y\n").await;
    assert!(code == 0 && shown.contains("retried 1 run"), "{code} {shown}");
    reaches(&engine, "failed", Status::Success).await;
    assert_eq!(engine.status("mended").await.unwrap(), Status::Error);
}

#[tokio::test]
async fn other_bulk_changes_can_be_tried_and_ask_on_a_terminal() {
    let site = Site::new().await;
    let engine = site.engine().await;
    for id in ["a", "b"] {
        listen().id(id).on(&engine).start().await.unwrap();
        engine.pause(id).await.unwrap();
    }
    for verb in ["cancel", "resume"] {
        let tried = run(&site, &format!("{verb} a b --dry-run")).await;
        assert!(tried.err.contains(&format!("would {verb} 2 runs\n  2 PAUSED")), "{tried:#?}");
        assert_eq!(on_terminal(&site, &format!("{verb} a b"), "no\n").await.0, 6);
    }
    assert!(run(&site, "pause a b --dry-run").await.err.contains("no effect on 2 runs"));
    assert_eq!(site.count("select count(*) from runs where status = 'PAUSED'").await, 2);
    assert_eq!(on_terminal(&site, "cancel a b --yes", "").await.0, 0);

    let (code, shown) = on_terminal(&site, "prune --older-than 0s", "n\n").await;
    assert!(code == 6 && shown.contains("would delete 2 runs\n  2 CANCELLED"), "{code} {shown}");
    assert_eq!(site.count("select count(*) from runs").await, 2);
    assert_eq!(on_terminal(&site, "prune --older-than 0s", "yes\n").await.0, 0);
    assert_eq!(site.count("select count(*) from runs").await, 0);
}
