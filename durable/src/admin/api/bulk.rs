//! The routes for bulk actions.

use std::time::SystemTime;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::Named;
use crate::admin::Shared;
use crate::admin::operator::Acting;
use crate::admin::params::{Body, FILTERS, PAGING, Params};
use crate::admin::problem::{Answer, Problem};
use crate::model::adjustment::parse_rate;
use crate::{Bulk, BulkAction, BulkPlan, BulkProgress, Durable, Filter};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BulkRequest {
    action: BulkAction,
    #[serde(default)]
    filter: Map<String, Value>,
    #[serde(default)]
    all: bool,
    id: Option<String>,
    rate: Option<String>,
    to_version: Option<String>,
}

impl BulkRequest {
    fn of(self, engine: &Durable, now: SystemTime) -> Answer<Bulk> {
        let criteria = self.criteria()?;
        if criteria.is_empty() != self.all {
            return Err(Problem::invalid("give either a filter, or \"all\": true"));
        }
        let bulk = self.id.into_iter().fold(engine.bulk(self.action, criteria.filter(Filter::new(), now)?), Bulk::id);
        let bulk = self.to_version.into_iter().fold(bulk, Bulk::app_version);
        let rate = self.rate.as_deref().map(parse_rate).transpose()?;
        Ok(rate.into_iter().fold(bulk, |bulk, (runs, per)| bulk.rate(runs, per)))
    }

    /// A list passes over an empty value. Here that would change more runs than were meant.
    fn criteria(&self) -> Answer<Params> {
        let mut pairs = Vec::new();
        for (name, value) in &self.filter {
            let takes_several = matches!(name.as_str(), "status" | "label");
            let several = value.as_array().filter(|values| takes_several && !values.is_empty());
            for value in several.map_or(std::slice::from_ref(value), Vec::as_slice) {
                pairs.push(match value {
                    Value::String(text) if !text.is_empty() => (name, text.clone()),
                    Value::Bool(true) if name == "stranded" => (name, value.to_string()),
                    _ => return Err(Problem::invalid(format!("the filter {name:?} cannot be {value}"))),
                });
            }
        }
        let params: Params = pairs.into_iter().collect();
        params.only(&FILTERS.iter().copied().filter(|name| !PAGING.contains(name)).collect::<Vec<_>>())?;
        Ok(params.criteria())
    }
}

pub(super) async fn plan(State(app): Shared, Body(asked): Body<BulkRequest>) -> Answer<Json<BulkPlan>> {
    Ok(Json(asked.of(&app.engine, app.now())?.dry_run().await?))
}

pub(super) async fn start(
    State(app): Shared,
    Acting(engine): Acting,
    Body(asked): Body<BulkRequest>,
) -> Answer<(StatusCode, Json<BulkProgress>)> {
    Ok((StatusCode::ACCEPTED, Json(asked.of(&engine, app.now())?.start().await?)))
}

pub(super) async fn list(State(app): Shared) -> Answer<Json<Value>> {
    Ok(Json(json!({ "bulk": app.engine.bulks().await? })))
}

pub(super) async fn progress(State(app): Shared, Named(id, _): Named) -> Answer<Json<BulkProgress>> {
    Ok(Json(app.engine.bulk_progress(id).await?))
}

pub(super) async fn stop(Acting(engine): Acting, Named(id, _): Named) -> Answer<Json<BulkProgress>> {
    Ok(Json(engine.stop_bulk(id).await?))
}
