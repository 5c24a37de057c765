//! Continuing a run that ended without success, under the same id.

use std::collections::HashSet;
use std::future::IntoFuture;

use futures_util::future::BoxFuture;
use serde::Serialize;

use super::plan::{Plan, PlannedOperation};
use super::steps;
use crate::codec::{self, Fingerprint};
use crate::engine::run::rewind::{Rewind, Rewound, has_compensated, mark_as_old};
use crate::engine::{Core, Durable};
use crate::error::{EngineError, ErrorKind};
use crate::model::limits::{check_id, check_name};
use crate::model::{ActionKind, Status};
use crate::registry;
use crate::replay::graph::{Graph, Node};
use crate::replay::retry::Decision;
use crate::replay::{Entry, OperationKind, Pin, Reason, StepRef};
use crate::store::actions::By;
use crate::store::control::{self, LockedRun, Under};
use crate::workflow::request::{Request, request};

/// A retry of one run. Await it, or ask for its [`plan`](Self::plan).
#[must_use = "a retry does nothing until it is awaited"]
#[derive(Debug)]
pub struct Retry {
    engine: Durable,
    id: String,
    orders: Orders,
}

/// What an operator has asked of a retry.
#[derive(Clone, Debug, Default)]
pub(super) struct Orders {
    pub version: Option<String>,
    pub unless_superseded: bool,
    pins: Vec<Result<Pin, EngineError>>,
    again: Vec<StepRef>,
    decisions: Vec<Decision>,
    by_arguments: Vec<String>,
}

/// What a retry came to, or would.
pub(super) enum Retried {
    /// From this status.
    Yes(Status, Box<Plan>),
    SupersededBy(String),
}

impl Durable {
    /// Continues a run that failed, crashed, was cancelled, timed out or used up its recovery attempts.
    ///
    /// The calls whose errors failed it are made again, with fresh attempts and their old idempotency keys, as are
    /// children that failed it or were cancelled with it. Its successes, and the errors that it handled, are kept. Its
    /// timeout starts anew, and the earlier failure stays in its history. If it then comes to a call that it cannot
    /// tell apart from an earlier one, it pauses before that call; [`Retry::same_as`] and [`Retry::as_new`] go on.
    ///
    /// A run whose compensations have begun is refused: [re-run](Self::rerun) it. A paused run is refused unless the
    /// retry has a pin or another instruction for it.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// println!("{}", engine.retry("order-17").plan().await?);
    /// engine.retry("order-17").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Awaiting it gives [`NotFound`](crate::ErrorKind::NotFound) if there is no such run or step;
    /// [`Conflict`](crate::ErrorKind::Conflict) if the run has succeeded, is still going or has been compensated;
    /// [`Database`](crate::ErrorKind::Database) if the database cannot be reached.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id.
    ///
    /// # Cancel safety
    ///
    /// It is one transaction, so if it is dropped, the run has been retried whole or not at all.
    pub fn retry(&self, id: impl AsRef<str>) -> Retry {
        Retry { engine: self.clone(), id: id.as_ref().to_owned(), orders: Orders::default() }
    }
}

impl Retry {
    /// Continues under this engine's app version instead of the run's original one.
    pub fn current_version(self) -> Self {
        let version = self.engine.core.settings.identity.app_version.clone();
        self.app_version(version)
    }

    /// Continues under this app version instead of the run's original one; `""` is unversioned.
    pub fn app_version(mut self, version: impl Into<String>) -> Self {
        self.orders.version = Some(version.into());
        self
    }

    /// Takes `value` as the output of `step` (for a `Result`, its `Ok`), and does not run its body.
    ///
    /// It applies to the calls of that step that would run: those that failed the run, and those that it has not
    /// reached. To replace a result that the retry would keep, pick the call by number, as in `"price#1"`; the number
    /// is the one that the history shows now. A value of the wrong type pauses the run when it reaches the step. The pin
    /// ends at a `continue_as_new`.
    pub fn pin<V: Serialize + ?Sized>(mut self, step: impl Into<StepRef>, value: &V) -> Self {
        let pin = |value| Pin::new(step.into(), value);
        self.orders.pins.push(codec::encode_ref(value).map(pin).map_err(EngineError::invalid));
        self
    }

    /// Disables `step`, which returns `()`, as a [`pin`](Self::pin) would.
    pub fn skip(self, step: impl Into<StepRef>) -> Self {
        self.pin(step, &())
    }

    /// Also makes the failed calls that `step` picks again, though their errors count as handled. That includes waits
    /// which timed out. It takes back an earlier pin of `step`.
    pub fn again(mut self, step: impl Into<StepRef>) -> Self {
        self.orders.again.push(step.into());
        self
    }

    /// For a run that has paused in doubt: the call `step` is the one that its pause names as number `candidate`,
    /// counting from 1. It gets that call's result and idempotency key.
    pub fn same_as(mut self, step: impl Into<StepRef>, candidate: u32) -> Self {
        self.orders.decisions.push(Decision { step: step.into(), candidate: Some(candidate) });
        self
    }

    /// For a run that has paused in doubt: the call `step` is none of the candidates. It runs, under a key of its own.
    pub fn as_new(mut self, step: impl Into<StepRef>) -> Self {
        self.orders.decisions.push(Decision { step: step.into(), candidate: None });
        self
    }

    /// For a run whose calls of the step `name` have swapped places: recognizes them by their arguments, in whatever
    /// order they now come. Give them a fixed order first, or the next replay pauses the run again.
    pub fn by_arguments(mut self, name: impl Into<String>) -> Self {
        self.orders.by_arguments.push(name.into());
        self
    }

    /// What would be kept and what would run again, and why. It changes nothing.
    pub async fn plan(&self) -> Result<Plan, EngineError> {
        let core = &self.engine.core;
        let plan = |_| async {
            match self.orders.carry_out(core, self.engine.by(None), &self.id, false).await? {
                Retried::Yes(_, plan) => Ok(*plan),
                Retried::SupersededBy(other) => Err(superseded(&self.id, &other)),
            }
        };
        request(Some(core), Request::read("retry_plan", &self.id), plan).await
    }

    /// Refuses the run, as a [bulk retry](Durable::retry_all) would pass over it, if a re-run has done its work or is
    /// at it.
    pub fn unless_superseded(mut self) -> Self {
        self.orders.unless_superseded = true;
        self
    }
}

impl IntoFuture for Retry {
    type Output = Result<(), EngineError>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            let Self { engine: engine @ Durable { core, .. }, id, orders } = &self;
            let retry = |fence| async move {
                match orders.carry_out(core, engine.by(fence), id, true).await? {
                    Retried::Yes(..) => Ok(()),
                    Retried::SupersededBy(other) => Err(superseded(id, &other)),
                }
            };
            request(Some(core), Request::change("retry", Fingerprint::of(id)), |asker| retry(asker.fence)).await
        })
    }
}

fn superseded(id: &str, other: &str) -> EngineError {
    EngineError::conflict(format!("workflow {id:?} is superseded by {other:?}, which has done its work or is at it"))
}

pub(super) fn is_retryable(status: Status) -> bool {
    status.is_finished() && status != Status::Success
}

pub(super) fn refuse_compensated(run: &LockedRun) -> Result<(), EngineError> {
    if !has_compensated(run) {
        return Ok(());
    }
    Err(EngineError::conflict(format!(
        "workflow {:?} has run compensations, so its recorded steps may have been undone; re-run it instead",
        run.id
    )))
}

impl Orders {
    fn has_instructions(&self) -> bool {
        self.pins.len() + self.again.len() + self.decisions.len() + self.by_arguments.len() > 0
    }

    /// Retries the run `id`, or unless `for_real` only works out what that would do.
    pub async fn carry_out(&self, core: &Core, by: By<'_>, id: &str, for_real: bool) -> Result<Retried, EngineError> {
        check_id(id)?;
        let version = self.version.as_deref();
        version
            .filter(|version| !version.is_empty())
            .iter()
            .try_for_each(|version| check_name("app version", version))?;
        let _room = core.room_to_read(id).await?;
        let transaction = control::begin(&core.db, by.fence, id).await?;
        let mut run = control::lock(&transaction, id).await?.ok_or_else(|| EngineError::no_such_run(id))?;
        let status = run.verdict.status;
        let is_instructed = status == Status::Paused && self.has_instructions() && !run.stopping;
        if !is_retryable(status) && !is_instructed {
            let advice = "only a run that has ended without success can be retried, or a paused one with instructions";
            return Err(EngineError::conflict(format!("workflow {id:?} is {status}; {advice}")));
        }
        if run.cascading {
            return Err(EngineError::conflict(format!(
                "the children of workflow {id:?} are still being stopped; retry it when they are"
            )));
        }
        if self.unless_superseded
            && let Some(other) = control::superseded_by(&transaction, run.key, by.actor.bulk.is_some()).await?
        {
            transaction.commit().await?;
            return Ok(Retried::SupersededBy(other));
        }
        refuse_compensated(&run)?;

        let graph = Graph::new(run.journal.current.clone());
        let mut rewind = if is_instructed { Rewind::default() } else { Rewind::of(&run, &graph) };
        if !is_instructed || run.retry.is_none() && run.journal.superseded.is_empty() {
            mark_as_old(&mut run);
        }
        self.instruct(core, &mut run, &graph, &mut rewind)?;
        let (again, under) = (rewind.again.clone(), version.map_or(Under::Original, Under::Version));
        let rewound = rewind.apply(&transaction, &mut run, &graph, for_real.then_some(under)).await?;
        for (child, key) in rewound.children.iter().filter(|_| self.unless_superseded) {
            if let Some(other) = control::superseded_by(&transaction, *key, by.actor.bulk.is_some()).await? {
                tracing::debug!(id, child, "a run is passed over for the sake of its child");
                return Ok(Retried::SupersededBy(other));
            }
        }
        match (for_real, is_instructed) {
            (true, true) => control::resume(&transaction, &run, under).await?,
            (true, false) => control::revive(&transaction, &run, under).await?,
            (false, _) => {}
        }
        if for_real {
            transaction.run(by.noting(ActionKind::Retry, &[run.key])).await?;
        }
        transaction.commit().await?;
        if for_real {
            core.announce_work();
        }
        Ok(Retried::Yes(status, Box::new(plan(&run, &graph, &again, rewound))))
    }

    /// A pin may pick a call that is yet to come. But if a failed call of its step would then run, that was likely meant.
    fn refuse_mistyped_pins(&self, graph: &Graph, rewind: &Rewind) -> Result<(), EngineError> {
        let pinned = || self.pins.iter().flatten().map(|pin| &pin.step);
        for step in pinned().filter(|step| !graph.nodes.iter().any(|node| node.is(step))) {
            let is_missed = |node: &&Node| {
                let entry = node.record.first();
                let is_picked = pinned().chain(&self.again).any(|step| node.is(step));
                entry.name == step.name && rewind.again.contains(&entry.token) && !is_picked
            };
            if let Some(node) = graph.nodes.iter().find(is_missed) {
                let failed = format!("{}/{}#{}", node.record.first().branch, step.name, node.occurrence);
                return Err(EngineError::new(
                    ErrorKind::NotFound,
                    format!(
                        "no call so far matches the pin of \"{step}\", and the failed call {failed:?} would run again; pin \
                         that, or add again({failed:?}) if the pin is for a later call"
                    ),
                ));
            }
        }
        Ok(())
    }

    /// Checks the instructions against the run, and adds them to it and to `rewind`.
    fn instruct(
        &self,
        core: &Core,
        run: &mut LockedRun,
        graph: &Graph,
        rewind: &mut Rewind,
    ) -> Result<(), EngineError> {
        let token = |node: &Node| node.record.first().token;
        run.directives.enter(run.generation);
        for step in &self.again {
            let pins = run.directives.pins.len();
            run.directives.pins.retain(|pin| pin.step != *step);
            let is_in_vain = |node: &&Node| node.record.failed() || node.record.result().is_some_and(Entry::is_timeout);
            let failed: Vec<i64> =
                graph.nodes.iter().filter(|node| node.is(step)).filter(is_in_vain).map(token).collect();
            if failed.is_empty() && pins == run.directives.pins.len() {
                steps::check_recorded(graph, step, |_| true)?;
                return Err(EngineError::conflict(format!(
                    "no call of \"{step}\" has failed; to repeat one that succeeded, re-run the run with it dirty"
                )));
            }
            rewind.again.extend(failed);
        }
        let nothing_is_blamed = rewind.again.is_empty() && run.verdict.status == Status::Error;
        for pin in &self.pins {
            let pin = Pin { repairs: Some(run.generation), ..pin.clone()? };
            core.settings.limits.check_payload(&pin.value, || format!("the pin of \"{}\"", pin.step))?;
            let is_step = |node: &&Node| node.is(&pin.step) && node.record.first().kind == OperationKind::Step;
            // Only a process that has the code can know of a step that the run has not reached.
            if !graph.nodes.iter().any(|node| is_step(&node)) && registry::resolve(&run.workflow).is_some() {
                registry::check_step(&pin.step)?;
            }
            let is_replaced = |node: &&Node| {
                pin.step.is_numbered() && node.record.result().is_some() || nothing_is_blamed && node.record.failed()
            };
            rewind.again.extend(graph.nodes.iter().filter(is_step).filter(is_replaced).map(token));
            run.directives.pins.retain(|old| old.step != pin.step || !old.calls.is_empty());
            run.directives.pins.push(pin);
        }
        self.refuse_mistyped_pins(graph, rewind)?;
        let state = run.retry.get_or_insert_default();
        for name in &self.by_arguments {
            steps::check_recorded(graph, &StepRef::named(name), |_| true)?;
            rewind.reconsidered.extend(graph.nodes.iter().filter(|node| node.record.first().name == *name).map(token));
            state.by_arguments.insert(name.clone());
        }
        if self.decisions.iter().any(|decision| decision.candidate == Some(0)) {
            return Err(EngineError::invalid("candidates are numbered from 1"));
        }
        if !rewind.again.is_empty() || !rewind.reconsidered.is_empty() {
            state.forget_numbered_decisions();
        }
        state.decisions.extend(self.decisions.iter().cloned());
        Ok(())
    }
}

fn plan(run: &LockedRun, graph: &Graph, again: &HashSet<i64>, rewound: Rewound) -> Plan {
    let planned = |node: &Node| {
        let entry = node.record.first();
        let runs = again.contains(&entry.token) || node.record.result().is_none();
        let is_pinned = entry.kind == OperationKind::Step
            && run.directives.pin((&entry.branch, &entry.name, node.occurrence), Some(entry.token)).is_some();
        let reason = match node.record.result() {
            _ if !runs => None,
            _ if is_pinned => Some(Reason::Pinned),
            Some(_) => Some(Reason::Failed),
            None => Some(Reason::Unfinished),
        };
        let set_aside = !runs && node.record.entries().iter().any(|entry| rewound.set_aside.contains(&entry.seq));
        PlannedOperation { set_aside, ..PlannedOperation::new(node, reason) }
    };
    let operations = graph.nodes.iter().filter(|node| !node.record.first().kind.opens_branch()).map(planned).collect();
    let pins = run.directives.pins.iter().map(|pin| pin.step.to_string()).collect();
    Plan {
        operations,
        checked_against_code: false,
        children: rewound.children.into_iter().map(|(id, _)| id).collect(),
        pins,
    }
}
