//! What else goes on in a real server: replication, other applications' locks, and spells without writes.

use std::time::Duration;

use durable::{Queue, Transaction, step, workflow};
use support::cluster::Cluster;
use support::{Site, probe, soon, until};

#[workflow]
async fn nothing() -> durable::Result<()> {
    Ok(())
}

#[tokio::test]
async fn a_rate_limit_works_under_a_publication_of_all_tables() {
    let cluster = Cluster::options().setting("wal_level", "logical").start().await;
    let site = Site::at(cluster.url());
    site.sql().await.batch_execute("create publication everything for all tables").await.unwrap();
    let queue = Queue::new("q").rate_limit(1, Duration::from_millis(50));
    let engine = site.builder().queue(queue).launch().await.unwrap();
    let unpublishable = "
        select count(*) from pg_class c where relnamespace = current_schema()::regnamespace and relkind = 'r'
        and relreplident = 'd' and not exists (select from pg_index where indrelid = c.oid and indisprimary)";
    assert_eq!(site.count(unpublishable).await, 0);
    for _ in 0..3 {
        soon(nothing().queue("q").on(&engine)).await.unwrap();
    }
}

#[tokio::test]
async fn an_applications_advisory_lock_is_not_taken_for_a_dead_executors() {
    let site = Site::new().await;
    let _engine = site.engine().await;
    let application = site.sql().await;
    let lock = "begin; select pg_advisory_xact_lock('entries'::regclass::oid::integer, 42),
                              pg_advisory_xact_lock_shared('entries'::regclass::oid::integer, 43)";
    application.batch_execute(lock).await.unwrap();
    // Whoever has declared an executor dead has looked for what it left open.
    for _ in 0..2 {
        site.doomed().await.crash().await;
        until("it is declared dead", async || site.count("select count(*) from executors").await == 1).await;
    }
    application.batch_execute("commit").await.unwrap();
}

#[derive(Debug, serde::Serialize, serde::Deserialize, thiserror::Error)]
#[error("it was not booked")]
struct NotBooked;

#[step(transaction)]
async fn book(tx: &Transaction<'_>, table: &str) -> durable::Result<()> {
    probe().pass("book").await;
    Ok(tx.batch_execute(&format!("insert into {table} values (1)")).await?)
}

#[step(transaction)]
async fn book_quietly(tx: &Transaction<'_>, table: &str) -> Result<(), NotBooked> {
    probe().pass("book").await;
    tx.batch_execute(&format!("insert into {table} values (1)")).await.map_err(|_| NotBooked)
}

#[workflow]
async fn booking(table: String, quietly: bool) -> durable::Result<()> {
    if quietly { Ok(book_quietly(&table).await?) } else { book(&table).await }
}

/// Books once, though the step is tried many times between `spell` and `mended`.
async fn is_only_delayed(spell: &str, mended: &str, quietly: bool) {
    let site = Site::new().await;
    let (engine, sql) = (site.engine().await, site.sql().await);
    let tables = "create table bookings (n integer);
                  create function refuse() returns trigger language plpgsql
                  as $$ begin raise 'no writes now' using errcode = tg_argv[0]; end $$";
    sql.batch_execute(&format!("{tables}; {spell}")).await.unwrap();
    let run = booking(format!("{}.bookings", site.schema), quietly).id("r").on(&engine).start().await.unwrap();
    until("it has been tried often", async || {
        assert_eq!(engine.summary("r").await.unwrap().failure.map(|failure| failure.to_string()), None);
        site.probe.count("book") > 12
    })
    .await;
    sql.batch_execute(mended).await.unwrap();
    soon(run.result()).await.unwrap();
    assert_eq!(site.count("select count(*) from bookings").await, 1);
}

#[tokio::test]
async fn a_refusal_to_write_only_delays_a_transactional_step() {
    for code in ["read_only_sql_transaction", "disk_full"] {
        let spell = format!("create trigger spell before insert on bookings execute function refuse('{code}')");
        is_only_delayed(&spell, "drop trigger spell on bookings", false).await;
    }
}

#[tokio::test]
async fn a_disk_that_is_full_at_the_checkpoint_only_delays_a_transactional_step() {
    let spell = "create trigger spell before insert on entries for each row when (new.name like 'book%')
                 execute function refuse('disk_full')";
    is_only_delayed(spell, "drop trigger spell on entries", true).await;
}
