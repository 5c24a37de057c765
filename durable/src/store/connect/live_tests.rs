//! The parts that the public interface does not show, against a real server.

use std::error::Error;

use deadpool_postgres::{Pool, PoolError};

use super::{Target, is_direct};
use crate::local::Postgres;

#[tokio::test]
async fn a_listener_hears_notifications_until_either_end_goes() {
    let dir = tempfile::tempdir().unwrap();
    let postgres = Postgres::start(&dir).await.unwrap();
    let target = Target::parse(postgres.url()).unwrap();

    let (client, mut notifications) = target.listen().await.unwrap();
    assert!(is_direct(&client).await.unwrap());
    client.batch_execute("LISTEN news; NOTIFY news, 'hello'").await.unwrap();
    assert_eq!(notifications.recv().await.unwrap().payload(), "hello");
    client.batch_execute("SELECT pg_terminate_backend(pg_backend_pid())").await.unwrap_err();
    assert!(notifications.recv().await.is_none());

    let (client, notifications) = target.listen().await.unwrap();
    let (unanswered, ()) = tokio::join!(client.batch_execute("SELECT pg_sleep(600)"), async { drop(notifications) });
    assert!(unanswered.unwrap_err().is_closed());
}

#[tokio::test]
async fn a_pool_reports_the_whole_cause() {
    let empty = tempfile::tempdir().unwrap();
    let target = Target::parse(&format!("host='{}' port=1", empty.path().display())).unwrap();
    let pool = Pool::builder(target.manager()).build().unwrap();
    let Err(PoolError::Backend(error)) = pool.get().await else { panic!("expected the driver's error") };
    assert_eq!(error.source().unwrap().to_string(), target.check().await.unwrap_err().to_string());
}
