//! What a re-run would do.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::rerun::Prepared;
use crate::engine::Settings;
use crate::engine::run::offline;
use crate::error::EngineError;
use crate::registry;
use crate::replay::{OperationKind, Reason};
use crate::store::runs::RunFacts;

/// What a re-run would do with each operation of the old run. Printing it gives a line for each.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    /// The old run's operations, apart from branches, in the order in which they were recorded.
    pub operations: Vec<PlannedOperation>,
    /// Whether the workflow's code was replayed to make the plan, which needs it in this process. If not, steps
    /// shown as reused still run again if their `version` or recorded input turns out to differ.
    pub checked_against_code: bool,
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
}

pub(super) async fn make(
    settings: &Arc<Settings>,
    Prepared { run, entries, graph }: Prepared,
) -> Result<Plan, EngineError> {
    let directives = &run.options.directives;
    let mut reasons: HashMap<i64, Reason> =
        directives.reuse.as_ref().map(|rules| graph.refusals(rules, directives)).unwrap_or_default();
    let resolved = registry::resolve(&run.workflow);
    if let Some(resolved) = &resolved {
        let facts = RunFacts {
            id: run.id.clone(),
            workflow: run.workflow.clone(),
            tenant: run.options.tenant.clone().unwrap_or_default(),
            trigger: run.trigger.clone(),
            generation: run.generation,
            ..RunFacts::default()
        };
        let replay = offline::replay(settings.clone(), resolved, facts, run.input.clone(), entries, directives.clone());
        if let Some(reuse) = Box::pin(replay).await.map_err(EngineError::conflict)? {
            let adopted: HashSet<i32> = reuse.adopted.iter().map(|entry| entry.seq).collect();
            for entry in graph.nodes.iter().map(|node| node.record.first()) {
                match reuse.refused.get(&entry.token) {
                    _ if adopted.contains(&entry.seq) => drop(reasons.remove(&entry.token)),
                    Some(&reason) => drop(reasons.insert(entry.token, reason)),
                    None => drop(reasons.entry(entry.token).or_insert(Reason::Downstream)),
                }
            }
        }
    }
    let planned = |node: &crate::replay::graph::Node| {
        let entry = node.record.first();
        let reason = reasons.get(&entry.token).copied();
        (!entry.kind.opens_branch()).then(|| PlannedOperation {
            branch: entry.branch.to_string(),
            name: entry.name.to_string(),
            occurrence: node.occurrence,
            kind: entry.kind,
            reason,
            held: reason.is_some() && directives.holds(&entry.branch),
        })
    };
    Ok(Plan { operations: graph.nodes.iter().filter_map(planned).collect(), checked_against_code: resolved.is_some() })
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for PlannedOperation { branch, name, occurrence, reason, held, .. } in &self.operations {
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
            reason.iter().try_for_each(|reason| write!(f, "  ({reason})"))?;
            writeln!(f)?;
        }
        Ok(())
    }
}
