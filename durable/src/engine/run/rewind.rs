//! Putting a run back to the calls that failed it, with the children that failed with it.
//!
//! An operator's retry does that once. If the run then fails through another of its old errors, or finds that it has
//! taken one call for another, its executor does it again: each time is a *round*.

use std::collections::{HashMap, HashSet};

use crate::engine::Core;
use crate::error::EngineError;
use crate::model::{Cause, Fence, Notice, RunKey, Status, WarningKind};
use crate::replay::graph::Graph;
use crate::replay::retry::cut::cut;
use crate::replay::{Entry, OperationKind};
use crate::store::control::{self, LockedRun, Under};
use crate::store::{Open, entries, warnings};

/// How far back a run goes. Calls are named by their tokens.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rewind {
    /// The calls that are made again.
    pub again: HashSet<i64>,
    /// Calls that are set aside with what follows them, and keep their results.
    pub reconsidered: HashSet<i64>,
    pub restart_timers: bool,
    /// The waits whose recorded results never reached the workflow.
    pub unheeded: Vec<i64>,
    /// A natural token, and the token of the call that it turned out not to be.
    pub mistake: Option<(i64, i64)>,
}

/// What rewinding does, or would do.
#[derive(Default)]
pub(crate) struct Rewound {
    /// The `seq` of each entry of the run that is set aside.
    pub set_aside: HashSet<i32>,
    /// The descendants that are retried with it.
    pub children: Vec<(String, RunKey)>,
}

impl Rewind {
    /// For a run that has ended: back to the errors that failed it.
    pub fn of(run: &LockedRun, graph: &Graph) -> Self {
        let cause = run.verdict.cause.as_deref().cloned().unwrap_or_else(|| Cause::msg(""));
        let in_error = run.verdict.status == Status::Error;
        let again = graph.culprits(&cause).into_iter().collect();
        Self { again, restart_timers: in_error, unheeded: cause.unheeded, ..Self::default() }
    }

    /// Rewinds the locked `run`, whose journal is `graph`, and retries its children under the app version `under`.
    /// The caller stores `run.retry`. With no version it only works out what would happen.
    pub async fn apply(
        self,
        transaction: &Open<'_>,
        run: &mut LockedRun,
        graph: &Graph,
        under: Option<Under<'_>>,
    ) -> Result<Rewound, EngineError> {
        let (set_aside, mut children) = self.apply_to_one(transaction, run, graph, under.is_some()).await?;
        let mut rewound = Rewound { set_aside, children: Vec::new() };
        while let Some(id) = children.pop() {
            let Some(mut child) = control::lock(transaction, &id).await? else { continue };
            // Somebody has retried it by itself just now.
            if child.verdict.status == Status::Success || !child.verdict.status.is_finished() && !child.stopping {
                continue;
            }
            if !child.verdict.status.is_finished() || child.cascading {
                return Err(EngineError::conflict(format!(
                    "its child {id:?} is still stopping; retry when it has ended"
                )));
            }
            // A child that was undone stays as it ended, and its parent learns that again.
            if has_compensated(&child) {
                let message = format!(
                    "the retry has left the child {id:?} as it ended, since its compensations have run; re-run that \
                     child, or this run"
                );
                let notice = Notice::new(WarningKind::NothingToRetry, &id, message);
                if under.is_some()
                    && !transaction.run(warnings::adding(transaction.seal(), run.key, &notice)).await?.is_empty()
                {
                    tracing::warn!(id = run.id, "{}", notice.message);
                }
                continue;
            }
            let graph = Graph::new(child.journal.current.clone());
            mark_as_old(&mut child);
            let rewind = Self::of(&child, &graph);
            children.extend(rewind.apply_to_one(transaction, &mut child, &graph, under.is_some()).await?.1);
            if let Some(under) = under {
                control::revive(transaction, &child, under).await?;
            }
            rewound.children.push((id, child.key));
        }
        Ok(rewound)
    }

    /// Returns the entries set aside, and the ids of the children to retry.
    async fn apply_to_one(
        self,
        transaction: &Open<'_>,
        run: &mut LockedRun,
        graph: &Graph,
        for_real: bool,
    ) -> Result<(HashSet<i32>, Vec<String>), EngineError> {
        let last = last_seq(run);
        run.directives.tie_pins(graph);
        let state = run.retry.get_or_insert_default();
        let mut named: HashMap<&str, bool> = match self.mistake {
            Some(_) => HashMap::new(),
            None => graph.children_to_revive(&self.again),
        };
        let set_aside_before = run.journal.superseded.iter().filter(|entry| self.again.contains(&entry.identity()));
        for entry in
            run.journal.current.iter().filter(|entry| self.again.contains(&entry.token)).chain(set_aside_before)
        {
            state.void.insert(entry.identity(), last);
            named.extend(entry.outcome.child().map(|id| (id, true)));
        }
        if state.rounds.last() != Some(&last) {
            state.rounds.push(last);
        }
        state.void.extend(self.unheeded.iter().map(|&token| (token, last)));
        state.mistakes.extend(self.mistake);

        let from = self.again.union(&self.reconsidered).copied().collect();
        let cut: Vec<&Entry> = cut(&run.journal.current, &from, self.restart_timers);
        if for_real {
            entries::set_aside(transaction, run.key, &cut).await?;
        }
        let children = control::failed_children(transaction, run.key, &named).await?;
        Ok((cut.iter().map(|entry| entry.seq).collect(), children))
    }

    /// Begins another round of the run that this executor holds, and puts it back into line.
    pub(super) async fn next_round(self, core: &Core, fence: Fence, id: &str) -> Result<(), EngineError> {
        let _room = core.room_to_read(id).await?;
        let transaction = control::begin(&core.db, Some(fence), id).await?;
        let mut run = control::lock(&transaction, id).await?.ok_or_else(|| EngineError::no_such_run(id))?;
        let graph = Graph::new(run.journal.current.clone());
        run.retry.get_or_insert_default().forget_numbered_decisions();
        self.apply(&transaction, &mut run, &graph, Some(Under::Version(&core.settings.identity.app_version))).await?;
        control::resume(&transaction, &run, Under::Original).await?;
        Ok(transaction.commit().await?)
    }
}

/// Begins an operator's retry: all that is recorded now is from before it.
pub(crate) fn mark_as_old(run: &mut LockedRun) {
    let last = last_seq(run);
    let state = run.retry.get_or_insert_default();
    state.since = last;
    state.forget_numbered_decisions();
}

fn last_seq(run: &LockedRun) -> i32 {
    run.journal
        .current
        .last()
        .into_iter()
        .chain(run.journal.superseded.last())
        .map(|entry| entry.seq)
        .max()
        .unwrap_or(0)
}

pub(crate) fn has_compensated(run: &LockedRun) -> bool {
    run.journal.current.iter().any(|entry| entry.kind == OperationKind::Compensation)
}
