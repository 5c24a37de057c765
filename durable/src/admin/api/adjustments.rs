//! The routes for pauses and limits that operators set. Each answers with all that then stand.

use axum::Json;
use axum::extract::State;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Named;
use crate::admin::Shared;
use crate::admin::operator::Acting;
use crate::admin::params::Body;
use crate::admin::problem::Answer;
use crate::model::adjustment::parse_rate;
use crate::{Adjust, Durable, Target};

async fn all(engine: &Durable) -> Answer<Json<Value>> {
    Ok(Json(json!({ "adjustments": engine.adjustments().await? })))
}

pub(super) async fn list(State(app): Shared) -> Answer<Json<Value>> {
    all(&app.engine).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Change {
    kind: String,
    name: String,
    #[serde(default)]
    clear: bool,
    paused: Option<bool>,
    concurrency: Option<u32>,
    executor_concurrency: Option<u32>,
    per_key: Option<u32>,
    rate: Option<String>,
}

pub(super) async fn change(Acting(engine): Acting, Body(change): Body<Change>) -> Answer<Json<Value>> {
    let mut adjust = engine.adjust(Target::new(&change.kind, change.name)?);
    adjust = if change.clear { adjust.clear() } else { adjust };
    adjust =
        change.paused.into_iter().fold(adjust, |adjust, pause| if pause { adjust.pause() } else { adjust.resume() });
    adjust = change.concurrency.into_iter().fold(adjust, Adjust::concurrency);
    adjust = change.executor_concurrency.into_iter().fold(adjust, Adjust::executor_concurrency);
    adjust = change.per_key.into_iter().fold(adjust, Adjust::per_key);
    let rate = change.rate.as_deref().map(parse_rate).transpose()?;
    rate.into_iter().fold(adjust, |adjust, (starts, per)| adjust.rate(starts, per)).await?;
    all(&engine).await
}

pub(super) async fn pause_queue(Acting(engine): Acting, Named(name, _): Named) -> Answer<Json<Value>> {
    engine.pause_queue(name).await?;
    all(&engine).await
}

pub(super) async fn resume_queue(Acting(engine): Acting, Named(name, _): Named) -> Answer<Json<Value>> {
    engine.resume_queue(name).await?;
    all(&engine).await
}

pub(super) async fn pause_workflow(Acting(engine): Acting, Named(name, _): Named) -> Answer<Json<Value>> {
    engine.pause_workflow(name).await?;
    all(&engine).await
}

pub(super) async fn resume_workflow(Acting(engine): Acting, Named(name, _): Named) -> Answer<Json<Value>> {
    engine.resume_workflow(name).await?;
    all(&engine).await
}
