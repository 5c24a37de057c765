//! Making and dropping a workflow's future, either of which runs code that may panic.

use std::sync::Arc;

use super::{Run, Scope};
use crate::codec::Payload;
use crate::error::panic;
use crate::model::Cause;
use crate::registry::{Resolved, WorkflowFuture};

pub(in crate::engine) fn invoke(
    run: &Arc<Run>,
    resolved: &Resolved,
    input: Payload,
) -> Result<WorkflowFuture, Box<Cause>> {
    let invoked = panic::catch(|| Scope::root(run).enter(|| (resolved.def.invoke)(resolved.instance.clone(), &input)));
    invoked.flatten().map_err(|error| Box::new(Cause::new(error.context("its input cannot be decoded"))))
}

/// Drops user code's values, whose destructors may panic.
pub(in crate::engine) fn discard<T>(value: T) {
    if let Err(error) = panic::catch(|| drop(value)) {
        tracing::error!(%error, "a workflow panicked while it was dropped");
    }
}
