//! The application's hooks around runs and steps.

use std::time::Duration;

use crate::engine::Settings;
use crate::error::{Error, panic};
use crate::model::{Failure, Status};
use crate::store::runs::RunFacts;

/// Hooks around real executions; replay calls none of them.
///
/// They run on the workflow's task, so keep them quick. A panic in one is logged and harms no run. They are not
/// durable: a crash can fall between a "before" and its "after".
#[allow(unused_variables, reason = "the names document the hooks")]
pub trait Observer: Send + Sync + 'static {
    /// A run is about to execute for the first time. Waking and recovery do not call it again.
    fn before_run(&self, run: &RunEvent<'_>) {}

    /// This executor has committed a run's end. A cancel that has no compensations to run needs no executor, and so
    /// calls no hook.
    fn after_run(&self, run: &RunEvent<'_>, status: Status, failure: Option<&Failure>) {}

    /// An attempt of a step is about to start.
    fn before_step(&self, step: &StepEvent<'_>) {}

    /// The attempt has ended, and its checkpoint is yet to commit.
    fn after_step(&self, step: &StepEvent<'_>, took: Duration, error: Option<&Error>) {}
}

/// The run that an [`Observer`] is told about.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RunEvent<'a> {
    /// The run's id.
    pub id: &'a str,
    /// Its workflow's full name.
    pub workflow: &'a str,
    /// Its tenant.
    pub tenant: Option<&'a str>,
}

/// The attempt of a step that an [`Observer`] is told about.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StepEvent<'a> {
    /// The run that called the step.
    pub run: RunEvent<'a>,
    /// The step's name.
    pub name: &'static str,
    /// The attempt's number, from 1.
    pub attempt: u32,
}

impl<'a> RunEvent<'a> {
    pub(crate) fn of(facts: &'a RunFacts) -> Self {
        Self {
            id: &facts.id,
            workflow: &facts.workflow,
            tenant: Some(&*facts.tenant).filter(|tenant| !tenant.is_empty()),
        }
    }
}

pub(super) fn observe(settings: &Settings, hook: impl Fn(&dyn Observer)) {
    for observer in &settings.observers {
        if let Err(error) = panic::catch(|| hook(&**observer)) {
            tracing::error!(%error, "an observer panicked");
        }
    }
}
