//! What running code can ask about its surroundings.

use std::time::SystemTime;

use serde::Serialize;
use tokio_util::sync::CancellationToken;

use crate::engine::run::{Attempt, Scope};
use crate::engine::{Core, Durable};
use crate::error::EngineError;
use crate::model::Trigger;
use crate::store::runs::RunFacts;

/// The run, and the step, that the calling code is part of. Get it from [`context`].
#[derive(Clone)]
pub struct Context {
    pub(super) scope: Option<Scope>,
    /// Stands in for a token outside any run.
    stray_key: Option<String>,
}

/// The calling code's run and step.
///
/// Outside any run, as when a test calls a step directly, the id and name are empty and the idempotency key is random.
/// A task or thread that a step spawns is outside: pass it the `Context`.
pub fn context() -> Context {
    let scope = Scope::current();
    Context { stray_key: scope.is_none().then(|| uuid::Uuid::new_v4().to_string()), scope }
}

impl Context {
    fn facts(&self) -> Option<&RunFacts> {
        self.scope.as_ref().map(|scope| &scope.run.facts)
    }

    fn step(&self) -> Option<&Attempt> {
        self.scope.as_ref()?.attempt.as_deref()
    }

    /// The run's id.
    pub fn workflow_id(&self) -> &str {
        self.facts().map_or("", |facts| &facts.id)
    }

    /// The workflow's full name: `name`, `Class::name` or `Class/instance::name`.
    pub fn workflow_name(&self) -> &str {
        self.facts().map_or("", |facts| &facts.workflow)
    }

    /// The tenant that the run, or its parent, was started for.
    pub fn tenant(&self) -> Option<&str> {
        self.facts().map(|facts| &*facts.tenant).filter(|tenant| !tenant.is_empty())
    }

    /// What started the run.
    pub fn trigger(&self) -> &Trigger {
        self.facts().map_or(&Trigger::Call, |facts| &facts.trigger)
    }

    /// When the tick that started the run was due, if a schedule started it.
    pub fn scheduled_time(&self) -> Option<SystemTime> {
        if let Trigger::Schedule { at, .. } = self.trigger() { Some(*at) } else { None }
    }

    /// The number of the step's attempt, from 1. An attempt that a crash interrupts is repeated under its number.
    pub fn attempt(&self) -> u32 {
        self.step().map_or(1, |step| step.number)
    }

    /// A UUID that is the same on every attempt of this call of this step, also after recovery or a retry, and
    /// differs for every other call. Give it to the service that the step changes. In a workflow's own body it
    /// stands for the run.
    ///
    /// A step that another step calls has a key of its own, made from the caller's and from its name and arguments. List
    /// an argument that varies between the caller's attempts in `skip(…)`.
    pub fn idempotency_key(&self) -> String {
        match &self.scope {
            Some(scope @ Scope { run, .. }) => {
                run.idempotency_key(scope.caller().map_or(run.facts.generation.into(), |step| step.token))
            }
            None => self.stray_key.clone().unwrap_or_default(),
        }
    }

    /// A token that is cancelled if the step is dropped before it returns: by a cancel, a pause, a timeout, a lost
    /// `select!` or a takeover. Hand it to threads and tasks that the step starts. Outside a step it never fires.
    pub fn cancellation(&self) -> CancellationToken {
        self.step().map(|step| step.cancellation.get_or_init(CancellationToken::new).clone()).unwrap_or_default()
    }

    /// The engine that executes the run, for a step that lists, cancels or sends to others. Outside a run it is the
    /// process's one engine.
    ///
    /// # Errors
    ///
    /// [`Configuration`](crate::ErrorKind::Configuration) outside a run, unless exactly one engine is live.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) in a workflow's own body, which is also replayed with no engine.
    pub fn engine(&self) -> Result<Durable, EngineError> {
        let core = match &self.scope {
            None => Core::only()?,
            Some(Scope { run, attempt: Some(_), .. }) => run.core().clone(),
            Some(_) => {
                return Err(EngineError::invalid("a workflow's body has no engine to reach; ask for it in a step"));
            }
        };
        Ok(Durable::new(core))
    }

    /// Attaches a note, such as a token count, to this attempt of the step in the run's history. Outside a step it
    /// does nothing.
    pub fn annotate(&self, key: impl Into<String>, value: impl Serialize) {
        if let Some(step) = self.step() {
            let value = serde_json::to_value(value).unwrap_or_else(|error| format!("not JSON: {error}").into());
            step.metadata.lock().insert(key.into(), value);
        }
    }
}

impl std::fmt::Debug for Context {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Context").field("workflow_id", &self.workflow_id()).finish_non_exhaustive()
    }
}
