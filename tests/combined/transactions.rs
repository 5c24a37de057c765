//! sqlx steps in the shapes that a service gives them.

use std::time::Duration;

use durable::testing::TestEngine;
use durable::{Durable, Status, step, workflow};
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use sqlx::{Connection, PgConnection, PgPool, Postgres};
use support::{Doomed, Site, act, probe, reaches, soon};

use crate::shop::{ShopError, asked_for, keys, orders, pool, settles, shop};

async fn insert(db: impl sqlx::PgExecutor<'_>, id: i32) -> sqlx::Result<()> {
    sqlx::query("insert into orders values ($1)").bind(id).execute(db).await.map(drop)
}

#[step(transaction)]
async fn add(tx: &mut PgConnection, id: i32) -> Result<(), ShopError> {
    probe().hit(format!("add {id}"));
    Ok(insert(tx, id).await?)
}

#[step(transaction)]
async fn remove(tx: &mut PgConnection, id: i32) -> Result<(), ShopError> {
    sqlx::query("delete from orders where id = $1").bind(id).execute(tx).await?;
    probe().pass(&format!("remove {id}")).await;
    Ok(())
}

struct Repository<T>(T);

impl<T: Copy + Into<i32> + Sync> Repository<T> {
    #[step(transaction, max_attempts = 2, retry_after = asked_for)]
    #[tracing::instrument(skip_all, err)]
    async fn import<I>(&self, tx: &mut sqlx::Transaction<'_, Postgres>, ids: I) -> Result<u32, ShopError>
    where
        I: IntoIterator<Item = i32, IntoIter: Send> + Clone + Send,
    {
        let mut added = 0;
        for id in ids {
            let mut savepoint = tx.begin().await?;
            if insert(&mut *savepoint, id + self.0.into()).await.is_ok() {
                savepoint.commit().await?;
                added += 1;
            }
        }
        if durable::context().attempt() == 1 { Err(ShopError::Busy(Duration::from_millis(300))) } else { Ok(added) }
    }
}

#[workflow]
async fn imports() -> Result<u32, ShopError> {
    Repository(10u8).import([1, 2, 1, 3, 3]).await
}

#[tokio::test]
async fn a_generic_method_passes_over_duplicates_with_savepoints_and_waits_as_its_error_asks() {
    let site = Site::new().await;
    let engine = shop(&site).await.launch().await.unwrap();
    assert_eq!(soon(imports().on(&engine)).await.unwrap(), 3);
    assert_eq!(orders(&site).await, [11, 12, 13]);
}

#[step(transaction)]
async fn carelessly(tx: &mut PgConnection, how: &str) -> Result<(), ShopError> {
    probe().hit(how);
    insert(&mut *tx, 1).await?;
    match how {
        "swallows" => drop(insert(tx, 1).await),
        "maps" => insert(tx, 1).await.map_err(|_| ShopError::Declined)?,
        "defers" => sqlx::query("insert into orders values (2, 7), (3, 7)").execute(tx).await.map(drop)?,
        "savepoint" => insert(&mut *tx.begin().await?, 1).await?,
        "no row" => drop(sqlx::query("select from orders where false").fetch_one(tx).await?),
        _ => drop(sqlx::query("select generate_series(1, 20000)").fetch(tx).next().await),
    }
    Ok(())
}

#[workflow]
async fn is_careless(how: String) -> durable::Result<String> {
    Ok(format!("{:?}", carelessly(&how).await))
}

#[tokio::test]
async fn careless_bodies_leave_no_row_and_a_clean_connection() {
    let site = Site::new().await;
    let engine = site.builder().sqlx(pool(&site, 1).await).launch().await.unwrap();
    let ways = [
        ("swallows", "aborted"),
        ("maps", "Declined"),
        ("defers", "orders_code_key"),
        ("savepoint", "orders_pkey"),
        ("no row", "no rows"),
    ];
    for (how, error) in ways {
        let seen = soon(is_careless(how.into()).on(&engine)).await.unwrap();
        assert!(seen.contains(error) && orders(&site).await.is_empty(), "{how}: {seen}");
    }
    assert_eq!(soon(is_careless("stops reading".into()).on(&engine)).await.unwrap(), "Ok(())");
    assert_eq!(orders(&site).await, [1]);
}

#[workflow]
async fn ships(id: i32) -> durable::Result<Option<i32>> {
    act("ship").await?;
    Ok(durable::recv::<i32>("parcel", None).await.map(|parcel| parcel + id))
}

#[step(transaction(isolation = "serializable"))]
async fn hand_over(tx: &mut PgConnection, id: i32) -> Result<String, ShopError> {
    insert(&mut *tx, id).await?;
    let run = ships(id).start_in(&mut *tx).await?;
    let (context, run) = (durable::context(), run.id().to_owned());
    context.engine()?.send_in(&mut *tx, &run, "parcel", &100).await?;
    context.engine()?.send_in(&mut *tx, context.workflow_id(), "note", &id).await?;
    probe().pass("inside").await;
    Ok(run)
}

#[workflow]
async fn hands_over() -> Result<(String, Vec<Option<i32>>), ShopError> {
    let run = hand_over(1).await?;
    let short = Duration::from_millis(20);
    Ok((run, vec![durable::recv("note", short).await, durable::recv("note", short).await]))
}

#[tokio::test]
async fn a_step_starts_and_sends_in_its_own_transaction_once_through_a_crash() {
    let site = Site::new().await;
    let doomed = Doomed::launch(shop(&site).await.encryption(keys("a"))).await;
    site.probe.hold("inside");
    hands_over().id("r").on(&doomed).start().await.unwrap();
    site.probe.sees("inside", 1).await;
    doomed.crash().await;
    site.probe.release("inside");
    let engine = shop(&site).await.encryption(keys("a")).launch().await.unwrap();
    let (run, notes) = soon(engine.handle::<(String, Vec<Option<i32>>)>("r").result()).await.unwrap();
    assert_eq!(notes, [Some(1), None]);
    assert_eq!(soon(engine.handle::<i32>(run).result()).await.unwrap(), 101);
    assert_eq!((site.probe.count("ship"), orders(&site).await), (1, vec![1]));
}

#[workflow]
async fn reserves() -> Result<(), ShopError> {
    for id in [1, 2, 3] {
        add(id).await?;
        durable::compensate(async move { remove(id).await });
    }
    Ok(())
}

#[tokio::test]
async fn compensations_on_sqlx_finish_after_a_crash_inside_one() {
    let site = Site::new().await;
    let doomed = Doomed::launch(shop(&site).await.encryption(keys("a"))).await;
    site.sql().await.batch_execute("insert into orders values (3)").await.unwrap();
    site.probe.hold("remove 1");
    reserves().id("r").on(&doomed).start().await.unwrap();
    site.probe.sees("remove 1", 1).await;
    doomed.crash().await;
    site.probe.release("remove 1");
    let engine = shop(&site).await.encryption(keys("a")).launch().await.unwrap();
    reaches(&engine, "r", Status::Error).await;
    let failure = engine.summary("r").await.unwrap().failure.unwrap();
    assert!(failure.step.as_deref() == Some("add") && failure.to_string().contains("duplicate key"), "{failure}");
    assert_eq!(site.probe.effects(), ["add 1", "add 2", "add 3", "remove 2", "remove 1", "remove 1"]);
    assert_eq!(orders(&site).await, [3]);
}

#[workflow]
async fn adds_all(ids: Vec<i32>) -> Result<(), ShopError> {
    try_join_all(ids.into_iter().map(add)).await.map(drop)
}

#[tokio::test]
async fn concurrent_steps_cut_short_by_a_duplicate_apply_once_in_a_retry() {
    let site = Site::new().await;
    let engine = shop(&site).await.launch().await.unwrap();
    site.sql().await.batch_execute("insert into orders values (5)").await.unwrap();
    soon(adds_all((0..20).collect()).id("r").on(&engine)).await.unwrap_err();
    site.sql().await.batch_execute("delete from orders where id = 5").await.unwrap();
    engine.retry("r").await.unwrap();
    assert_eq!(settles(&engine, "r").await, Status::Success, "{:?}", engine.summary("r").await);
    assert_eq!(orders(&site).await, Vec::from_iter(0..20));
}

#[workflow]
async fn counts_down(left: i32) -> Result<(), ShopError> {
    add(left).await?;
    durable::sleep(Duration::from_secs(86_400)).await;
    if left == 0 { Ok(()) } else { durable::continue_as_new(counts_down(left - 1)).await }
}

#[tokio::test]
async fn the_test_kit_crashes_rounds_of_encrypted_sqlx_steps() {
    let site = Site::new().await;
    let engine = TestEngine::with(shop(&site).await.encryption(keys("a"))).await;
    let scenario = async || {
        site.sql().await.batch_execute("delete from orders").await.unwrap();
        counts_down(1).await.unwrap();
        orders(&site).await
    };
    assert_eq!(soon(engine.check_crashes_with(scenario)).await.unwrap().outcome, [0, 1]);
}

async fn place(tx: &mut sqlx::Transaction<'_, Postgres>, engine: &Durable, id: i32) -> Result<(), ShopError> {
    insert(&mut **tx, id).await?;
    let name = format!("order-{id}");
    ships(id).id(&name).on(engine).start_in(&mut *tx).await?;
    let mut savepoint = tx.begin().await?;
    engine.send_in(&mut savepoint, &name, "parcel", &-1).await?;
    savepoint.rollback().await?;
    Ok(engine.send_in(tx, &name, "parcel", &100).await?)
}

async fn handler(axum::extract::State((pool, engine)): axum::extract::State<(PgPool, Durable)>) -> String {
    let mut tx = pool.begin().await.unwrap();
    place(&mut tx, &engine, 7).await.unwrap();
    format!("{:?}", tx.commit().await)
}

#[tokio::test]
async fn a_handler_passes_its_transaction_to_a_helper_and_a_savepoint_takes_a_message_back() {
    let site = Site::new().await;
    let (pool, engine) = (pool(&site, 1).await, site.engine().await);
    let app = axum::Router::new().route("/", axum::routing::get(handler)).with_state((pool, engine.clone()));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, app).into_future());
    let get = move || ureq::get(format!("http://{address}/")).call().unwrap().body_mut().read_to_string().unwrap();
    assert_eq!(tokio::task::spawn_blocking(get).await.unwrap(), "Ok(())");
    assert_eq!(soon(engine.handle::<i32>("order-7").result()).await.unwrap(), 107);
}

#[step(transaction)]
async fn explodes(tx: &mut PgConnection) -> Result<(), ShopError> {
    insert(tx, 1).await?;
    panic!("a bug");
}

#[step(transaction)]
async fn blocks(tx: &mut PgConnection) -> Result<(), ShopError> {
    let mut savepoint = tx.begin().await?;
    insert(&mut *savepoint, 1).await?;
    probe().hit("blocks");
    sqlx::query("select pg_sleep(600)").execute(&mut *savepoint).await?;
    Ok(savepoint.commit().await?)
}

#[workflow]
async fn races() -> Result<(), ShopError> {
    tokio::select! {
        done = blocks() => done?,
        _ = durable::recv::<()>("enough", None) => {}
    }
    add(1).await
}

#[workflow]
async fn has_a_bug() -> Result<(), ShopError> {
    explodes().await
}

#[tokio::test]
async fn a_panic_and_a_lost_select_in_a_savepoint_give_the_only_connection_back_clean() {
    let site = Site::new().await;
    let pool = pool(&site, 1).await;
    let engine = site.builder().sqlx(pool.clone()).launch().await.unwrap();
    soon(has_a_bug().on(&engine)).await.unwrap_err();
    let run = races().on(&engine).start().await.unwrap();
    site.probe.sees("blocks", 1).await;
    engine.send(run.id(), "enough", &()).await.unwrap();
    soon(run.result()).await.unwrap();
    insert(&pool, 2).await.unwrap();
    assert_eq!(orders(&site).await, [1, 2]);
}

#[step(transaction(isolation = "serializable"))]
async fn next_number(tx: &mut PgConnection) -> Result<i32, Wrapped> {
    let fail = |error| Wrapped::Shop(Box::new(ShopError::Db(error)));
    let id = sqlx::query_scalar("select count(*)::int from orders").fetch_one(&mut *tx).await.map_err(fail)?;
    probe().hit("next");
    insert(tx, id).await.map_err(fail)?;
    Ok(id)
}

#[derive(Debug, thiserror::Error, durable::StoredError)]
enum Wrapped {
    #[error(transparent)]
    Shop(Box<ShopError>),
    #[error(transparent)]
    #[durable(other)]
    Other(Box<dyn std::error::Error + Send + Sync>),
}

#[workflow]
async fn numbers() -> Result<i32, Wrapped> {
    next_number().await
}

#[tokio::test]
async fn serialization_failures_are_found_in_a_boxed_inner_enum() {
    let site = Site::new().await;
    let engine = shop(&site).await.launch().await.unwrap();
    soon(try_join_all((0..12).map(|_| numbers().on(&engine).into_future()))).await.unwrap();
    assert_eq!(orders(&site).await, Vec::from_iter(0..12));
}
