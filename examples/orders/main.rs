//! The service of docs/tutorial.md: `cargo run --features web --example orders`

mod order;
#[cfg(test)]
mod tests;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{post, put};
use axum::{Json, Router};
use durable::{Durable, EngineError, ErrorKind};
use tokio::signal::unix::{SignalKind, signal};

type Answer<T> = Result<T, (StatusCode, String)>;

async fn place(Path(id): Path<String>, Json(cents): Json<u32>) -> Answer<StatusCode> {
    order::order(cents).id(id).start().await.map_err(refusal)?;
    Ok(StatusCode::ACCEPTED)
}

async fn shipped(State(engine): State<Durable>, Path(id): Path<String>, tracking: String) -> Answer<()> {
    engine.send_once(id, "shipped", &tracking, &tracking).await.map_err(refusal)
}

async fn show(State(engine): State<Durable>, Path(id): Path<String>) -> Answer<String> {
    Ok(format!("{}\n", engine.status(id).await.map_err(refusal)?))
}

fn refusal(error: EngineError) -> (StatusCode, String) {
    let status = match error.kind() {
        ErrorKind::NotFound => StatusCode::NOT_FOUND,
        ErrorKind::InvalidInput => StatusCode::BAD_REQUEST,
        ErrorKind::Conflict => StatusCode::CONFLICT,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    (status, error.to_string())
}

#[tokio::main]
async fn main() -> durable::Result<()> {
    let engine = Durable::builder().state(order::Payments::default()).launch().await?;
    let app = Router::new()
        .route("/orders/{id}", put(place).get(show))
        .route("/orders/{id}/shipped", post(shipped))
        .with_state(engine.clone());
    let address = std::env::var("ADDRESS").unwrap_or_else(|_| "127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    let mut terminate = signal(SignalKind::terminate())?;
    let terminated = async move { terminate.recv().await.unwrap_or_default() };
    axum::serve(listener, app).with_graceful_shutdown(terminated).await?;
    engine.shutdown().await;
    Ok(())
}
