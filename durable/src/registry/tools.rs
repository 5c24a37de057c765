//! Steps that can be called by name, with JSON arguments.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Encoded, Resolved, ToolDef, ToolFuture, WorkflowDef, instance};
use crate::codec::Payload;
use crate::error::{EngineError, Error, ErrorKind};

/// A `#[step(tool)]`, described for a model.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Tool {
    /// The step's name.
    pub name: &'static str,
    /// Its doc comment.
    pub description: &'static str,
    /// Each argument's name and Rust type, as written.
    pub parameters: &'static [(&'static str, &'static str)],
}

/// Why a tool call gave no value. Its text is written to be passed back to a model.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum ToolError {
    /// No tool has that name. The text lists those that there are.
    #[error("{0}")]
    Unknown(String),
    /// The arguments do not fit. The text says which, and what the tool takes.
    #[error("{0}")]
    BadArguments(String),
    /// The tool ran and returned an error.
    #[error("{0:#}")]
    Failed(Error),
}

impl From<ToolError> for EngineError {
    fn from(error: ToolError) -> Self {
        Self::new(
            if matches!(error, ToolError::Unknown(_)) { ErrorKind::NotFound } else { ErrorKind::InvalidInput },
            error,
        )
    }
}

/// Every tool in the binary, by name.
pub fn tools() -> Vec<Tool> {
    let describe = |def: &ToolDef| Tool { name: def.name, description: def.description, parameters: def.parameters };
    let mut tools: Vec<Tool> = inventory::iter::<ToolDef>().map(describe).collect();
    tools.sort_by_key(|tool| tool.name);
    tools
}

/// Checks the arguments and calls the step, which runs when the future is polled.
pub(crate) fn prepare_tool(name: &str, arguments: &Value) -> Result<ToolFuture, ToolError> {
    let Some(def) = inventory::iter::<ToolDef>().find(|def| def.name == name) else {
        let known: Vec<&str> = tools().iter().map(|tool| tool.name).collect();
        return Err(ToolError::Unknown(format!(
            "there is no tool named {name:?}; the tools are: {}",
            known.join(", ")
        )));
    };
    let bad = |why: String| {
        let takes: Vec<String> = def.parameters.iter().map(|(name, kind)| format!("{name}: {kind}")).collect();
        ToolError::BadArguments(format!("bad arguments for {name}({}): {why}", takes.join(", ")))
    };
    let given = arguments.as_object().ok_or_else(|| bad("they must be a JSON object".into()))?;
    if let Some(extra) = given.keys().find(|key| def.parameters.iter().all(|(name, _)| name != key)) {
        return Err(bad(format!("it has no argument {extra:?}")));
    }
    (def.call)(&Payload::from_json(arguments)).map_err(|error| bad(error.to_string()))
}

/// The name of the workflow that runs one tool alone.
pub(crate) fn tool_workflow(tool: &str) -> String {
    format!("tool:{tool}")
}

static ALONE: WorkflowDef = WorkflowDef {
    name: "tool",
    invoke: |tool, input| {
        let call = (instance::<&'static ToolDef>(tool)?.call)(input)?;
        Ok(Box::pin(async {
            Ok(match call.await {
                Ok(value) => Encoded { payload: Some(Payload::from_json(&value)), error: None },
                Err(error) => Encoded { payload: None, error: Some(error) },
            })
        }))
    },
    ..WorkflowDef::DEFAULT
};

pub(super) fn as_workflows() -> impl Iterator<Item = (String, &'static str, Resolved)> {
    inventory::iter::<ToolDef>()
        .map(|tool| (tool_workflow(tool.name), tool.location, Resolved { def: &ALONE, instance: Some(Arc::new(tool)) }))
}
