//! Open transactions: the application's, and those of steps.

use std::time::Duration;

use durable::{Queue, Status, Transaction, WarningKind, step, workflow};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use support::{Logs, Site, act, probe, reaches, soon, until};

use crate::{HOUR, doing, listener, strangers_go_on};

#[workflow]
async fn patient_parent() -> durable::Result<Option<String>> {
    doing("child").await?;
    durable::sleep(Duration::from_millis(300)).await;
    act("after").await?;
    Ok(durable::recv("word", None).await)
}

#[tokio::test]
async fn an_uncommitted_send_holds_up_neither_its_receiver_nor_other_senders() {
    let site = Site::new().await;
    let (engine, mut sql) = (site.engine().await, site.sql().await);
    site.probe.hold("child");
    let parent = patient_parent().id("parent").on(&engine).start().await.unwrap();
    let heard = listener(11).id("listener").on(&engine).start().await.unwrap();
    reaches(&engine, "listener", Status::Suspended).await;
    let open = sql.transaction().await.unwrap();
    for id in ["parent", "listener"] {
        engine.send_in(&open, id, "word", "last").await.unwrap();
    }

    site.probe.release("child");
    soon(join_all((0..10).map(|_| engine.send("listener", "word", "early"))))
        .await
        .into_iter()
        .for_each(Result::unwrap);
    site.probe.sees("after", 1).await;
    strangers_go_on(&engine).await;
    open.commit().await.unwrap();
    assert_eq!(soon(parent.result()).await.unwrap().unwrap(), "last");
    assert_eq!(soon(heard.result()).await.unwrap(), [["early"; 10].as_slice(), &["last"]].concat());
    assert_eq!(site.count("select count(*) from outbox").await, 0);
}

#[tokio::test]
async fn a_send_from_an_old_snapshot_wakes_the_run_or_fails() {
    let site = Site::new().await;
    let (engine, sql) = (site.engine().await, site.sql().await);
    site.probe.hold("after");
    let run = patient_parent().id("r").on(&engine).start().await.unwrap();
    site.probe.sees("after", 1).await;
    let send = r#"begin isolation level repeatable read; select send_message('r', 'word', '"late"')"#;
    sql.batch_execute(send).await.unwrap();
    site.probe.release("after");
    reaches(&engine, "r", Status::Suspended).await;
    assert_eq!(sql.batch_execute("commit").await.unwrap_err().code().unwrap().code(), "40001");
    sql.batch_execute(&format!("{send}; commit")).await.unwrap();
    assert_eq!(soon(run.result()).await.unwrap().unwrap(), "late");
}

async fn backends(site: &Site) -> i64 {
    site.count(&format!("select count(*) from pg_stat_activity where application_name = '{}'", site.schema)).await
}

/// An engine whose connections [`backends`] counts.
async fn counted(site: &Site) -> durable::Durable {
    let separator = if site.url.contains('?') { '&' } else { '?' };
    let url = format!("{}{separator}application_name={}", site.url, site.schema);
    site.builder().database_url(url).pool_size(4).launch().await.unwrap()
}

#[tokio::test]
async fn calls_that_wait_for_an_uncommitted_start_or_a_locked_run_are_the_only_ones_to_wait() {
    let site = Site::new().await;
    let (engine, mut sql) = (counted(&site).await, site.sql().await);
    let heard = listener(30).id("locked").on(&engine).start().await.unwrap();
    reaches(&engine, "locked", Status::Suspended).await;
    let open = sql.transaction().await.unwrap();
    open.batch_execute("select from runs for update").await.unwrap();
    let ids: Vec<String> = (0..30).map(|n| format!("held {}", n / 3)).collect();
    for id in &ids {
        doing("held").id(id).on(&engine).start_in(&open).await.unwrap();
    }

    let starts = join_all(ids.iter().map(|id| doing("held").id(id).on(&engine)));
    let (sends, resume) = (join_all((0..30).map(|_| engine.send("locked", "word", "x"))), engine.resume("locked"));
    let mut waiting = Box::pin(async { tokio::join!(starts, sends, resume) });
    for _ in 0..5 {
        tokio::select! {
            _ = &mut waiting => panic!("the calls have not waited"),
            () = strangers_go_on(&engine) => assert!(backends(&site).await <= 4 + 7),
        }
    }
    open.commit().await.unwrap();
    let (starts, sends, _) = soon(waiting).await;
    assert!(starts.iter().all(Result::is_ok) && sends.iter().all(Result::is_ok));
    assert_eq!((soon(heard.result()).await.unwrap().len(), site.probe.count("held")), (30, 10));
}

#[tokio::test]
async fn a_call_that_is_given_up_is_cancelled_and_has_no_effect() {
    let site = Site::new().await;
    let (engine, sql) = (site.engine().await, site.sql().await);
    listener(1).id("r").on(&engine).start().await.unwrap();
    reaches(&engine, "r", Status::Suspended).await;
    let slow = "create function dawdle() returns trigger language plpgsql as $$ begin perform pg_sleep(3600); end $$;
                create trigger dawdle before insert on inbox execute function dawdle()";
    sql.batch_execute(slow).await.unwrap();
    let sending = async || site.count("select count(*) from pg_locks where relation = 'inbox'::regclass").await > 0;
    tokio::select! {
        _ = engine.send("r", "word", "x") => panic!("it has not waited"),
        () = until("it is under way", sending) => {}
    }
    until("it is cancelled", async || !sending().await).await;
    assert_eq!(site.count("select count(*) from inbox").await, 0);
}

#[tokio::test]
async fn a_locked_run_at_the_head_of_a_queue_is_passed_over() {
    let site = Site::new().await;
    let (client, sql) = (site.client().await, site.sql().await);
    let first = doing("first").id("first").queue("single").on(&client).start().await.unwrap();
    sql.batch_execute("begin; select from runs for update").await.unwrap();
    let engine = site.builder().queue(Queue::new("single").concurrency(1)).launch().await.unwrap();
    soon(doing("second").queue("single").on(&engine)).await.unwrap();
    sql.batch_execute("commit").await.unwrap();
    soon(first.result()).await.unwrap();
}

#[step(transaction)]
async fn run_sql(tx: &Transaction<'_>, sql: &str) -> durable::Result<()> {
    Ok(tx.batch_execute(sql).await?)
}

#[step(transaction, timeout = "300ms")]
async fn run_sql_briefly(tx: &Transaction<'_>, sql: &str) -> durable::Result<()> {
    Ok(tx.batch_execute(sql).await?)
}

#[workflow]
async fn runs_sql(sql: String, briefly: bool) -> durable::Result<()> {
    if briefly { run_sql_briefly(&sql).await } else { run_sql(&sql).await }
}

/// Makes a table with the rows 0 to 99, and returns a statement that adds one to the row that follows it.
async fn counters(site: &Site) -> String {
    let create = "create table counters as select id, 0::bigint as n from generate_series(0, 99) id";
    site.sql().await.batch_execute(create).await.unwrap();
    format!("update {}.counters set n = n + 1 where id = ", site.schema)
}

#[tokio::test]
async fn a_step_that_times_out_in_a_statement_lets_go_of_its_locks() {
    let site = Site::new().await;
    let (engine, add) = (site.engine().await, counters(&site).await);
    let error = soon(runs_sql(format!("{add} 0; select pg_sleep(3600)"), true).on(&engine)).await.unwrap_err();
    assert!(error.to_string().contains("timed out"), "{error}");
    soon(runs_sql(format!("{add} 0"), false).on(&engine)).await.unwrap();
    assert_eq!(site.count("select sum(n)::bigint from counters").await, 1);
}

#[workflow]
async fn streams(statements: Vec<String>, between: String) -> durable::Result<()> {
    let mut items = stream::iter(statements).map(|sql| async move { run_sql(&sql).await }).buffer_unordered(12);
    while let Some(done) = items.next().await {
        done?;
        act("between").await?;
        run_sql(&between).await?;
    }
    Ok(())
}

#[tokio::test]
async fn steps_that_their_workflows_leave_unpolled_give_the_pool_back_to_strangers() {
    let site = Site::new().await;
    let (engine, add) = (counted(&site).await, counters(&site).await);
    site.probe.hold("between");
    let mut runs = Vec::new();
    for run in 0..4 {
        let statement =
            |item: usize| format!("{add} {}; select pg_sleep({})", run * 12 + item, 0.1 * item.min(1) as f64);
        runs.push(streams((0..12).map(statement).collect(), "select".into()).on(&engine).start().await.unwrap());
    }
    site.probe.sees("between", 4).await;
    for _ in 0..10 {
        soon(runs_sql(format!("{add} 99"), false).on(&engine)).await.unwrap();
    }
    site.probe.release("between");
    soon(join_all(runs.iter().map(|run| run.result()))).await.into_iter().for_each(Result::unwrap);
    assert_eq!(site.count("select count(*) from counters where n = 1").await, 48);
}

#[tokio::test]
async fn a_deadlock_with_an_unpolled_step_ends_and_its_cause_is_named() {
    let (logs, site) = (Logs::collect(), Site::new().await);
    let (engine, add) = (site.engine().await, counters(&site).await);
    let statements = vec![format!("{add} 0; select pg_sleep(0.1)"); 4];
    soon(streams(statements, format!("{add} 0")).id("r").on(&engine)).await.unwrap();
    assert_eq!(site.count("select sum(n)::bigint from counters").await, 8);
    let warnings = engine.history("r").await.unwrap().warnings;
    assert_eq!(warnings.iter().map(|warning| warning.kind).collect::<Vec<_>>(), [WarningKind::TransactionNotPolled]);
    assert_eq!(logs.count("\"run_sql\" was rolled back"), 1);
}

#[step(transaction(isolation = "serializable"))]
async fn strictly(tx: &Transaction<'_>) -> durable::Result<()> {
    tx.batch_execute("select 1").await?;
    probe().pass("strictly").await;
    Ok(())
}

#[workflow]
async fn strict_parent() -> durable::Result<()> {
    let child = doing("child").id("child").start().await?;
    strictly().await?;
    durable::recv::<()>("word", HOUR).await;
    Ok(child.result().await.map(drop)?)
}

#[tokio::test]
async fn mail_and_the_end_of_a_child_do_not_conflict_with_a_serializable_step() {
    let site = Site::new().await;
    let engine = site.engine().await;
    site.probe.hold("child");
    site.probe.hold("strictly");
    let run = strict_parent().id("r").on(&engine).start().await.unwrap();
    site.probe.sees("strictly", 1).await;
    engine.send("r", "word", &()).await.unwrap();
    site.probe.release("child");
    reaches(&engine, "child", Status::Success).await;
    site.probe.release("strictly");
    soon(run.result()).await.unwrap();
    assert_eq!(site.probe.count("strictly"), 1);
}
