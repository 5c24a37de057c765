//! The system as a whole: counts, workflows, queues, executors and health.

use crate::engine::Durable;
use crate::error::{EngineError, ErrorKind};
use crate::model::{ExecutorInfo, QueueInfo, StatusCount, WorkflowInfo};
use crate::store::overview;
use crate::workflow::request::{Request, request};

impl Durable {
    /// The number of runs in each status, in the order of [`Status::ALL`](crate::Status::ALL). Each count stops at
    /// 100,000, so the cost does not grow with the table.
    pub async fn counts(&self) -> Result<Vec<StatusCount>, EngineError> {
        request(Some(&self.core), Request::survey("counts"), |_| async { Ok(overview::counts(&self.core.db).await?) })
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
