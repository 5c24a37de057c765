//! A start as JSON, for the HTTP API and the command.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::model::time::human;
use crate::{Call, Durable, EngineError};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct StartRequest {
    id: Option<String>,
    input: Map<String, Value>,
    queue: Option<String>,
    key: Option<String>,
    tenant: Option<String>,
    priority: Option<i32>,
    #[serde(with = "human::optional")]
    delay: Option<Duration>,
    #[serde(with = "human::optional")]
    timeout: Option<Duration>,
    deduplication_key: Option<String>,
    labels: BTreeMap<String, String>,
}

impl StartRequest {
    pub fn of(self, engine: &Durable, workflow: &str) -> Call<Value> {
        let mut call = engine.call(workflow, &Value::Object(self.input));
        call = self.id.into_iter().fold(call, Call::id);
        call = self.queue.into_iter().fold(call, Call::queue);
        call = self.key.into_iter().fold(call, Call::key);
        call = self.tenant.into_iter().fold(call, Call::tenant);
        call = self.priority.into_iter().fold(call, Call::priority);
        call = self.delay.into_iter().fold(call, Call::delay);
        call = self.timeout.into_iter().fold(call, Call::timeout);
        call = self.deduplication_key.into_iter().fold(call, Call::deduplicate);
        self.labels.into_iter().fold(call, |call, (name, value)| call.label(name, value))
    }
}

/// The calls of `workflow` in an array of starts.
pub fn calls_from_json(engine: &Durable, workflow: &str, starts: Value) -> Result<Vec<Call<Value>>, EngineError> {
    let starts: Vec<StartRequest> = serde_path_to_error::deserialize(starts)
        .map_err(|error| EngineError::invalid(format!("the list of starts is not valid: {error}")))?;
    Ok(starts.into_iter().map(|start| start.of(engine, workflow)).collect())
}
