//! A re-run that has been checked against its source, and the plan that follows from it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::client::plan::{Plan, PlannedOperation};
use crate::engine::Settings;
use crate::engine::run::offline;
use crate::error::EngineError;
use crate::registry;
use crate::replay::graph::{Graph, Node};
use crate::replay::{Entry, Reason};
use crate::store::runs::RunFacts;
use crate::store::starts::NewRun;

pub(super) struct Prepared {
    pub run: NewRun,
    pub entries: Vec<Entry>,
    pub graph: Graph,
}

impl Prepared {
    pub async fn plan(self, settings: &Arc<Settings>) -> Result<Plan, EngineError> {
        let Self { run, entries, graph } = self;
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
            let replay =
                offline::replay(settings.clone(), resolved, facts, run.input.clone(), entries, directives.clone());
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
        let planned = |node: &Node| {
            let entry = node.record.first();
            let reason = reasons.get(&entry.token).copied();
            let held = reason.is_some() && directives.holds(&entry.branch);
            (!entry.kind.opens_branch()).then(|| PlannedOperation { held, ..PlannedOperation::new(node, reason) })
        };
        let operations = graph.nodes.iter().filter_map(planned).collect();
        Ok(Plan { operations, checked_against_code: resolved.is_some(), children: Vec::new(), pins: Vec::new() })
    }
}
