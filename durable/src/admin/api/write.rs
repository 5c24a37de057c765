//! The routes that start and steer runs. Each answers with the run as it then stands.

use axum::Json;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Named;
use crate::__private::why_unread;
use crate::admin::operator::Acting;
use crate::admin::params::Body;
use crate::admin::problem::Answer;
use crate::admin::rerun::RerunRequest;
use crate::admin::retry::RetryRequest;
use crate::admin::start::StartRequest;
use crate::{Handle, RunSummary};

type Run = Json<RunSummary>;

pub(super) async fn start(
    Acting(engine): Acting,
    Named(workflow, _): Named,
    Body(start): Body<StartRequest>,
) -> Answer<(StatusCode, Run)> {
    let handle = start.of(&engine, &workflow).start().await?;
    Ok((StatusCode::ACCEPTED, Json(engine.summary(handle.id()).await?)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Batch {
    executions: Vec<StartRequest>,
}

pub(super) async fn start_all(
    Acting(engine): Acting,
    Named(workflow, _): Named,
    Body(batch): Body<Batch>,
) -> Answer<(StatusCode, Json<Value>)> {
    let calls: Vec<_> = batch.executions.into_iter().map(|start| start.of(&engine, &workflow)).collect();
    let handles = engine.start_all(calls).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "ids": handles.iter().map(Handle::id).collect::<Vec<_>>() }))))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Cancel {
    terminate: bool,
}

pub(super) async fn cancel(Acting(engine): Acting, Named(id, _): Named, Body(cancel): Body<Cancel>) -> Answer<Run> {
    if cancel.terminate {
        engine.terminate(&id).await?
    } else {
        engine.cancel(&id).await?
    }
    Ok(Json(engine.summary(id).await?))
}

pub(super) async fn pause(Acting(engine): Acting, Named(id, _): Named) -> Answer<Run> {
    engine.pause(&id).await?;
    Ok(Json(engine.summary(id).await?))
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Resume {
    any_version: bool,
}

pub(super) async fn resume(Acting(engine): Acting, Named(id, _): Named, Body(resume): Body<Resume>) -> Answer<Run> {
    if resume.any_version {
        engine.resume_on_any_version(&id).await?
    } else {
        engine.resume(&id).await?
    }
    Ok(Json(engine.summary(id).await?))
}

pub(super) async fn retry(Acting(engine): Acting, Named(id, _): Named, Body(asked): Body<RetryRequest>) -> Answer<Run> {
    asked.of(&engine, &id).await?;
    Ok(Json(engine.summary(id).await?))
}

pub(super) async fn rerun(
    Acting(engine): Acting,
    Named(id, _): Named,
    Body(asked): Body<RerunRequest>,
) -> Answer<(StatusCode, Run)> {
    let handle = asked.of(&engine, &id)?.start().await?;
    Ok((StatusCode::ACCEPTED, Json(engine.summary(handle.id()).await?)))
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

pub(super) async fn send(Acting(engine): Acting, Named(id, _): Named, Body(sent): Body<Message>) -> Answer<Json<Sent>> {
    let warning = why_unread(engine.status(&id).await?);
    match &sent.idempotency_key {
        Some(key) => engine.send_once(&id, &sent.topic, &sent.message, key).await?,
        None => engine.send(&id, &sent.topic, &sent.message).await?,
    }
    Ok(Json(Sent { run: engine.summary(id).await?, warning }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Event {
    name: String,
    key: String,
    #[serde(default)]
    payload: Value,
}

pub(super) async fn emit(Acting(engine): Acting, Body(event): Body<Event>) -> Answer<StatusCode> {
    engine.emit(&event.name, &event.key, &event.payload).await?;
    Ok(StatusCode::NO_CONTENT)
}
