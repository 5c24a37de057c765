//! Checking an operator's picks of steps against a run.

use std::collections::BTreeSet;

use crate::error::EngineError;
use crate::replay::graph::Graph;
use crate::replay::{Entry, OperationKind, StepRef};

/// Refuses a `step` that picks no recorded operation of a `wanted` kind, and lists those that there are.
pub(super) fn check_recorded(
    graph: &Graph,
    step: &StepRef,
    wanted: fn(OperationKind) -> bool,
) -> Result<(), EngineError> {
    let nodes = || {
        graph.nodes.iter().filter(|node| wanted(node.record.first().kind) && !node.record.first().kind.opens_branch())
    };
    if nodes().any(|node| node.is(step)) {
        return Ok(());
    }
    let name = |entry: &Entry| {
        if entry.branch.is_empty() { entry.name.to_string() } else { format!("{}/{}", entry.branch, entry.name) }
    };
    Err(EngineError::no_such_step(step, nodes().map(|node| name(node.record.first())).collect::<BTreeSet<_>>()))
}
