use futures_util::future::join_all;
use support::Site;

#[durable::workflow]
async fn answer() -> durable::Result<u32> {
    Ok(42)
}

#[tokio::test]
async fn engines_that_race_to_migrate_all_launch() {
    let site = Site::new().await;
    for engine in join_all((0..6).map(|_| site.builder().launch())).await {
        assert_eq!(answer().on(&engine.unwrap()).await.unwrap(), 42);
    }
    assert_eq!(site.count("select count(*) from migrations").await, 1);
}

#[tokio::test]
async fn with_migrations_off_the_printed_sql_sets_the_schema_up() {
    let mut site = Site::new().await;
    site.schema += " Mixed-Case.é";
    let error = site.builder().migrate(false).launch().await.unwrap_err().to_string();
    assert!(error.contains("migrations are switched off"), "{error}");
    site.sql().await.batch_execute(&site.builder().migration_sql().unwrap()).await.unwrap();
    assert_eq!(answer().on(&site.builder().migrate(false).launch().await.unwrap()).await.unwrap(), 42);
}

#[tokio::test]
async fn a_newer_schema_is_refused() {
    let site = Site::new().await;
    site.client().await;
    site.sql().await.batch_execute("insert into migrations values (99)").await.unwrap();
    let error = site.builder().launch().await.unwrap_err().to_string();
    assert!(error.contains("version 99") && error.contains("upgrade durable-pg"), "{error}");
}

#[tokio::test]
async fn an_illegal_transition_is_noticed_and_an_impossible_state_refused() {
    let site = Site::new().await;
    answer().id("r").on(&site.engine().await).await.unwrap();
    site.watch_transitions().await;
    let sql = site.sql().await;
    for (change, constraint) in [("owner = 1", "owned_while_pending"), ("finished_at = null", "finished_when_ended")] {
        let refused = sql.batch_execute(&format!("update runs set {change}")).await.unwrap_err();
        assert_eq!(refused.as_db_error().unwrap().constraint(), Some(constraint));
    }
    sql.batch_execute("update runs set status = 'ERROR'").await.unwrap();
    assert_eq!(site.illegal_transitions().await, ["r from SUCCESS to ERROR"]);
}
