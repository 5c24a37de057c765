//! The routes for schedules.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Named;
use crate::admin::Shared;
use crate::admin::params::Body;
use crate::admin::problem::Answer;
use crate::model::time::human;
use crate::{Call, Missed, Overlap, Schedule, ScheduleInfo};

pub(super) async fn list(State(app): Shared) -> Answer<Json<Value>> {
    Ok(Json(json!({ "schedules": app.engine.schedules().await? })))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NewSchedule {
    name: String,
    cron: String,
    workflow: String,
    #[serde(default)]
    input: Map<String, Value>,
    timezone: Option<String>,
    missed: Option<Missed>,
    overlap: Option<Overlap>,
    queue: Option<String>,
    tenant: Option<String>,
    priority: Option<i32>,
    #[serde(default, with = "human::optional")]
    timeout: Option<Duration>,
}

pub(super) async fn create(State(app): Shared, Body(new): Body<NewSchedule>) -> Answer<Json<ScheduleInfo>> {
    let mut call = app.engine.call(new.workflow, &Value::Object(new.input));
    call = new.queue.into_iter().fold(call, Call::queue);
    call = new.tenant.into_iter().fold(call, Call::tenant);
    call = new.priority.into_iter().fold(call, Call::priority);
    call = new.timeout.into_iter().fold(call, Call::timeout);
    let mut schedule = Schedule::new(&new.name, new.cron, call);
    schedule = new.timezone.into_iter().fold(schedule, Schedule::timezone);
    schedule = new.missed.into_iter().fold(schedule, Schedule::missed);
    schedule = new.overlap.into_iter().fold(schedule, Schedule::overlap);
    app.engine.create_schedule(schedule).await?;
    Ok(Json(app.engine.schedule(new.name).await?))
}

pub(super) async fn pause(State(app): Shared, Named(name, _): Named) -> Answer<Json<ScheduleInfo>> {
    app.engine.pause_schedule(&name).await?;
    Ok(Json(app.engine.schedule(name).await?))
}

pub(super) async fn resume(State(app): Shared, Named(name, _): Named) -> Answer<Json<ScheduleInfo>> {
    app.engine.resume_schedule(&name).await?;
    Ok(Json(app.engine.schedule(name).await?))
}

pub(super) async fn delete(State(app): Shared, Named(name, _): Named) -> Answer<StatusCode> {
    app.engine.delete_schedule(name).await?;
    Ok(StatusCode::NO_CONTENT)
}
