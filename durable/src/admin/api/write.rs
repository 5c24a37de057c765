//! The routes that start and steer runs. Each answers with the run as it then stands.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Named;
use crate::__private::why_unread;
use crate::admin::Shared;
use crate::admin::params::Body;
use crate::admin::problem::Answer;
use crate::admin::rerun::RerunRequest;
use crate::admin::retry::RetryRequest;
use crate::model::time::human;
use crate::{Call, RunSummary};

type Run = Json<RunSummary>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Start {
    id: Option<String>,
    input: Map<String, Value>,
    queue: Option<String>,
    tenant: Option<String>,
    priority: Option<i32>,
    #[serde(with = "human::optional")]
    delay: Option<Duration>,
    #[serde(with = "human::optional")]
    timeout: Option<Duration>,
    deduplication_key: Option<String>,
}

pub(super) async fn start(
    State(app): Shared,
    Named(workflow, _): Named,
    Body(start): Body<Start>,
) -> Answer<(StatusCode, Run)> {
    let mut call = app.engine.call(workflow, &Value::Object(start.input));
    call = start.id.into_iter().fold(call, Call::id);
    call = start.queue.into_iter().fold(call, Call::queue);
    call = start.tenant.into_iter().fold(call, Call::tenant);
    call = start.priority.into_iter().fold(call, Call::priority);
    call = start.delay.into_iter().fold(call, Call::delay);
    call = start.timeout.into_iter().fold(call, Call::timeout);
    call = start.deduplication_key.into_iter().fold(call, Call::deduplicate);
    let handle = call.start().await?;
    Ok((StatusCode::ACCEPTED, Json(app.engine.summary(handle.id()).await?)))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Cancel {
    terminate: bool,
}

pub(super) async fn cancel(State(app): Shared, Named(id, _): Named, Body(cancel): Body<Cancel>) -> Answer<Run> {
    if cancel.terminate {
        app.engine.terminate(&id).await?
    } else {
        app.engine.cancel(&id).await?
    }
    Ok(Json(app.engine.summary(id).await?))
}

pub(super) async fn pause(State(app): Shared, Named(id, _): Named) -> Answer<Run> {
    app.engine.pause(&id).await?;
    Ok(Json(app.engine.summary(id).await?))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Resume {
    any_version: bool,
}

pub(super) async fn resume(State(app): Shared, Named(id, _): Named, Body(resume): Body<Resume>) -> Answer<Run> {
    if resume.any_version {
        app.engine.resume_on_any_version(&id).await?
    } else {
        app.engine.resume(&id).await?
    }
    Ok(Json(app.engine.summary(id).await?))
}

pub(super) async fn retry(State(app): Shared, Named(id, _): Named, Body(asked): Body<RetryRequest>) -> Answer<Run> {
    asked.of(&app.engine, &id).await?;
    Ok(Json(app.engine.summary(id).await?))
}

pub(super) async fn rerun(
    State(app): Shared,
    Named(id, _): Named,
    Body(asked): Body<RerunRequest>,
) -> Answer<(StatusCode, Run)> {
    let handle = asked.of(&app.engine, &id)?.start().await?;
    Ok((StatusCode::ACCEPTED, Json(app.engine.summary(handle.id()).await?)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Message {
    topic: String,
    #[serde(default)]
    message: Value,
    idempotency_key: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Sent {
    #[serde(flatten)]
    run: RunSummary,
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
}

pub(super) async fn send(State(app): Shared, Named(id, _): Named, Body(sent): Body<Message>) -> Answer<Json<Sent>> {
    let warning = why_unread(app.engine.status(&id).await?);
    match &sent.idempotency_key {
        Some(key) => app.engine.send_once(&id, &sent.topic, &sent.message, key).await?,
        None => app.engine.send(&id, &sent.topic, &sent.message).await?,
    }
    Ok(Json(Sent { run: app.engine.summary(id).await?, warning }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Event {
    name: String,
    key: String,
    #[serde(default)]
    payload: Value,
}

pub(super) async fn emit(State(app): Shared, Body(event): Body<Event>) -> Answer<StatusCode> {
    app.engine.emit(&event.name, &event.key, &event.payload).await?;
    Ok(StatusCode::NO_CONTENT)
}
