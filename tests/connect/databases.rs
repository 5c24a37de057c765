//! The engine works behind a pooler, with few rights, and whatever the database's defaults.

use deadpool_postgres::{Manager, Pool};
use support::Site;
use support::bouncer::Bouncer;
use support::cluster::{Cluster, PASSWORD, connect};
use tokio_postgres::NoTls;

use crate::assert_refused;
use crate::workload::{everything_works, everything_works_with};

/// Shadows every built-in function, operator and type that it can with one that fails.
const TRAPS: &str = r#"
CREATE SCHEMA trap;
DO $traps$
DECLARE
    it record;
    body text := $$LANGUAGE plpgsql AS 'BEGIN RAISE ''the search_path was followed''; END'$$;
BEGIN
    FOR it IN SELECT oid, proname, pg_get_function_arguments(oid) AS arguments FROM pg_proc
              WHERE pronamespace = 'pg_catalog'::regnamespace LOOP
        BEGIN
            EXECUTE format('CREATE FUNCTION trap.%I(%s) RETURNS %s %s',
                           it.proname, it.arguments, coalesce(pg_get_function_result(it.oid), 'void'), body);
        EXCEPTION WHEN feature_not_supported OR invalid_function_definition OR syntax_error THEN
        END;
    END LOOP;
    FOR it IN SELECT oprname, oprleft::regtype AS l, oprright::regtype AS r, proname
              FROM pg_operator JOIN pg_proc ON pg_proc.oid = oprcode WHERE oprkind = 'b' LOOP
        BEGIN
            EXECUTE format('CREATE OPERATOR trap.%s (LEFTARG = %s, RIGHTARG = %s, FUNCTION = trap.%I)',
                           it.oprname, it.l, it.r, it.proname);
        EXCEPTION WHEN undefined_function THEN
        END;
    END LOOP;
    FOR it IN SELECT typname FROM pg_type WHERE typnamespace = 'pg_catalog'::regnamespace AND typname !~ '^_' LOOP
        EXECUTE format('CREATE TABLE trap.%I ()', it.typname);
    END LOOP;
END $traps$;
ALTER DATABASE postgres SET search_path = trap, pg_catalog;
"#;

async fn prepared(sql: &str) -> Cluster {
    let cluster = Cluster::start().await;
    connect(cluster.url()).await.batch_execute(sql).await.unwrap();
    cluster
}

/// A cluster with an ordinary role `app`, and its URL.
async fn with_role(grants: &str) -> (Cluster, String) {
    let cluster = prepared(&format!("CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'; {grants}")).await;
    let url = cluster.url().replace("//postgres:", "//app:");
    (cluster, url)
}

fn pool(url: &str) -> Pool {
    Pool::builder(Manager::new(url.parse().unwrap(), NoTls)).max_size(4).build().unwrap()
}

/// The engine retries through most errors, so a run that finishes does not show that there were none.
fn assert_no_errors(cluster: &Cluster) {
    let log = std::fs::read_to_string(cluster.file("server.log")).unwrap();
    assert!(!log.contains("ERROR:"), "{log}");
}

/// Nothing of the engine's may stay on a backend that the pooler lends to others.
async fn assert_backends_untouched(url: &str) {
    const LEFTOVERS: &str = "SELECT name FROM pg_prepared_statements UNION ALL SELECT pg_listening_channels()
        UNION ALL SELECT name FROM pg_settings WHERE source = 'session' AND name <> 'application_name'
        UNION ALL SELECT 'a lock' FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()";
    let client = connect(url).await;
    for _ in 0..16 {
        let rows = client.query_typed(LEFTOVERS, &[]).await.unwrap();
        assert_eq!(rows.iter().map(|row| row.get(0)).collect::<Vec<String>>(), [""; 0]);
    }
}

#[tokio::test]
#[cfg_attr(not(feature = "pgbouncer"), ignore = "needs PgBouncer; run it with --features pgbouncer")]
async fn it_works_through_a_pooler_that_the_url_declares() {
    let cluster = Cluster::start().await;
    let bouncer = Bouncer::start(&cluster).await;
    let url = format!("{}?pgbouncer=true", bouncer.url());
    everything_works_with(&Site::at(bouncer.url()), |builder| builder.database_url(&url)).await;
    assert_backends_untouched(bouncer.url()).await;
    assert_no_errors(&cluster);
}

#[tokio::test]
#[cfg_attr(not(feature = "pgbouncer"), ignore = "needs PgBouncer; run it with --features pgbouncer")]
async fn it_works_through_a_pooler_that_it_has_to_detect() {
    let cluster = Cluster::start().await;
    let bouncer = Bouncer::start(&cluster).await;
    everything_works(&Site::at(bouncer.url())).await;
    assert_backends_untouched(bouncer.url()).await;
    assert_no_errors(&cluster);
}

#[tokio::test]
async fn it_works_on_the_applications_pool_and_leaves_its_connections_as_they_were() {
    let cluster = Cluster::start().await;
    let site = Site::at(cluster.url());
    // A pool's connections end with the runtime that made them, so each engine has its own.
    let pools = std::sync::Mutex::new(Vec::new());
    everything_works_with(&site, |builder| {
        let pool = pool(&site.url);
        pools.lock().unwrap().push(pool.clone());
        builder.pool(pool)
    })
    .await;
    let pool = pools.into_inner().unwrap().pop().unwrap();
    for client in futures_util::future::try_join_all((0..4).map(|_| pool.get())).await.unwrap() {
        assert!(client.query("SELECT FROM pg_settings WHERE source = 'session'", &[]).await.unwrap().is_empty());
    }
    assert_no_errors(&cluster);
}

#[tokio::test]
#[cfg_attr(not(feature = "pgbouncer"), ignore = "needs PgBouncer; run it with --features pgbouncer")]
async fn it_works_on_the_applications_pool_through_a_pooler() {
    let cluster = Cluster::start().await;
    let bouncer = Bouncer::start(&cluster).await;
    everything_works_with(&Site::at(bouncer.url()), |builder| builder.pool(pool(bouncer.url()))).await;
    assert_backends_untouched(bouncer.url()).await;
    assert_no_errors(&cluster);
}

#[tokio::test]
#[cfg_attr(not(feature = "openssl"), ignore = "needs openssl; run it with --features openssl")]
async fn it_works_over_tls_with_sessions_of_its_own() {
    let cluster = Cluster::options().tls().setting("log_statement", "all").start().await;
    let url = format!("{}?sslmode=verify-ca&sslrootcert={}", cluster.url(), cluster.file("ca.crt"));
    everything_works_with(&Site::at(cluster.url()), |builder| builder.database_url(&url)).await;
    assert!(std::fs::read_to_string(cluster.file("server.log")).unwrap().contains("LISTEN"));
}

#[tokio::test]
async fn it_works_under_a_role_that_may_only_create_schemas() {
    let (cluster, url) = with_role("GRANT CREATE ON DATABASE postgres TO app").await;
    everything_works(&Site::at(url)).await;
    assert_no_errors(&cluster);
}

#[tokio::test]
async fn it_works_under_a_role_that_only_owns_its_schema() {
    let grants =
        "CREATE SCHEMA given AUTHORIZATION app; REVOKE TEMP ON DATABASE postgres FROM PUBLIC; DROP SCHEMA public";
    let (cluster, url) = with_role(grants).await;
    everything_works(&Site { schema: "given".into(), ..Site::at(&url) }).await;
    assert_no_errors(&cluster);
    assert_refused(&url, "permission denied").await;
}

#[tokio::test]
async fn it_works_under_a_role_that_may_only_use_the_tables() {
    let (cluster, url) = with_role("").await;
    let site = Site { schema: "durable".into(), ..Site::at(url) };
    let grants = "GRANT USAGE ON SCHEMA durable TO app;
        GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA durable TO app;
        GRANT USAGE ON ALL SEQUENCES IN SCHEMA durable TO app;
        CREATE TABLE durable.ledger (number bigint); GRANT SELECT, INSERT ON durable.ledger TO app";
    let setup = site.builder().migration_sql().unwrap() + grants;
    connect(cluster.url()).await.batch_execute(&setup).await.unwrap();
    everything_works_with(&site, |builder| builder.migrate(false)).await;
    assert_no_errors(&cluster);
}

#[tokio::test]
async fn it_works_when_transactions_are_serializable_by_default() {
    let cluster = prepared("ALTER DATABASE postgres SET default_transaction_isolation = serializable").await;
    everything_works(&Site::at(cluster.url())).await;
    assert_no_errors(&cluster);
}

#[tokio::test]
async fn it_works_when_the_search_path_shadows_everything_built_in() {
    let cluster = prepared(TRAPS).await;
    let trapped = connect(cluster.url()).await;
    for sql in ["SELECT now()", "SELECT 1 = 1", "SELECT 'a'::text"] {
        trapped.batch_execute(sql).await.unwrap_err();
    }
    cluster.restart().await;
    everything_works(&Site::at(cluster.url())).await;
    assert_no_errors(&cluster);
}
