//! The system as a whole: counts, failures, activity, workflows, queues, limits, executors and health.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::engine::Durable;
use crate::error::{EngineError, ErrorKind};
use crate::model::time::{between, storable};
use crate::model::{ExecutorInfo, FailureGroup, LimitInfo, Period, QueueInfo, StatusCount, WorkflowInfo};
use crate::store::{failures, overview, shares};
use crate::workflow::request::{Request, request};

impl Durable {
    /// The number of runs in each status, in the order of [`Status::ALL`](crate::Status::ALL). Each count stops at
    /// 100,000, so the cost does not grow with the table.
    pub async fn counts(&self) -> Result<Vec<StatusCount>, EngineError> {
        request(Some(&self.core), Request::survey("counts"), |_| async { Ok(overview::counts(&self.core.db).await?) })
            .await
    }

    /// The runs that have failed, timed out or crashed, at any time or `since` then, in groups by workflow, step and kind
    /// of error. It gives the 50 largest groups among the latest 100,000 such runs.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// for group in engine.failures(None).await? {
    ///     if group.kind.contains("gateway") {
    ///         engine.bulk(durable::BulkAction::Retry, group.filter()).await?;
    ///     }
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn failures(&self, since: impl Into<Option<SystemTime>>) -> Result<Vec<FailureGroup>, EngineError> {
        let since = since.into().map(storable);
        request(Some(&self.core), Request::survey("failures"), |_| async {
            Ok(failures::groups(&self.core.db, since).await?)
        })
        .await
    }

    /// Starts, successes, failures and durations over about the last `span`, in 30 periods of whole seconds, oldest first.
    /// It reads the runs of that time, up to 100,000 of each period.
    pub async fn activity(&self, span: Duration) -> Result<Vec<Period>, EngineError> {
        const PERIODS: u64 = 30;
        let read = |_| async {
            let now = between(UNIX_EPOCH, self.core.settings.clock.now()).as_secs();
            let length = span.as_secs().div_ceil(PERIODS).clamp(1, (now / PERIODS).max(1));
            let start = |back| UNIX_EPOCH + Duration::from_secs((now / length).saturating_sub(back) * length);
            let starts = (0..PERIODS).map(start).collect();
            Ok(failures::periods(&self.core.db, starts, Duration::from_secs(length)).await?)
        };
        request(Some(&self.core), Request::survey("activity"), read).await
    }

    /// The [limits on steps](crate::Limit) that have been declared, by name.
    pub async fn limits(&self) -> Result<Vec<LimitInfo>, EngineError> {
        request(Some(&self.core), Request::survey("limits"), |_| async { Ok(shares::limits(&self.core.db).await?) })
            .await
    }

    /// The workflows that have runs or a live executor, by name.
    pub async fn workflows(&self) -> Result<Vec<WorkflowInfo>, EngineError> {
        request(Some(&self.core), Request::survey("workflows"), |_| async {
            Ok(overview::workflows(&self.core.db).await?)
        })
        .await
    }

    /// The queues that were declared or have unfinished runs, by name. It reads every unfinished run.
    pub async fn queues(&self) -> Result<Vec<QueueInfo>, EngineError> {
        request(Some(&self.core), Request::survey("queues"), |_| async { Ok(overview::queues(&self.core.db).await?) })
            .await
    }

    /// The executors of this schema, by id.
    pub async fn executors(&self) -> Result<Vec<ExecutorInfo>, EngineError> {
        request(Some(&self.core), Request::survey("executors"), |_| async {
            Ok(overview::executors(&self.core.db).await?)
        })
        .await
    }

    /// Succeeds if the engine is not shutting down, its schema can be read, and the database takes writes. A
    /// [client-only](crate::Builder::client_only) engine learns the last only from its own writes.
    pub async fn health(&self) -> Result<(), EngineError> {
        let check = |_| async {
            if self.core.draining.is_cancelled() {
                return Err(EngineError::shut_down());
            }
            let pinged = overview::ping(&self.core.db, !self.core.settings.client_only).await;
            match self.core.db.spell() {
                Some(why) => Err(EngineError::new(ErrorKind::Database, format!("the database takes no writes: {why}"))),
                None => Ok(pinged?),
            }
        };
        request(Some(&self.core), Request::survey("health"), check).await
    }
}
