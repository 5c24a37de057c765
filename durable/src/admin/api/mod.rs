//! The JSON API under `/api/v1`. `openapi.json` describes each route.

mod adjustments;
mod bulk;
mod published;
mod read;
mod schedules;
mod write;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use axum::routing::{any, delete, get, post};
use axum::{Json, Router};
use serde_json::json;

use super::params::{Params, body_limit};
use super::problem::{Answer, Problem};
use super::{App, Shared, guard};

pub(super) fn routes(app: &Arc<App>) -> Router<Arc<App>> {
    let changes = Router::new()
        .route("/workflows/{name}/executions", post(write::start))
        .route("/executions/{id}/cancel", post(write::cancel))
        .route("/executions/{id}/pause", post(write::pause))
        .route("/executions/{id}/resume", post(write::resume))
        .route("/executions/{id}/retry", post(write::retry))
        .route("/executions/{id}/rerun", post(write::rerun))
        .route("/executions/{id}/send", post(write::send))
        .route("/events", post(write::emit))
        .route("/schedules", post(schedules::create))
        .route("/schedules/{name}", delete(schedules::delete))
        .route("/schedules/{name}/pause", post(schedules::pause))
        .route("/schedules/{name}/resume", post(schedules::resume))
        .route("/schedules/{name}/trigger", post(schedules::trigger))
        .route("/schedules/{name}/backfill", post(schedules::backfill))
        .route("/workflows/{name}/executions/batch", post(write::start_all))
        .route("/workflows/{name}/pause", post(adjustments::pause_workflow))
        .route("/workflows/{name}/resume", post(adjustments::resume_workflow))
        .route("/queues/{name}/pause", post(adjustments::pause_queue))
        .route("/queues/{name}/resume", post(adjustments::resume_queue))
        .route("/adjustments", post(adjustments::change))
        .route("/bulk", post(bulk::start))
        .route("/bulk/{id}/stop", post(bulk::stop))
        .route_layer(from_fn_with_state(app.clone(), guard::writable));
    let guarded = Router::new()
        .route("/openapi.json", get(([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json"))))
        .route("/workflows", get(read::workflows))
        .route("/workflows/{name}/executions", get(read::executions_of))
        .route("/executions", get(read::executions))
        .route("/executions/{id}", get(read::execution))
        .route("/executions/{id}/export", get(read::export))
        .route("/executions/{id}/published", get(published::list))
        .route("/executions/{id}/published/{name}", get(published::value))
        .route("/executions/{id}/streams/{name}", get(published::stream))
        .route("/executions/{id}/rerun/plan", post(read::plan))
        .route("/executions/{id}/retry/plan", post(read::retry_plan))
        .route("/recovery/incomplete", get(read::incomplete))
        .route("/counts", get(read::counts))
        .route("/queues", get(read::queues))
        .route("/executors", get(read::executors))
        .route("/schedules", get(schedules::list))
        .route("/limits", get(read::limits))
        .route("/failures", get(read::failures))
        .route("/activity", get(read::activity))
        .route("/adjustments", get(adjustments::list))
        .route("/bulk", get(bulk::list))
        .route("/bulk/plan", post(bulk::plan))
        .route("/bulk/{id}", get(bulk::progress))
        .merge(changes)
        .method_not_allowed_fallback(wrong_method)
        .route("/{*unknown}", any(unknown))
        .route_layer(body_limit(app))
        .route_layer(from_fn_with_state(app.clone(), guard::admitted));
    Router::new().nest("/api/v1", guarded.route("/health", get(health)))
}

/// Open to load balancers, so it says nothing but yes or no.
async fn health(State(app): Shared) -> impl IntoResponse {
    match tokio::time::timeout(Duration::from_secs(5), app.engine.health()).await {
        Ok(Ok(())) => (StatusCode::OK, Json(json!({ "status": "ok" }))),
        _ => (StatusCode::SERVICE_UNAVAILABLE, Json(json!({ "status": "unavailable" }))),
    }
}

async fn unknown() -> Problem {
    let message = "there is no such route; see api/v1/openapi.json, and write a \"/\" in an id or a name as %2F";
    Problem::new(StatusCode::NOT_FOUND, message)
}

async fn wrong_method(method: Method) -> Problem {
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take {method}; see api/v1/openapi.json"))
}

/// The id or name in the path, and the query's other parameters.
///
/// Clients and proxies rewrite the segments `.` and `..`, and some rewrite `%2F`. So the segment `-` stands for the
/// query's `id` or `name`, if it has one.
struct Named(String, Params);

impl FromRequestParts<Arc<App>> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Answer<Self> {
        let ([name], query) = captures(parts, app).await?;
        Ok(Self(name, query))
    }
}

/// The same for a run's id and a name within that run.
struct NamedInRun(String, String, Params);

impl FromRequestParts<Arc<App>> for NamedInRun {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Answer<Self> {
        let ([id, name], query) = captures(parts, app).await?;
        Ok(Self(id, name, query))
    }
}

/// The last `N`, since the prefix that the router is mounted under may capture too.
async fn captures<const N: usize>(parts: &mut Parts, app: &Arc<App>) -> Answer<([String; N], Params)> {
    let all = Path::<Vec<(String, String)>>::from_request_parts(parts, app).await;
    let mut all = all.map_err(|why| Problem::invalid(why.body_text()))?.0;
    let Ok(mut query) = Params::from_request_parts(parts, app).await;
    let mut last = std::array::from_fn(|_| {
        let (key, segment) = all.pop().unwrap_or_default();
        let Some(name) = query.get(&key).filter(|_| segment == "-").map(str::to_owned) else { return segment };
        query = query.with(&key, "");
        name
    });
    last.reverse();
    Ok((last, query))
}
