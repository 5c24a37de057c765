//! Pausing and limiting queues, workflows, tenants and steps while the fleet runs.

use std::future::IntoFuture;
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::codec::Fingerprint;
use crate::engine::Durable;
use crate::error::{EngineError, ErrorKind};
use crate::model::adjustment::Change;
use crate::model::{Adjustment, Target};
use crate::store::{adjustments, leases};
use crate::workflow::request::{Request, request};

/// A change to the [`Adjustment`] of one [`Target`]. Await it.
#[must_use = "an adjustment does nothing until it is awaited"]
#[derive(Debug)]
pub struct Adjust {
    engine: Durable,
    target: Target,
    change: Change,
}

impl Durable {
    /// Pauses `target` or changes its limits, across the fleet. That outlasts restarts and new declarations, until it is
    /// [cleared](Adjust::clear). What is not named stays as it is.
    ///
    /// A new limit stops nothing that is executing, and does not count the runs that began under no limit at all.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// use durable::Target;
    ///
    /// engine.adjust(Target::Limit("bank".into())).concurrency(2).await?;
    /// engine.adjust(Target::Limit("bank".into())).clear().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Awaiting it gives [`NotFound`](crate::ErrorKind::NotFound) for a queue, workflow or limit that nobody has declared
    /// or used; [`InvalidInput`](crate::ErrorKind::InvalidInput) for a limit that is zero or does not suit the target;
    /// [`Conflict`](crate::ErrorKind::Conflict) while an executor is alive that is too old to obey;
    /// [`Database`](crate::ErrorKind::Database) if the database cannot be reached.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, it has taken effect whole or not at all, and can be repeated.
    pub fn adjust(&self, target: Target) -> Adjust {
        Adjust { engine: self.clone(), target, change: Change::default() }
    }

    /// What operators have set and not cleared, by kind and name.
    pub async fn adjustments(&self) -> Result<Vec<Adjustment>, EngineError> {
        request(Some(&self.core), Request::survey("adjustments"), |_| async {
            Ok(adjustments::list(&self.core.db).await?)
        })
        .await
    }

    /// [Pauses](Adjust::pause) the queue `name`.
    pub async fn pause_queue(&self, name: impl Into<String>) -> Result<(), EngineError> {
        self.adjust(Target::Queue(name.into())).pause().await
    }

    /// Ends the pause of the queue `name`.
    pub async fn resume_queue(&self, name: impl Into<String>) -> Result<(), EngineError> {
        self.adjust(Target::Queue(name.into())).resume().await
    }

    /// [Pauses](Adjust::pause) the workflow with this full name. For one run, see [`pause`](Self::pause).
    pub async fn pause_workflow(&self, name: impl Into<String>) -> Result<(), EngineError> {
        self.adjust(Target::Workflow(name.into())).pause().await
    }

    /// Ends the pause of the workflow with this full name.
    pub async fn resume_workflow(&self, name: impl Into<String>) -> Result<(), EngineError> {
        self.adjust(Target::Workflow(name.into())).resume().await
    }
}

impl Adjust {
    /// No further run of the queue, workflow or tenant begins. New ones are accepted and stay `ENQUEUED`, and those that
    /// have begun go on. Of a limit on steps, no further attempt begins.
    pub fn pause(mut self) -> Self {
        self.change.paused = Some(true);
        self
    }

    /// Ends a pause, and leaves any changed limits.
    pub fn resume(mut self) -> Self {
        self.change.paused = Some(false);
        self
    }

    /// The most runs or attempts at once, across the fleet.
    pub fn concurrency(mut self, most: u32) -> Self {
        self.change.concurrency = Some(most);
        self
    }

    /// For a queue: its [`executor_concurrency`](crate::Queue::executor_concurrency).
    pub fn executor_concurrency(mut self, runs: u32) -> Self {
        self.change.executor_concurrency = Some(runs);
        self
    }

    /// For a queue: its [`per_key`](crate::Queue::per_key).
    pub fn per_key(mut self, runs: u32) -> Self {
        self.change.per_key = Some(runs);
        self
    }

    /// For a queue or a limit on steps: the most that begin in any span of length `per`.
    pub fn rate(mut self, starts: u32, per: Duration) -> Self {
        self.change.rate = Some((starts, per));
        self
    }

    /// First goes back to what is declared, which also ends a pause.
    pub fn clear(mut self) -> Self {
        self.change.clears = true;
        self
    }

    async fn make(&self) -> Result<(), EngineError> {
        let Self { engine: Durable { core, actor }, target, change } = self;
        change.check(target)?;
        if !adjustments::is_known(&core.db, target).await? {
            return Err(EngineError::new(ErrorKind::NotFound, format!("{target} is not declared and has no runs")));
        }
        if change.restricts() && leases::any_of_format_1(&core.db).await? {
            return Err(EngineError::conflict(
                "an executor of format 1 is alive, and would not obey; upgrade them all first",
            ));
        }
        adjustments::change(&core.db, target, change, actor.name.as_deref()).await?;
        tracing::info!(by = actor.name.as_deref(), ?change, "{target} has been adjusted");
        core.announce_limits();
        Ok(())
    }
}

impl IntoFuture for Adjust {
    type Output = Result<(), EngineError>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let what = Request::change("adjust", Fingerprint::of(&(&self.target, &self.change)));
        Box::pin(async move { request(Some(&self.engine.core), what, |_| self.make()).await })
    }
}
