//! The error enum, table and keys that the programs share.

use std::time::Duration;

use durable::{Builder, Durable, Keys, RunError, Status};
use sqlx::PgPool;
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use support::{Site, soon};

#[derive(Debug, thiserror::Error, durable::StoredError)]
pub enum ShopError {
    #[error("declined")]
    Declined,
    #[error("busy")]
    Busy(Duration),
    #[error("cannot reach the bank")]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Db(#[from] sqlx::Error),
    #[error(transparent)]
    Engine(#[from] durable::EngineError),
    #[error(transparent)]
    Child(#[from] Box<RunError<ShopError>>),
    #[error("{0}")]
    #[durable(other)]
    Other(durable::Error),
}

pub fn asked_for(error: &ShopError) -> Option<Duration> {
    if let ShopError::Busy(wait) = error { Some(*wait) } else { None }
}

pub fn keys(id: &str) -> Keys {
    Keys::new(id, [id.as_bytes()[0]; 32]).unwrap()
}

/// A pool on the site's schema, which gets an empty table of orders.
pub async fn pool(site: &Site, connections: u32) -> PgPool {
    site.client().await;
    let create =
        "create table if not exists orders (id int primary key, code int unique deferrable initially deferred)";
    site.sql().await.batch_execute(create).await.unwrap();
    let options = site.url.parse::<PgConnectOptions>().unwrap().options([("search_path", &site.schema)]);
    PgPoolOptions::new().max_connections(connections).connect_lazy_with(options)
}

pub async fn shop(site: &Site) -> Builder {
    site.builder().sqlx(pool(site, 4).await)
}

pub async fn orders(site: &Site) -> Vec<i32> {
    let rows = site.sql().await.query("select id from orders order by id", &[]).await.unwrap();
    rows.iter().map(|row| row.get(0)).collect()
}

pub async fn settles(engine: &Durable, id: &str) -> Status {
    soon(engine.handle::<serde_json::Value>(id).settled()).await.unwrap()
}
