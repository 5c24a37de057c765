//! An order service on axum, sqlx and thiserror: `cargo run -p durable-pg-suite --example service`
//!
//! ```text
//! curl -X PUT localhost:3000/orders/17 -H 'content-type: application/json' -d '{"cents": 4200}'
//! curl localhost:3000/orders/17
//! ```
//!
//! Kill it at any moment, and the next process finishes the order. On SIGTERM or Ctrl-C it first commits the steps in
//! flight. `ADDRESS`, `DATABASE_URL` and `CHARGES`, the file that stands in for a payment gateway, are optional.

mod orders;
#[cfg(test)]
mod tests;

use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, put};
use axum::{Json, Router};
use durable::Durable;
use serde::Deserialize;
use sqlx::PgPool;
use tokio::signal::unix::{SignalKind, signal};

use crate::orders::{Gateway, TABLES, fulfil};

#[derive(Deserialize)]
struct Order {
    cents: i64,
}

fn unavailable(error: impl std::fmt::Display) -> StatusCode {
    tracing::warn!(%error, "a request has failed");
    StatusCode::SERVICE_UNAVAILABLE
}

/// The row and its run exist together or not at all, and a client may safely send the request again.
async fn place(
    State(pool): State<PgPool>,
    Path(id): Path<i64>,
    Json(order): Json<Order>,
) -> Result<StatusCode, StatusCode> {
    let mut tx = pool.begin().await.map_err(unavailable)?;
    let insert = sqlx::query("insert into orders values ($1, $2, 'placed') on conflict do nothing");
    insert.bind(id).bind(order.cents).execute(&mut *tx).await.map_err(unavailable)?;
    fulfil(id, order.cents).id(format!("order-{id}")).start_in(&mut tx).await.map_err(unavailable)?;
    tx.commit().await.map_err(unavailable)?;
    Ok(StatusCode::ACCEPTED)
}

async fn show(State(pool): State<PgPool>, Path(id): Path<i64>) -> Result<String, StatusCode> {
    let state = sqlx::query_scalar("select state from orders where id = $1").bind(id).fetch_optional(&pool).await;
    state.map_err(unavailable)?.ok_or(StatusCode::NOT_FOUND)
}

async fn health(State(engine): State<Durable>) -> Result<(), StatusCode> {
    engine.health().await.map_err(unavailable)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().with_env_filter("info,sqlx=warn").init();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let setting = |name: &str, default: &str| std::env::var(name).unwrap_or_else(|_| default.into());
    let listener = tokio::net::TcpListener::bind(setting("ADDRESS", "127.0.0.1:3000")).await?;

    let private;
    let pool = match std::env::var("DATABASE_URL") {
        Ok(url) => PgPool::connect(&url).await?,
        Err(_) => {
            private = durable::local::Postgres::start(".durable/postgres").await?;
            PgPool::connect(private.url()).await?
        }
    };
    sqlx::raw_sql(TABLES).execute(&pool).await?;
    let gateway =
        Gateway { charges: std::env::var_os("CHARGES").map_or(std::env::temp_dir().join("charges"), Into::into) };

    // Keep the grace period under the time that your platform allows between SIGTERM and SIGKILL.
    let builder = Durable::builder().sqlx(pool.clone()).state(gateway).shutdown_grace(Duration::from_secs(10));
    let engine = builder.launch().await?;
    let orders = Router::new().route("/orders/{id}", put(place).get(show)).with_state(pool);
    let app = orders.merge(Router::new().route("/health", get(health)).with_state(engine.clone()));
    println!("listening on http://{}", listener.local_addr()?);

    // The server stops first, so that the requests in flight still have an engine.
    let stop = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    let served = axum::serve(listener, app).with_graceful_shutdown(stop).await;
    engine.shutdown().await;
    Ok(served?)
}
