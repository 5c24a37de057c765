//! The engine inside an axum service that stops gracefully: `cargo run --example service`
//!
//! ```text
//! curl -X PUT localhost:3000/reports/march -H 'content-type: application/json' -d '{"pages": 20}'
//! curl localhost:3000/reports/march
//! ```
//!
//! Send it SIGTERM or press Ctrl-C while a report is under way. The page in hand is finished and committed, and the
//! next process, or another replica, goes on with the page after it. `ADDRESS` and `DATABASE_URL` are optional.

use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::put;
use axum::{Json, Router};
use durable::{Durable, EngineError, ErrorKind, Status, step, workflow};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::signal::unix::{SignalKind, signal};

#[workflow]
async fn report(pages: u16) -> durable::Result<Vec<String>> {
    let mut rendered = Vec::new();
    for page in 1..=pages {
        rendered.push(render(page).await);
    }
    Ok(rendered)
}

#[step]
async fn render(page: u16) -> String {
    tracing::info!(report = durable::context().workflow_id(), page, "rendering");
    tokio::time::sleep(Duration::from_secs(1)).await;
    format!("page {page}")
}

#[derive(Deserialize)]
struct Request {
    pages: u16,
}

type Refusal = (StatusCode, String);

/// Answers once the start is committed. The id is an idempotency key, so a client may safely send it again.
async fn start(Path(id): Path<String>, Json(request): Json<Request>) -> Result<StatusCode, Refusal> {
    report(request.pages).id(id).start().await.map_err(refusal)?;
    Ok(StatusCode::ACCEPTED)
}

/// Any replica can answer, whichever executes the run.
async fn show(State(engine): State<Durable>, Path(id): Path<String>) -> Result<Json<Value>, Refusal> {
    let status = engine.status(&id).await.map_err(refusal)?;
    if status != Status::Success {
        return Ok(Json(json!({"status": status})));
    }
    let pages = engine.handle::<Vec<String>>(&id).result().await;
    let pages = pages.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(Json(json!({"status": status, "pages": pages})))
}

fn refusal(error: EngineError) -> Refusal {
    let status = match error.kind() {
        ErrorKind::NotFound => StatusCode::NOT_FOUND,
        ErrorKind::InvalidInput => StatusCode::BAD_REQUEST,
        ErrorKind::Conflict => StatusCode::CONFLICT,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    (status, error.to_string())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt().init();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let address = std::env::var("ADDRESS").unwrap_or_else(|_| "127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;

    // Keep the grace period under the time that your platform allows between SIGTERM and SIGKILL.
    let engine = Durable::builder().shutdown_grace(Duration::from_secs(10)).launch().await?;
    let app = Router::new().route("/reports/{id}", put(start).get(show)).with_state(engine.clone());
    tracing::info!("listening on http://{}", listener.local_addr()?);

    // The server stops first, so that the requests in flight still have an engine.
    let stop = async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    let served = axum::serve(listener, app).with_graceful_shutdown(stop).await;
    tracing::info!("finishing the steps in flight");
    engine.shutdown().await;
    tracing::info!("handed over; exiting");
    Ok(served?)
}
