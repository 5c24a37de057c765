//! A new run from an old one, which repeats only what a change touches.

mod prepared;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use self::prepared::Prepared;
use super::plan::Plan;
use super::steps::check_recorded;
use crate::codec::{self, Fingerprint, Payload};
use crate::engine::{Durable, check_new_run, telemetry};
use crate::error::EngineError;
use crate::model::limits::check_id;
use crate::model::{Status, Trigger};
use crate::registry::{self, Invocation};
use crate::replay::graph::Graph;
use crate::replay::{Destination, Directives, OperationKind, Pin, ReuseRules, StepRef};
use crate::store::control;
use crate::store::starts::{NewRun, Options};
use crate::workflow::request::{Asker, Request, request};
use crate::workflow::{Call, Handle, erase};

/// A re-run being described. [`plan`](Self::plan) it or [`start`](Self::start) it.
///
/// An operation is downstream of a step if it was called after that step's result reached its branch, or after the
/// result of the step's [`branch`](crate::branch) reached an enclosing one. Sibling branches are not.
#[must_use = "a re-run does nothing until it is started"]
pub struct Rerun {
    engine: Durable,
    source: String,
    id: Option<String>,
    input: Option<Invocation>,
    dirty: Vec<StepRef>,
    pins: Vec<Result<Pin, EngineError>>,
    destination: Option<(StepRef, bool)>,
}

impl Durable {
    /// Describes a new run that reuses the results of the run `id`, which is left untouched.
    ///
    /// With no options it repeats only the step that failed the old run, steps whose `version` or recorded input
    /// differ, and what is downstream of those. If the old run was compensated, nothing is reused.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// let handle = engine.rerun("order-17").dirty("price").id("order-17b").start().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Starting it gives [`NotFound`](crate::ErrorKind::NotFound) if there is no such run or step;
    /// [`Conflict`](crate::ErrorKind::Conflict) if the new id is the old one or another workflow's, or if the old run
    /// has a key and has not ended;
    /// [`Database`](crate::ErrorKind::Database) if the database cannot be reached.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id, or another workflow's input.
    ///
    /// # Cancel safety
    ///
    /// If its start is dropped, the new run may exist. Give it an id to repeat that safely.
    pub fn rerun(&self, id: impl AsRef<str>) -> Rerun {
        let (engine, source) = (self.clone(), id.as_ref().to_owned());
        Rerun { engine, source, id: None, input: None, dirty: Vec::new(), pins: Vec::new(), destination: None }
    }
}

impl Rerun {
    /// The new run's id. Default: a new UUID. If a run of this workflow has it, `start` attaches to that and re-runs nothing.
    pub fn id(self, id: impl Into<String>) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// Runs `step` again, and all that is downstream of it.
    pub fn dirty(mut self, step: impl Into<StepRef>) -> Self {
        self.dirty.push(step.into());
        self
    }

    /// Skips the body of `step` and takes `value` as its output (for a `Result`, its `Ok`); what is downstream runs
    /// again. A value of the wrong type ends the new run as `ERROR` when it reaches the step.
    pub fn pin<V: Serialize + ?Sized>(mut self, step: impl Into<StepRef>, value: &V) -> Self {
        self.pins
            .push(codec::encode_ref(value).map(|value| Pin::new(step.into(), value)).map_err(EngineError::invalid));
        self
    }

    /// Disables `step`, which returns `()`.
    pub fn skip(self, step: impl Into<StepRef>) -> Self {
        self.pin(step, &())
    }

    /// Gives the new run the arguments of `call`, a call of the same workflow. If they differ from the old ones, only
    /// steps whose every argument was recorded and is unchanged are reused.
    pub fn input<T, E>(self, call: Call<T, E>) -> Self {
        Self { input: Some(erase(call)), ..self }
    }

    /// Like [`input`](Self::input), with a JSON object of arguments by name.
    pub fn input_json(self, arguments: &Value) -> Self {
        let input = erase(self.engine.call(String::new(), arguments));
        Self { input: Some(input), ..self }
    }

    /// Runs `step` and then pauses. Branches that it did not depend on in the old run wait for the resume.
    pub fn stop_after(self, step: impl Into<StepRef>) -> Self {
        Self { destination: Some((step.into(), true)), ..self }
    }

    /// Like [`stop_after`](Self::stop_after), but pauses before `step` runs, and shows the input that it would get in
    /// [`RunSummary::waiting`](crate::RunSummary::waiting).
    pub fn stop_before(self, step: impl Into<StepRef>) -> Self {
        Self { destination: Some((step.into(), false)), ..self }
    }

    /// What would be reused and what would run again, and why. It runs no step and stores nothing.
    pub async fn plan(&self) -> Result<Plan, EngineError> {
        let core = &self.engine.core;
        request(Some(core), Request::read("plan", &self.source), |asker| async {
            self.prepare(asker).await?.plan(&core.settings).await
        })
        .await
    }

    /// Starts the new run, under the app version of whichever executor takes it.
    pub async fn start(self) -> Result<Handle<Value>, EngineError> {
        self.start_as().await
    }

    /// Like [`start`](Self::start), for a workflow whose value is a `T`.
    pub async fn start_as<T: DeserializeOwned>(self) -> Result<Handle<T>, EngineError> {
        let core = &self.engine.core;
        let what = Request::change("rerun", Fingerprint::opaque().with(&(&self.source, &self.id)));
        let start = |asker| async { Ok(core.start(self.prepare(asker).await?.run).await?.id) };
        Ok(Handle::untyped(core, request(Some(core), what, start).await?, None))
    }

    async fn prepare(&self, asker: Asker) -> Result<Prepared, EngineError> {
        let core = &self.engine.core;
        check_id(&self.source)?;
        if self.id.as_ref() == Some(&self.source) {
            return Err(EngineError::conflict("a re-run is a new run, and needs an id other than the old one's"));
        }
        let _room = core.room_to_read(&self.source).await?;
        let transaction = control::begin(&core.db, asker.fence, &self.source).await?;
        let old = control::lock(&transaction, &self.source).await?;
        transaction.commit().await?;
        let old = old.ok_or_else(|| EngineError::no_such_run(&self.source))?;

        if let Some(key) = old.queue_key.as_ref().filter(|_| !old.verdict.status.is_finished()) {
            return Err(EngineError::conflict(format!(
                "a re-run would wait behind workflow {:?}, which has the key {key:?} and has not ended; cancel that first",
                old.id
            )));
        }

        let input = match &self.input {
            Some(new) if !new.workflow.is_empty() && new.workflow != old.workflow => {
                return Err(EngineError::invalid(format!(
                    "the new input is for {:?}, not for {:?}",
                    new.workflow, old.workflow
                )));
            }
            Some(new) => new.input.clone()?,
            None => old.input.clone(),
        };
        let graph = Graph::new(old.journal.current.clone());
        let pins = self.pins.iter().cloned().collect::<Result<Vec<_>, _>>()?;
        self.dirty.iter().try_for_each(|step| check_recorded(&graph, step, |_| true))?;
        // The old run may have ended before it came to these.
        for step in pins.iter().map(|pin| &pin.step).chain(self.destination.iter().map(|(step, _)| step)) {
            let recorded = graph.nodes.iter().any(|node| node.record.first().name == step.name);
            let unreached = !recorded && old.verdict.status != Status::Success && registry::check_step(step).is_ok();
            if !unreached {
                check_recorded(&graph, step, |kind| kind == OperationKind::Step)?;
            }
        }
        let culprits = old.verdict.cause.map(|cause| graph.culprits(&cause)).unwrap_or_default();
        let reuse = ReuseRules {
            failed: graph.with_starts(graph.failed(culprits, old.verdict.status == Status::Error)),
            dirty: self.dirty.clone(),
            new_input: !same_input(&input, &old.input),
            compensated: graph.has_compensated(),
        };
        let destination = (self.destination.clone()).map(|(step, inclusive)| Destination {
            held: graph.branches_beside(&step),
            step,
            inclusive,
        });
        let named = |name: String| Some(name).filter(|name| !name.is_empty());
        let options = Options {
            queue: named(old.queue),
            key: old.queue_key,
            actor: self.engine.actor.name.clone(),
            tenant: named(old.tenant),
            priority: old.priority,
            directives: Directives { reuse: Some(reuse), pins, destination },
            ..Options::default()
        };
        let id = self.id.clone().or(asker.once).unwrap_or_else(|| uuid::Uuid::now_v7().to_string());
        let run = NewRun {
            trigger: Trigger::Rerun { id: old.id },
            source: Some(old.key),
            generation: old.generation,
            traceparent: telemetry::traceparent(),
            ..NewRun::new(id, old.workflow, input, options)
        };
        check_new_run(&core.settings, &run)?;
        Ok(Prepared { run, entries: old.journal.current, graph })
    }
}

fn same_input(new: &Payload, old: &Payload) -> bool {
    new == old || new.to_json().is_some_and(|new| Some(new) == old.to_json())
}

impl std::fmt::Debug for Rerun {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Rerun").field("source", &self.source).field("dirty", &self.dirty).finish_non_exhaustive()
    }
}
