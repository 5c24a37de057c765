//! The chat's page and routes. A real service would first check whose chat it is.

use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, Response};
use axum::routing::{get, put};
use axum::{Json, Router};
use durable::Durable;
use durable::http::Callbacks;

use super::chat::{SAY, TRANSCRIPT, chat};

pub fn routes(engine: &Durable) -> Router {
    Router::new()
        .route("/", get(Html(include_str!("page.html"))))
        .route("/chats/{id}", get(transcript))
        .route("/chats/{id}/messages/{key}", put(say))
        .nest("/approvals", Callbacks::new(engine).router())
        .with_state(engine.clone())
}

/// The page makes up a key for each message, so it can repeat this until it gets through.
async fn say(
    State(engine): State<Durable>,
    Path((id, key)): Path<(String, String)>,
    Json(text): Json<String>,
) -> Result<Json<u32>, (StatusCode, String)> {
    let turn = engine.ask(id, SAY, &text).key(key).or_start(chat()).await;
    turn.map(Json).map_err(|error| (StatusCode::CONFLICT, error.to_string()))
}

async fn transcript(State(engine): State<Durable>, Path(id): Path<String>, headers: HeaderMap) -> Response {
    durable::http::stream(&engine, &id, TRANSCRIPT, &headers).await
}
