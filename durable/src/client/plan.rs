//! What a re-run or a retry would do.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::replay::graph::Node;
use crate::replay::{OperationKind, Reason};

/// What a re-run or a retry would do with each operation of the run. Printing it gives a line for each.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    /// The old run's operations, apart from branches, in the order in which they were recorded.
    pub operations: Vec<PlannedOperation>,
    /// Whether the workflow's code was replayed to make the plan, which needs it in this process. If not, steps
    /// shown as reused still run again if their `version` or recorded input turns out to differ.
    pub checked_against_code: bool,
    /// For a retry, the ids of the descendants that are retried with the run.
    #[serde(default)]
    pub children: Vec<String>,
    /// For a retry, the steps that are pinned. The pins also apply to calls that the run has not reached.
    #[serde(default)]
    pub pins: Vec<String>,
}

/// One line of a [`Plan`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlannedOperation {
    /// The path of its branch.
    pub branch: String,
    /// Its name.
    pub name: String,
    /// Its number among the calls of that name in that branch, from 1.
    pub occurrence: u32,
    /// Its sort.
    pub kind: OperationKind,
    /// Why it is not reused; `None` if it is.
    pub reason: Option<Reason>,
    /// It is not reused, and its branch waits until the run is resumed from its destination.
    pub held: bool,
    /// Its result is an error. A retry that keeps it takes it as handled, unless the run fails through it again.
    #[serde(default)]
    pub failed: bool,
    /// It came after a call that a retry makes again, so it is kept only if the workflow makes it again too.
    #[serde(default)]
    pub set_aside: bool,
}

impl PlannedOperation {
    pub(super) fn new(node: &Node, reason: Option<Reason>) -> Self {
        let entry = node.record.first();
        Self {
            branch: entry.branch.to_string(),
            name: entry.name.to_string(),
            occurrence: node.occurrence,
            kind: entry.kind,
            reason,
            held: false,
            failed: node.record.failed(),
            set_aside: false,
        }
    }

    /// Why it is not reused, or on what terms it is.
    pub fn remark(&self) -> Option<String> {
        match (self.reason, self.failed, self.set_aside) {
            (Some(reason), ..) => Some(reason.to_string()),
            (None, true, _) => Some("its error stays, unless the run fails through it".into()),
            (None, false, true) => Some("if the workflow makes this call again".into()),
            (None, false, false) => None,
        }
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for operation @ PlannedOperation { branch, name, occurrence, reason, held, .. } in &self.operations {
            let verb = match reason {
                None => "reuse",
                Some(_) if *held => "hold",
                Some(Reason::Pinned) => "pin",
                Some(_) => "run",
            };
            write!(f, "{verb:<5} {branch}{}{name}", if branch.is_empty() { "" } else { "/" })?;
            if *occurrence > 1 {
                write!(f, "#{occurrence}")?;
            }
            operation.remark().iter().try_for_each(|remark| write!(f, "  ({remark})"))?;
            writeln!(f)?;
        }
        self.pins.iter().try_for_each(|step| writeln!(f, "pin   {step}  (also where the run has yet to reach it)"))?;
        self.children.iter().try_for_each(|id| writeln!(f, "retry the child {id:?}"))
    }
}
