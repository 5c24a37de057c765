//! Transactional steps, `start_in` and `send_in` on sqlx.

use std::time::Duration;

use durable::{Builder, Durable, ErrorKind, Status, step, workflow};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, PgConnection, PgPool, Postgres};
use support::cluster::{Cluster, PASSWORD, connect};
use support::proxy::Proxy;
use support::{Doomed, Logs, Site, act, probe, reaches, soon};

#[derive(Debug, thiserror::Error, durable::StoredError)]
pub enum BankError {
    #[error(transparent)]
    Db(#[from] sqlx::Error),
    #[error("{0}")]
    #[durable(other)]
    Other(durable::Error),
}

fn pool_of(site: &Site, connections: u32) -> PgPool {
    let options = site.url.parse::<PgConnectOptions>().unwrap().options([("search_path", &site.schema)]);
    PgPoolOptions::new().max_connections(connections).connect_lazy_with(options)
}

/// A table with the rows 1 and 2, both at 0.
async fn bank_with(site: &Site, pool: &PgPool) -> Builder {
    site.client().await;
    let create = "create table if not exists accounts (id int primary key, cents bigint);
                  insert into accounts values (1, 0), (2, 0) on conflict do nothing";
    site.sql().await.batch_execute(create).await.unwrap();
    site.builder().sqlx(pool.clone())
}

async fn bank(site: &Site) -> Durable {
    bank_with(site, &pool_of(site, 4)).await.launch().await.unwrap()
}

const TOTAL: &str = "select sum(cents)::bigint from accounts";
const ADD: &str = "update accounts set cents = cents + 1 where id = 1";

/// Runs the statements of `script`, and passes the gates among them.
async fn follow(tx: &mut PgConnection, script: &[String]) -> Result<(), BankError> {
    for line in script {
        match line.contains(' ') {
            true => sqlx::query(AssertSqlSafe(&**line)).execute(&mut *tx).await.map(drop)?,
            false => _ = probe().pass(line).await,
        }
    }
    Ok(())
}

#[step(transaction)]
async fn plainly(tx: &mut PgConnection, script: &[String]) -> Result<(), BankError> {
    follow(tx, script).await
}

#[step(transaction(isolation = "serializable"))]
async fn strictly(tx: &mut sqlx::Transaction<'_, Postgres>, script: &[String]) -> Result<(), BankError> {
    follow(tx, script).await
}

#[step(transaction, timeout = "300ms")]
async fn briefly(tx: &mut PgConnection, script: &[String]) -> Result<(), BankError> {
    follow(tx, script).await
}

#[workflow]
async fn books(manner: String, script: Vec<String>) -> Result<(), BankError> {
    match &*manner {
        "strictly" => strictly(&script).await?,
        "briefly" => briefly(&script).await?,
        _ => plainly(&script).await?,
    }
    Ok(act("after").await.map(drop)?)
}

fn booking(manner: &str, script: &[&str]) -> durable::Call<(), BankError> {
    books(manner.into(), script.iter().map(|line| line.to_string()).collect())
}

#[tokio::test]
async fn a_step_applies_once_whichever_side_of_its_commit_the_crash_falls() {
    let site = Site::new().await;
    for (gate, total) in [("inside", 1), ("after", 2)] {
        let doomed = Doomed::launch(bank_with(&site, &pool_of(&site, 4)).await).await;
        site.probe.take();
        site.probe.hold(gate);
        booking("plainly", &[ADD, "inside"]).id(gate).on(&doomed).start().await.unwrap();
        site.probe.sees(gate, 1).await;
        doomed.crash().await;
        site.probe.release(gate);
        let engine = bank(&site).await;
        soon(engine.handle::<()>(gate).result()).await.unwrap();
        assert_eq!(site.count(TOTAL).await, total);
        engine.shutdown().await;
    }
}

#[tokio::test]
async fn a_lost_answer_a_restart_and_a_read_only_spell_use_no_attempt_and_apply_nothing_twice() {
    let cluster = Cluster::options().setting("fsync", "off").start().await;
    let proxy = Proxy::start(&cluster).await;
    let site = Site::at(proxy.url());
    let engine = bank(&site).await;
    proxy.drop_after_next("COMMIT");
    soon(booking("plainly", &[ADD, "lost"]).on(&engine)).await.unwrap();
    assert_eq!((proxy.cuts(), site.probe.count("lost"), site.count(TOTAL).await), (1, 1, 1));

    site.probe.hold("restart");
    let run = booking("plainly", &[ADD, "restart", ADD]).on(&engine).start().await.unwrap();
    site.probe.sees("restart", 1).await;
    cluster.restart().await;
    site.probe.release("restart");
    soon(run.result()).await.unwrap();
    assert_eq!(site.count(TOTAL).await, 3);

    // The connection stays read-only, as one to a former primary does.
    let pool = pool_of(&site, 1);
    engine.shutdown().await;
    let engine = bank_with(&site, &pool).await.launch().await.unwrap();
    sqlx::query("set default_transaction_read_only = on").execute(&pool).await.unwrap();
    soon(booking("plainly", &[ADD, "spell"]).on(&engine)).await.unwrap();
    assert_eq!((site.probe.count("spell"), site.count(TOTAL).await), (1, 4));
}

#[tokio::test]
async fn a_unique_violation_runs_the_body_once_and_rolls_it_back() {
    let site = Site::new().await;
    let script = [ADD, "body", "insert into accounts values (1, 0)"];
    let error = soon(booking("plainly", &script).on(&bank(&site).await)).await.unwrap_err();
    assert!(matches!(error, durable::RunError::Returned { error: BankError::Other(_), .. }), "{error:?}");
    assert!(error.to_string().contains("duplicate key"), "{error}");
    assert_eq!((site.probe.count("body"), site.count(TOTAL).await), (1, 0));
}

#[tokio::test]
async fn a_serialization_failure_is_tried_again_without_using_an_attempt() {
    let site = Site::new().await;
    let engine = bank(&site).await;
    site.probe.hold("read");
    let start = |_| booking("strictly", &[TOTAL, "read", ADD]).on(&engine).start();
    let runs = try_join_all((0..2).map(start)).await.unwrap();
    site.probe.sees("read", 2).await;
    site.probe.release("read");
    soon(try_join_all(runs.iter().map(|run| run.result()))).await.unwrap();
    assert!(site.probe.count("read") > 2);
    assert_eq!(site.count(TOTAL).await, 2);
}

#[tokio::test]
async fn a_run_that_has_changed_hands_cannot_commit() {
    let site = Site::new().await;
    let engine = bank_with(&site, &pool_of(&site, 4)).await.poll_interval(Duration::from_secs(3600));
    let engine = engine.launch().await.unwrap();
    site.probe.hold("inside");
    booking("plainly", &[ADD, "inside", "written"]).id("r").on(&engine).start().await.unwrap();
    site.probe.sees("inside", 1).await;
    let take = "update runs set status = 'PAUSED', owner = null, epoch = epoch + 1";
    site.sql().await.batch_execute(take).await.unwrap();
    site.probe.release("inside");
    site.probe.sees("written", 1).await;
    assert_eq!(soon(site.count("select cents from accounts where id = 1 for update")).await, 0);
    assert_eq!(site.count("select count(*) from entries").await, 0);
}

#[tokio::test]
async fn a_cancel_or_a_timeout_in_a_statement_lets_go_of_the_locks_and_the_pool() {
    let site = Site::new().await;
    let pool = pool_of(&site, 1);
    let engine = bank_with(&site, &pool).await.launch().await.unwrap();
    let script = [ADD, "locked", "select pg_sleep(3600)"];
    let error = soon(booking("briefly", &script).on(&engine)).await.unwrap_err();
    assert!(error.to_string().contains("timed out after 300ms"), "{error}");

    let asleep = site.probe.count("locked") + 1;
    booking("plainly", &script).id("r").on(&engine).start().await.unwrap();
    site.probe.sees("locked", asleep).await;
    engine.cancel("r").await.unwrap();
    soon(booking("plainly", &[ADD]).on(&engine)).await.unwrap();
    assert_eq!(soon(sqlx::query_scalar::<_, i64>(TOTAL).fetch_one(&pool)).await.unwrap(), 1);
}

#[workflow]
async fn neglects_its_stream() -> Result<(), BankError> {
    let script = ["select pg_sleep(0.02)".to_owned()];
    let mut looks = stream::iter(0..12).map(|_| plainly(&script)).buffer_unordered(12);
    while let Some(look) = looks.next().await {
        look?;
        plainly(&[ADD.to_owned()]).await?;
    }
    Ok(())
}

#[tokio::test]
async fn steps_that_their_workflow_leaves_unpolled_do_not_use_the_pool_up() {
    let site = Site::new().await;
    soon(neglects_its_stream().on(&bank(&site).await)).await.unwrap();
    assert_eq!(site.count(TOTAL).await, 12);
}

#[tokio::test]
async fn without_a_pool_the_run_pauses_and_says_so() {
    let site = Site::new().await;
    let bare = site.engine().await;
    let run = booking("plainly", &[ADD]).id("r").on(&bare).start().await.unwrap();
    assert_eq!(soon(run.settled()).await.unwrap(), Status::Paused);
    assert!(bare.summary("r").await.unwrap().pause_reason.unwrap().contains(".sqlx("));
    bare.shutdown().await;
    let engine = bank(&site).await;
    engine.resume("r").await.unwrap();
    reaches(&engine, "r", Status::Success).await;
    assert_eq!(site.count(TOTAL).await, 1);
}

#[tokio::test]
async fn a_launch_refuses_a_pool_on_another_database_or_without_rights() {
    let cluster = Cluster::options().setting("fsync", "off").start().await;
    let sql = connect(cluster.url()).await;
    sql.batch_execute("create database other").await.unwrap();
    sql.batch_execute(&format!("create role guest login password '{PASSWORD}'")).await.unwrap();
    let site = Site::at(cluster.url());
    let pools = [
        (
            format!("{}/other", cluster.url().trim_end_matches("/postgres")),
            r#"database "other", but the engine is on "postgres""#,
        ),
        (support::database_url().await, "of another server"),
        (cluster.url().replace("//postgres:", "//guest:"), r#"the role "guest" of the sqlx pool cannot write"#),
    ];
    for (url, complaint) in pools {
        let error = site.builder().sqlx(PgPool::connect_lazy(&url).unwrap()).launch().await.unwrap_err();
        assert!(error.kind() == ErrorKind::Configuration && error.to_string().contains(complaint), "{error}");
        assert!(!error.to_string().contains(PASSWORD));
    }
}

#[tokio::test]
async fn with_no_url_the_engine_connects_as_the_pool_does() {
    if std::env::var_os("DATABASE_URL").is_some() {
        let mut without = std::process::Command::new(std::env::current_exe().unwrap());
        let output = without.arg("with_no_url_the_engine").env_remove("DATABASE_URL").output().unwrap();
        return assert!(String::from_utf8_lossy(&output.stdout).contains("ok. 1 passed"), "{output:?}");
    }
    let (site, logs) = (Site::new().await, Logs::collect());
    Durable::builder().schema(&site.schema).sqlx(pool_of(&site, 2)).launch().await.unwrap();
    assert_eq!((site.count("select count(*) from executors").await, logs.count("WARN")), (1, 0));
}

#[workflow]
async fn listens(name: String) -> durable::Result<(String, String, Option<String>)> {
    Ok((name, act("pinned").await?, durable::recv("word", None).await))
}

#[tokio::test]
async fn a_start_and_a_send_happen_only_if_their_transaction_commits_and_keep_every_option() {
    let site = Site::new().await;
    let (engine, pool, name) = (site.engine().await, pool_of(&site, 2), "'; $1 \\x00 ü");
    let call = || {
        let call = listens(name.into()).id("r").queue("q").tenant("t").priority(-3).deduplicate("d");
        call.delay(Duration::from_millis(50)).timeout(Duration::from_secs(3600)).pin("act", "pin").on(&engine)
    };
    let mut tx = pool.begin().await.unwrap();
    call().start_in(&mut tx).await.unwrap();
    engine.send_in(&mut tx, "r", "word", "never").await.unwrap();
    tx.rollback().await.unwrap();
    assert_eq!(engine.status("r").await.unwrap_err().kind(), ErrorKind::NotFound);

    let (call, sender) = (call(), engine.clone());
    let spawned = tokio::spawn(async move {
        let mut tx = pool.begin().await?;
        let run = call.start_in(&mut tx).await?;
        assert_eq!(listens("twin".into()).deduplicate("d").on(&sender).start_in(&mut *tx).await?.id(), "r");
        let missing = sender.send_in(&mut tx, "nobody", "word", "x").await.unwrap_err();
        assert_eq!(missing.kind(), ErrorKind::NotFound);
        tx.commit().await?;
        sender.send_in(&mut pool.acquire().await?, "r", "word", name).await?;
        durable::Result::<_>::Ok(run)
    });
    let run = spawned.await.unwrap().unwrap();
    assert_eq!(soon(run.result()).await.unwrap(), (name.into(), "pin".into(), Some(name.into())));
    let run = engine.summary("r").await.unwrap();
    assert_eq!((run.queue.as_deref(), run.tenant.as_deref(), run.priority), (Some("q"), Some("t"), -3));
    assert!(run.deadline.is_some() && run.started_at.unwrap() >= run.created_at + Duration::from_millis(50));
}
