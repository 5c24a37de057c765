use durable::{ErrorKind, Status, Transaction, step, workflow};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use support::cluster::Cluster;
use support::proxy::Proxy;
use support::{Site, probe, reaches, soon};

use crate::job;

struct Table(String);

/// An engine whose state names a table with the rows 1 and 2, both at 0.
async fn bank(site: &Site) -> durable::Builder {
    site.client().await;
    let create = "create table if not exists accounts (id int primary key, cents bigint);
                  insert into accounts values (1, 0), (2, 0) on conflict do nothing";
    site.sql().await.batch_execute(create).await.unwrap();
    site.builder().state(Table(format!("\"{}\".accounts", site.schema)))
}

async fn add(tx: &Transaction<'_>, account: i32) -> Result<u64, tokio_postgres::Error> {
    tx.execute(&format!("update {} set cents = cents + 1 where id = $1", durable::state::<Table>().0), &[&account])
        .await
}

#[step(transaction)]
async fn deposit(tx: &Transaction<'_>, gate: &str) -> durable::Result<()> {
    add(tx, 1).await?;
    probe().pass(gate).await;
    if probe().is_set("refuse") { Err(durable::Error::msg("refused")) } else { Ok(()) }
}

#[workflow]
async fn pays(gate: String) -> durable::Result<bool> {
    let paid = deposit(&gate).await.is_ok();
    support::act("after").await?;
    Ok(paid)
}

const TOTAL: &str = "select sum(cents)::bigint from accounts";

#[tokio::test]
async fn a_transactional_step_applies_once_whichever_side_of_its_commit_the_crash_falls() {
    let site = Site::new().await;
    for (gate, total) in [("inside", 1), ("after", 2)] {
        let doomed = support::Doomed::launch(bank(&site).await).await;
        site.probe.take();
        site.probe.hold(gate);
        pays("inside".into()).id(gate).on(&doomed).start().await.unwrap();
        site.probe.sees(gate, 1).await;
        doomed.crash().await;
        site.probe.release(gate);
        let engine = bank(&site).await.launch().await.unwrap();
        assert!(soon(engine.handle::<bool>(gate).result()).await.unwrap());
        assert_eq!(site.count(TOTAL).await, total);
        engine.shutdown().await;
    }
}

#[tokio::test]
async fn a_commit_whose_answer_is_lost_is_not_applied_again() {
    let cluster = Cluster::start().await;
    let proxy = Proxy::start(&cluster).await;
    let site = Site::at(proxy.url());
    let engine = bank(&site).await.launch().await.unwrap();
    for (round, request) in ["update \"", "fence($1", "commit\0"].into_iter().enumerate() {
        proxy.drop_after_next(request);
        assert!(soon(pays("gate".into()).on(&engine)).await.unwrap());
        assert_eq!((proxy.cuts(), site.count(TOTAL).await), (round + 1, round as i64 + 1));
    }
}

#[tokio::test]
async fn an_error_rolls_the_writes_back_and_is_recorded() {
    let site = Site::new().await;
    let engine = bank(&site).await.launch().await.unwrap();
    site.probe.set("refuse");
    assert!(!soon(pays("gate".into()).id("p").on(&engine)).await.unwrap());
    assert_eq!((site.count(TOTAL).await, site.probe.count("gate")), (0, 1));
    assert_eq!(engine.history("p").await.unwrap().operations[0].error.as_ref().unwrap().message(), "refused");
}

#[tokio::test]
async fn a_run_that_has_changed_hands_cannot_commit_its_writes() {
    let site = Site::new().await;
    let engine = bank(&site).await.poll_interval(std::time::Duration::from_secs(3600)).launch().await.unwrap();
    site.probe.hold("gate");
    pays("gate".into()).id("p").on(&engine).start().await.unwrap();
    site.probe.sees("gate", 1).await;
    let sql = site.sql().await;
    sql.batch_execute("update runs set epoch = epoch + 1, owner = null, status = 'PAUSED'").await.unwrap();
    site.probe.release("gate");
    let cents: i64 = sql.query_one("select cents from accounts where id = 1 for update", &[]).await.unwrap().get(0);
    assert_eq!((cents, site.count("select count(*) from entries").await), (0, 0));
}

#[derive(Debug, Serialize, Deserialize)]
struct Opaque;

#[step(transaction(isolation = "serializable"))]
async fn read_then_write(tx: &Transaction<'_>) -> durable::Result<String> {
    let table = &durable::state::<Table>().0;
    let cents: i64 = tx.query_one(&format!("select cents from {table} where id = 1"), &[]).await?.get(0);
    probe().pass("read").await;
    tx.execute(&format!("update {table} set cents = $1 where id = 1"), &[&(cents + 1)]).await?;
    Ok(tx.query_one("show transaction_isolation", &[]).await?.get(0))
}

#[step(transaction)]
async fn cross(tx: &Transaction<'_>, first: i32) -> Result<String, Opaque> {
    add(tx, first).await.map_err(|_| Opaque)?;
    probe().pass("locked one").await;
    add(tx, 3 - first).await.map_err(|_| Opaque)?;
    Ok(String::new())
}

#[workflow]
async fn contends(first: Option<i32>) -> durable::Result<String> {
    match first {
        Some(first) => cross(first).await.map_err(|Opaque| durable::Error::msg("gave up")),
        None => read_then_write().await,
    }
}

#[tokio::test]
async fn serialization_failures_and_deadlocks_are_retried_without_using_an_attempt() {
    let site = Site::new().await;
    let engine = bank(&site).await.launch().await.unwrap();
    for (gate, calls, total) in [("read", vec![None; 5], 5), ("locked one", vec![Some(1), Some(2)], 9)] {
        site.probe.hold(gate);
        let handles = try_join_all(calls.iter().map(|&first| contends(first).on(&engine).start())).await.unwrap();
        site.probe.sees(gate, calls.len()).await;
        site.probe.release(gate);
        let levels = soon(try_join_all(handles.iter().map(|handle| handle.result()))).await.unwrap();
        assert_eq!(levels[0], if gate == "read" { "serializable" } else { "" });
        assert!(site.probe.count(gate) > calls.len());
        assert_eq!(site.count(TOTAL).await, total);
    }
}

#[tokio::test]
async fn slow_transactional_steps_starve_neither_heartbeats_nor_other_runs() {
    let site = Site::new().await;
    let engine = bank(&site).await.pool_size(3).launch().await.unwrap();
    site.probe.hold("slow");
    let slow = try_join_all((0..10).map(|_| pays("slow".into()).on(&engine).start())).await.unwrap();
    site.probe.sees("slow", 1).await;
    assert_eq!(soon(job("quick".into()).queue("q").on(&engine)).await.unwrap(), "quick");
    let heartbeat =
        async || site.count("select (extract(epoch from heartbeat_at) * 1000)::bigint from executors").await;
    let before = heartbeat().await;
    support::until("the heartbeat moves", async || heartbeat().await > before).await;
    site.probe.release("slow");
    soon(try_join_all(slow.iter().map(|handle| handle.result()))).await.unwrap();
    assert_eq!(site.count(TOTAL).await, 10);
}

#[workflow]
async fn listens() -> durable::Result<Option<String>> {
    Ok(durable::recv("word", None).await)
}

#[tokio::test]
async fn a_start_or_a_send_in_the_callers_transaction_happens_only_if_it_commits() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let mut sql = site.sql().await;
    let listener = listens().id("listener").on(&engine).start().await.unwrap();
    reaches(&engine, "listener", Status::Suspended).await;
    for word in ["rolled back", "committed"] {
        let transaction = sql.transaction().await.unwrap();
        job(word.into()).id(word).on(&engine).start_in(&transaction).await.unwrap();
        engine.send_in(&transaction, "listener", "word", word).await.unwrap();
        if word == "committed" {
            transaction.commit().await.unwrap();
        }
    }
    assert_eq!(soon(listener.result()).await.unwrap().as_deref(), Some("committed"));
    reaches(&engine, "committed", Status::Success).await;
    assert_eq!(engine.status("rolled back").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn sqlx_starts_and_sends_through_the_sql_functions() -> Result<(), sqlx::Error> {
    use sqlx::Connection;

    let mut site = Site::at("");
    let cluster = Cluster::start().await;
    (site.url, site.schema) = (cluster.url().into(), "durable".into());
    let engine = site.engine().await;
    let mut db = sqlx::PgConnection::connect(cluster.url()).await?;
    for word in ["rolled back", "committed"] {
        let mut tx = db.begin().await?;
        let start = sqlx::query("select durable.start_workflow('listens', $1, id => $2)");
        start.bind(serde_json::json!({})).bind("listener").execute(&mut *tx).await?;
        let send = sqlx::query("select durable.send_message($1, 'word', $2)");
        send.bind("listener").bind(serde_json::json!(word)).execute(&mut *tx).await?;
        if word == "committed" { tx.commit().await? } else { tx.rollback().await? }
    }
    assert_eq!(soon(engine.handle::<String>("listener").result()).await.unwrap(), "committed");

    let refusals = [
        ("select durable.start_workflow('job', id => '')", "the workflow id is empty"),
        ("select durable.start_workflow('job', id => 'listener')", "belongs to a run of \"listens\""),
        ("select durable.start_workflow('job', '[1]')", "must be a JSON object"),
        ("select durable.send_message('', 'word', '1')", "the workflow id is empty"),
        ("select durable.send_message('nobody', 'word', '1')", "there is no workflow with id \"nobody\""),
    ];
    for (statement, cause) in refusals {
        let error = sqlx::query(statement).execute(&mut db).await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    Ok(())
}

#[step(transaction)]
async fn look(tx: &Transaction<'_>) -> durable::Result<()> {
    Ok(tx.batch_execute("select pg_sleep(0.02)").await?)
}

#[workflow]
async fn neglects_its_stream() -> durable::Result<()> {
    use futures_util::StreamExt;

    let mut stream = futures_util::stream::iter(0..12).map(|_| look()).buffer_unordered(12);
    stream.next().await.transpose()?;
    look().await
}

#[tokio::test]
async fn transactions_that_a_workflow_leaves_unpolled_do_not_keep_its_next_one_waiting_for_ever() {
    let engine = Site::new().await.builder().pool_size(4).launch().await.unwrap();
    soon(neglects_its_stream().on(&engine)).await.unwrap();
}
