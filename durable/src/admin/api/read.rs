//! The routes that change nothing.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use serde_json::{Value, json};

use super::Named;
use crate::admin::params::{Body, FILTERS, Params};
use crate::admin::problem::{Answer, Problem};
use crate::admin::rerun::RerunRequest;
use crate::admin::retry::RetryRequest;
use crate::admin::{App, Shared};
use crate::client::page::{HistoryPage, Totals, Window};
use crate::{Filter, History, Page, Plan, RunSummary};

/// The most items in each list of one execution's page.
const MOST_ITEMS: usize = 1000;

pub(super) async fn workflows(State(app): Shared) -> Answer<Json<Value>> {
    Ok(Json(json!({ "workflows": app.engine.workflows().await? })))
}

pub(super) async fn counts(State(app): Shared) -> Answer<Json<Value>> {
    Ok(Json(json!({ "counts": app.engine.counts().await? })))
}

pub(super) async fn queues(State(app): Shared) -> Answer<Json<Value>> {
    Ok(Json(json!({ "queues": app.engine.queues().await? })))
}

pub(super) async fn executors(State(app): Shared) -> Answer<Json<Value>> {
    Ok(Json(json!({ "executors": app.engine.executors().await? })))
}

pub(super) async fn limits(State(app): Shared) -> Answer<Json<Value>> {
    Ok(Json(json!({ "limits": app.engine.limits().await? })))
}

pub(super) async fn failures(State(app): Shared, query: Params) -> Answer<Json<Value>> {
    query.only(&["since"])?;
    Ok(Json(json!({ "failures": app.engine.failures(query.time("since", app.now())?).await? })))
}

pub(super) async fn activity(State(app): Shared, query: Params) -> Answer<Json<Value>> {
    query.only(&["span"])?;
    let span = query.parsed::<humantime::Duration>("span")?.map_or(Duration::from_secs(3600), Into::into);
    Ok(Json(json!({ "periods": app.engine.activity(span).await? })))
}

pub(super) async fn executions(State(app): Shared, query: Params) -> Answer<Json<Page>> {
    list(&app, Filter::new(), &query, "").await
}

pub(super) async fn executions_of(State(app): Shared, Named(name, query): Named) -> Answer<Json<Page>> {
    list(&app, Filter::new().name(name), &query, "workflow").await
}

pub(super) async fn incomplete(State(app): Shared, query: Params) -> Answer<Json<Page>> {
    list(&app, Filter::incomplete(), &query, "status").await
}

/// `fixed` is the filter that the route itself sets.
async fn list(app: &App, filter: Filter, query: &Params, fixed: &str) -> Answer<Json<Page>> {
    query.only(&FILTERS.iter().copied().filter(|name| *name != fixed).collect::<Vec<_>>())?;
    Ok(Json(app.engine.list(query.filter(filter, app.now())?).await?))
}

#[derive(Serialize)]
pub(super) struct Execution {
    #[serde(flatten)]
    history: History,
    reruns: Vec<RunSummary>,
    total_operations: usize,
    next_offset: Option<usize>,
}

pub(super) async fn execution(State(app): Shared, Named(id, query): Named) -> Answer<Json<Execution>> {
    query.only(&["offset", "limit"])?;
    let (offset, limit) = (query.parsed("offset")?.unwrap_or(0), query.parsed("limit")?.unwrap_or(MOST_ITEMS));
    if !(1..=MOST_ITEMS).contains(&limit) {
        return Err(Problem::invalid(format!("a page holds 1 to {MOST_ITEMS} operations, not {limit}")));
    }
    let HistoryPage { history, totals, length, .. } =
        app.engine.history_page(&id, Window::Lists { offset, limit }).await?;
    let Totals { operations, superseded, children, incidents, unread, .. } = totals;
    let next = offset.saturating_add(length);
    let next_offset =
        [operations, superseded, children, incidents, unread].iter().any(|&all| all > next).then_some(next);
    Ok(Json(Execution { history, reruns: app.engine.reruns(&id).await?, total_operations: operations, next_offset }))
}

pub(super) async fn export(State(app): Shared, Named(id, _): Named) -> Answer<Json<History>> {
    Ok(Json(app.engine.history(id).await?))
}

pub(super) async fn retry_plan(
    State(app): Shared,
    Named(id, _): Named,
    Body(asked): Body<RetryRequest>,
) -> Answer<Json<Plan>> {
    Ok(Json(asked.of(&app.engine, &id).plan().await?))
}

pub(super) async fn plan(
    State(app): Shared,
    Named(id, _): Named,
    Body(asked): Body<RerunRequest>,
) -> Answer<Json<Plan>> {
    Ok(Json(asked.of(&app.engine, &id)?.plan().await?))
}
