//! The routes for schedules.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Named;
use crate::admin::Shared;
use crate::admin::operator::Acting;
use crate::admin::params::{Body, time};
use crate::admin::problem::Answer;
use crate::model::time::human;
use crate::{Call, Missed, Overlap, RunSummary, Schedule, ScheduleInfo};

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

pub(super) async fn trigger(Acting(engine): Acting, Named(name, _): Named) -> Answer<(StatusCode, Json<RunSummary>)> {
    let id = engine.trigger_schedule(name).await?;
    Ok((StatusCode::ACCEPTED, Json(engine.summary(id).await?)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Range {
    from: String,
    until: Option<String>,
}

pub(super) async fn backfill(
    State(app): Shared,
    Acting(engine): Acting,
    Named(name, _): Named,
    Body(range): Body<Range>,
) -> Answer<(StatusCode, Json<Value>)> {
    let now = app.now();
    let until = range.until.map_or(Ok(now), |text| time("until", &text, now))?;
    let ids = engine.backfill_schedule(name, time("from", &range.from, now)?, until).await?;
    Ok((StatusCode::ACCEPTED, Json(json!({ "ids": ids }))))
}
