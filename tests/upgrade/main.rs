//! A rolling upgrade from the release of format 1, with real executors of that release, under load.

use std::path::{Path, PathBuf};
use std::process::Stdio;

use durable::{Durable, Filter, Status};
use support::{Site, reaches, soon, until};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};
use tokio_postgres::Client;

const MANIFEST: &str = r#"
[package]
name = "format-1-executor"
edition = "2024"

[dependencies]
durable-pg.workspace = true
tokio = { workspace = true, features = ["full"] }
tokio-postgres.workspace = true
"#;

/// Builds `executor.rs` against the release.
async fn old_build() -> PathBuf {
    let unpacked = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/upgrade/release")).output().await.unwrap();
    assert!(unpacked.status.success(), "{}", String::from_utf8_lossy(&unpacked.stderr));
    let root = PathBuf::from(String::from_utf8(unpacked.stdout).unwrap().trim());
    let write = |path: &str, text: &str| {
        if std::fs::read_to_string(root.join(path)).ok().as_deref() != Some(text) {
            std::fs::write(root.join(path), text).unwrap();
        }
    };
    std::fs::create_dir_all(root.join("executor/src")).unwrap();
    let features = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/features");
    write("executor/Cargo.toml", &format!("{MANIFEST}durable-pg-test-features.path = {features:?}\n"));
    write("executor/src/main.rs", include_str!("executor.rs"));
    let workspace = std::fs::read_to_string(root.join("Cargo.toml")).unwrap();
    write("Cargo.toml", &workspace.replace(r#"members = ["durable""#, r#"members = ["executor", "durable""#));
    let target = root.parent().unwrap();
    let mut build = Command::from(support::build_command(env!("CARGO")));
    build.args(["build", "--quiet", "-p", "format-1-executor", "--target-dir"]).arg(target).current_dir(&root);
    // With today's profile, it shares the dependencies that are built.
    build.args(["--config", concat!(env!("CARGO_MANIFEST_DIR"), "/.cargo/config.toml")]);
    assert!(build.status().await.unwrap().success());
    target.join("debug/format-1-executor")
}

struct Executor(Child);

impl Executor {
    async fn launch(build: &Path, site: &Site, name: &str) -> Self {
        let mut command = Command::new(build);
        command.args([&site.url, &site.schema, name]).env("RUST_LIB_BACKTRACE", "0").kill_on_drop(true);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = soon(BufReader::new(child.stdout.take().unwrap()).lines().next_line()).await.unwrap();
        assert_eq!(said.as_deref(), Some("ready"), "{name} did not launch");
        let mut executor = Self(child);
        executor.say("load").await;
        executor
    }

    async fn say(&mut self, line: &str) {
        self.0.stdin.as_mut().unwrap().write_all(format!("{line}\n").as_bytes()).await.unwrap();
    }

    async fn shut_down(mut self) {
        self.0.stdin.take();
        assert!(soon(self.0.wait()).await.unwrap().success());
    }
}

struct World(Client);

impl World {
    async fn new(site: &Site) -> Self {
        let db = site.sql().await;
        let tables = format!(
            "create schema {0}_world; set search_path = {0}_world, {0}; create table flags (flag text primary key);
             create table effects (receipt bigserial primary key, run text, label text, key text, executor text)",
            site.schema
        );
        db.batch_execute(&tables).await.unwrap();
        Self(db)
    }

    async fn set(&self, flags: &[&str]) {
        self.0.execute("insert into flags select unnest($1::text[])", &[&flags]).await.unwrap();
    }

    async fn clear(&self, pattern: &str) {
        self.0.execute("delete from flags where flag like $1", &[&pattern]).await.unwrap();
    }

    async fn sees(&self, condition: &str) {
        until(condition, async || self.0.query_one(&format!("select {condition}"), &[]).await.unwrap().get(0)).await;
    }

    async fn sees_effect(&self, run: &str, label: &str, times: u32) {
        self.sees(&format!("(select count(*) >= {times} from effects where run = '{run}' and label = '{label}')"))
            .await;
    }

    /// Waits until each of `executors` has run another hundred steps.
    async fn sees_work_by(&self, executors: &[&str]) {
        let from: i64 = self.0.query_one("select coalesce(max(receipt), 0) from effects", &[]).await.unwrap().get(0);
        for name in executors {
            self.sees(&format!("(select count(*) >= 100 from effects where executor = '{name}' and receipt > {from})"))
                .await;
        }
    }

    async fn has_none(&self, what: &str, query: &str) {
        let rows = self.0.query(&format!("select row_to_json(r)::text from ({query}) r limit 5"), &[]).await.unwrap();
        assert!(rows.is_empty(), "{what}: {:#?}", rows.iter().map(|row| row.get(0)).collect::<Vec<String>>());
    }
}

/// Leaves runs of format 1 in the middle of a step, a child, an undo and a retry, and one that has failed.
async fn stop_half_way(old: &mut Executor, world: &World) {
    world.set(&["hold in-step bill", "hold in-child ship", "fail in-undo pay", "hold in-undo apologize"]).await;
    world.set(&["fail in-retry reserve a", "hold in-retry pay a", "fail failed reserve b"]).await;
    for run in ["order in-step", "order in-child", "order in-undo", "payroll in-retry", "payroll failed"] {
        old.say(&format!("start {run}")).await;
    }
    world.sees("(select count(*) = 2 from runs where id in ('in-retry', 'failed') and status = 'ERROR')").await;
    world.clear("fail in-retry %").await;
    old.say("retry in-retry").await;
    for (run, label) in [("in-step", "bill"), ("in-child", "ship"), ("in-undo", "apologize"), ("in-retry", "pay a")] {
        world.sees_effect(run, label, 1).await;
    }
}

#[tokio::test]
async fn a_rolling_upgrade_under_load_loses_repeats_and_pauses_nothing() {
    let (old, new) = (old_build().await, Path::new(env!("CARGO_BIN_EXE_upgrade-executor")));
    let site = Site::new().await;
    let world = World::new(&site).await;
    let mut killed = Executor::launch(&old, &site, "old-killed").await;
    let stopped = Executor::launch(&old, &site, "old-stopped").await;
    stop_half_way(&mut killed, &world).await;
    world.sees_work_by(&["old-killed", "old-stopped"]).await;

    let mut first = Executor::launch(new, &site, "new-first").await;
    world.sees("(select max(version) = 2 from migrations)").await;
    world.sees_work_by(&["old-killed", "old-stopped", "new-first"]).await;
    killed.0.kill().await.unwrap();
    let mut second = Executor::launch(new, &site, "new-second").await;
    world.sees_work_by(&["old-stopped", "new-first", "new-second"]).await;
    stopped.shut_down().await;
    world.sees_work_by(&["new-first", "new-second"]).await;

    let engine = site.client().await;
    world.clear("hold %").await;
    world.clear("fail failed %").await;
    engine.retry("failed").await.unwrap();
    reaches(&engine, "in-undo", Status::Error).await;
    first.say("rest").await;
    second.say("rest").await;
    until("all runs have ended", async || engine.list(Filter::incomplete()).await.unwrap().runs.is_empty()).await;
    check(&engine, &world).await;
}

async fn check(engine: &Durable, world: &World) {
    let checks = [
        ("lost", "select run from effects where label = 'started' and run not in (select id from runs)"),
        ("failed", "select id, status, failure from runs where finished_at is not null and status <> 'SUCCESS' and id <> 'in-undo'"),
        ("paused", "select id, reason from runs where status = 'PAUSED'"),
        ("warned", "select * from warnings"),
        ("another key", "select run, label from effects group by 1, 2 having count(distinct key) > 1"),
        ("a shared key", "select key from effects group by 1 having count(distinct (run, label)) > 1"),
        (
            "repeated, though it was not interrupted",
            "select e.* from effects e join effects again using (run, label)
             where again.receipt > e.receipt and e.executor <> 'old-killed'
               and (run, label) not in (('in-step', 'bill'), ('in-child', 'ship'), ('in-undo', 'apologize'),
                                        ('in-retry', 'pay a'), ('in-retry', 'reserve a'), ('failed', 'reserve b'))",
        ),
        (
            "given back to the old release",
            "select old.* from effects new join effects old on split_part(old.key, ' ', 1) = split_part(new.key, ' ', 1)
             where new.executor like 'new%' and old.executor like 'old%' and old.receipt > new.receipt
               and 'started' not in (old.label, new.label)",
        ),
    ];
    for (what, query) in checks {
        world.has_none(what, query).await;
    }
    // A run's output is the receipts of the last execution of each of its steps, so no checkpoint was run again.
    let last = "select run, array_agg(receipt order by receipt) from
                (select run, max(receipt) as receipt from effects where label <> 'started' group by run, label) e
                where run in (select id from runs where status = 'SUCCESS') group by run";
    let runs = world.0.query(last, &[]).await.unwrap();
    for run in &runs {
        let mut output: Vec<i64> = engine.handle(run.get::<_, &str>(0)).result().await.unwrap();
        output.sort_unstable();
        assert_eq!(output, run.get::<_, Vec<i64>>(1), "{}", run.get::<_, &str>(0));
    }
    for (run, label) in [("in-step", "bill"), ("in-child", "ship"), ("in-undo", "apologize"), ("in-retry", "pay a")] {
        let by_both = format!(
            "select 1 from effects where run = '{run}' and label = '{label}' having count(distinct left(executor, 3)) < 2"
        );
        world.has_none(&format!("{label} of {run} did not span the upgrade"), &by_both).await;
    }
    let spanned =
        "select count(*) from (select from effects group by run having count(distinct left(executor, 3)) = 2) r";
    let spanned: i64 = world.0.query_one(spanned, &[]).await.unwrap().get(0);
    println!("{} runs, of which {spanned} were executed by both releases", runs.len());
    assert!(spanned >= 10);
}
