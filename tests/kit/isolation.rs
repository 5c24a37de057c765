use durable::testing::TestEngine;
use durable::{ErrorKind, Filter, Origin, RunError, Transaction, step, workflow};
use support::cluster::connect;
use support::{act, probe, soon};

use crate::engine;

#[step]
async fn price() -> durable::Result<u32> {
    probe().hit("price");
    Ok(1)
}

#[workflow]
async fn quote() -> durable::Result<u32> {
    price().await
}

#[workflow]
async fn two_quotes() -> durable::Result<u32> {
    Ok(price().await? + quote().await?)
}

#[workflow]
async fn echo(text: String) -> durable::Result<String> {
    Ok(text)
}

#[tokio::test]
async fn one_line_gives_an_engine_that_calls_find() {
    let engine = TestEngine::new().await;
    assert_eq!(soon(echo("hello".into()).id("a")).await.unwrap(), "hello");
    assert_eq!(engine.list(Filter::new()).await.unwrap().runs.len(), 1);
}

#[test]
fn tests_that_run_at_once_share_neither_ids_nor_clocks() {
    let both_launched = tokio::sync::Barrier::new(2);
    let test = |name: &'static str, hours: u32| {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        runtime.block_on(async {
            let (engine, _) = engine().await;
            let began = engine.now();
            engine.advance(crate::HOUR * hours).await;
            soon(both_launched.wait()).await;
            let from_a_task = tokio::spawn(async move { echo(name.into()).id("same").await });
            assert_eq!(soon(from_a_task).await.unwrap().unwrap(), name);
            let created = engine.summary("same").await.unwrap().created_at;
            assert_eq!((created.duration_since(began).unwrap().as_secs() + 60) / 3600, u64::from(hours));
            soon(both_launched.wait()).await;
        });
    };
    std::thread::scope(|scope| {
        scope.spawn(|| test("one", 0));
        test("two", 5);
    });
}

#[tokio::test]
async fn a_test_without_an_engine_cannot_reach_that_of_another() {
    let _engine = engine().await;
    let elsewhere = || tokio::runtime::Runtime::new().unwrap().block_on(async { echo("x".into()).await });
    let error = tokio::task::spawn_blocking(move || std::thread::spawn(elsewhere).join()).await.unwrap().unwrap();
    assert!(matches!(error, Err(RunError::Engine(error)) if error.kind() == ErrorKind::Configuration));
}

#[step(transaction)]
async fn hold_a_lock(transaction: &Transaction<'_>, schema: &str) -> durable::Result<()> {
    transaction.batch_execute(&format!("create table {schema}.own (); lock {schema}.queues in share mode")).await?;
    act("locked").await.map(drop)
}

#[workflow]
async fn locker(schema: String) -> durable::Result<()> {
    hold_a_lock(&schema).await
}

#[tokio::test]
async fn dropping_the_engine_drops_its_schema_even_in_the_middle_of_a_transaction() {
    let (engine, probe) = engine().await;
    let (schema, sql) = (engine.schema().to_owned(), connect(engine.database_url().unwrap()).await);
    let schemas = async || sql.query("select from pg_namespace where nspname = $1", &[&schema]).await.unwrap().len();
    probe.hold("locked");
    locker(schema.clone()).start().await.unwrap();
    probe.sees("locked", 1).await;
    assert_eq!(schemas().await, 1);
    drop(engine);
    assert_eq!(schemas().await, 0);
}

#[tokio::test]
async fn an_engines_pin_reaches_children_and_a_calls_own_wins() {
    let (engine, probe) = engine().await;
    engine.pin("price", &10);
    assert_eq!(soon(two_quotes().id("all")).await.unwrap(), 20);
    assert_eq!(soon(two_quotes().pin("price", &5)).await.unwrap(), 15);
    assert_eq!(probe.count("price"), 0);
    assert_eq!(engine.history("all").await.unwrap().operations[0].origin, Origin::Pinned);
}

#[tokio::test]
#[should_panic(expected = "no step matches \"prize\"")]
async fn a_pin_of_a_step_that_does_not_exist_fails_the_test() {
    engine().await.0.pin("prize", &10);
}
