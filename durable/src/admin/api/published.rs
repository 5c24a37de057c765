//! The routes that read what a run publishes.

use axum::Json;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use serde_json::{Value, json};

use super::{Named, NamedInRun};
use crate::admin::Shared;
use crate::admin::problem::{Answer, Problem};
use crate::http::events;

pub(super) async fn list(State(app): Shared, Named(id, _): Named) -> Answer<Json<Value>> {
    Ok(Json(json!({ "published": app.engine.publications(id).await? })))
}

pub(super) async fn value(State(app): Shared, NamedInRun(id, name, query): NamedInRun, headers: HeaderMap) -> Answer {
    query.only(&[])?;
    let accepted = headers.get(header::ACCEPT).and_then(|accepted| accepted.to_str().ok());
    if accepted.is_some_and(|accepted| accepted.contains("text/event-stream")) {
        return events::values(&app.engine, &id, &name, &headers).await;
    }
    let none = || Problem::new(StatusCode::NOT_FOUND, format!("workflow {id:?} has published no value as {name:?}"));
    let (value, _) = app.engine.stored_value(&id, &name).await?.latest.ok_or_else(none)?;
    Ok(Json(value).into_response())
}

pub(super) async fn stream(State(app): Shared, NamedInRun(id, name, query): NamedInRun, headers: HeaderMap) -> Answer {
    query.only(&["from"])?;
    events::stream_from(&app.engine, &id, &name, &headers, query.parsed("from")?.unwrap_or(0)).await
}
