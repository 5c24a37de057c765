//! Continuing a run that ended without success, under the same id.

use std::future::IntoFuture;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, StreamExt};
use serde::{Deserialize, Serialize};

use crate::engine::{Core, Durable};
use crate::error::EngineError;
use crate::model::limits::{check_id, check_name};
use crate::model::{Fence, Filter, Status};
use crate::replay::OperationKind;
use crate::replay::graph::Graph;
use crate::store::control::{self, Past, Under};
use crate::store::entries;
use crate::workflow::request::request;

/// A retry of one run. Await it.
#[must_use = "a retry does nothing until it is awaited"]
#[derive(Debug)]
pub struct Retry {
    engine: Durable,
    id: String,
    version: Option<String>,
}

/// A retry of every run that a filter matches. Await it.
#[must_use = "a retry does nothing until it is awaited"]
#[derive(Debug)]
pub struct RetryAll {
    engine: Durable,
    filter: Filter,
    version: Option<String>,
}

/// What a bulk retry did.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RetryReport {
    /// The ids of the runs that are going again.
    pub retried: Vec<String>,
    /// The ids of those that are not, and why.
    pub refused: Vec<(String, EngineError)>,
}

impl Durable {
    /// Continues a run that failed, crashed, was cancelled, timed out or used up its recovery attempts.
    ///
    /// Its successes, and the errors that it handled, are kept. The step that failed it goes again with fresh
    /// attempts, as do children that failed or were cancelled with it; its timeout starts anew; the earlier failure
    /// stays in its history. A run whose compensations have begun is refused: [re-run](Self::rerun) it.
    pub fn retry(&self, id: impl AsRef<str>) -> Retry {
        Retry { engine: self.clone(), id: id.as_ref().to_owned(), version: None }
    }

    /// [Retries](Self::retry) every run that `filter` matches and that has ended without success, whatever the
    /// filter's page size.
    pub fn retry_all(&self, filter: Filter) -> RetryAll {
        RetryAll { engine: self.clone(), filter, version: None }
    }
}

macro_rules! version_options {
    ($retry:ty) => {
        impl $retry {
            /// Continues under this engine's app version instead of the run's original one.
            pub fn current_version(self) -> Self {
                let version = self.engine.core.settings.labels.app_version.clone();
                self.app_version(version)
            }

            /// Continues under this app version instead of the run's original one; `""` is unversioned.
            pub fn app_version(self, version: impl Into<String>) -> Self {
                Self { version: Some(version.into()), ..self }
            }
        }
    };
}

version_options!(Retry);
version_options!(RetryAll);

impl IntoFuture for Retry {
    type Output = Result<(), EngineError>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { engine: Durable { core }, id, version } = self;
        Box::pin(async move {
            request(Some(&core), "retry", |asker| retry(&core, asker.fence, &id, version.as_deref())).await
        })
    }
}

impl IntoFuture for RetryAll {
    type Output = Result<RetryReport, EngineError>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move { request(Some(&self.engine.core), "retry_all", |asker| self.run(asker.fence)).await })
    }
}

impl RetryAll {
    async fn run(&self, by: Option<Fence>) -> Result<RetryReport, EngineError> {
        let mut filter = self.filter.clone().limit(Filter::MAX_LIMIT);
        let asked = if filter.statuses.is_empty() { Status::ALL } else { &self.filter.statuses };
        filter.statuses = asked.iter().copied().filter(|&status| is_retryable(status)).collect();
        let mut report = RetryReport::default();
        while !filter.statuses.is_empty() {
            let page = self.engine.list(filter.clone()).await?;
            let one = |id: String| async { (retry(&self.engine.core, by, &id, self.version.as_deref()).await, id) };
            let ids: Vec<String> = page.runs.into_iter().map(|run| run.id).collect();
            for (outcome, id) in stream::iter(ids).map(one).buffered(4).collect::<Vec<_>>().await {
                match outcome {
                    Ok(()) => report.retried.push(id),
                    Err(error) => report.refused.push((id, error)),
                }
            }
            let Some(next) = page.next else { break };
            filter = filter.after(next);
        }
        Ok(report)
    }
}

fn is_retryable(status: Status) -> bool {
    status.is_finished() && status != Status::Success
}

pub(super) fn refuse_compensated(run: &Past) -> Result<(), EngineError> {
    if run.journal.current.iter().all(|entry| entry.kind != OperationKind::Compensation) {
        return Ok(());
    }
    Err(EngineError::conflict(format!(
        "workflow {:?} has run compensations, so its recorded steps may have been undone; re-run it instead",
        run.id
    )))
}

async fn retry(core: &Core, by: Option<Fence>, id: &str, version: Option<&str>) -> Result<(), EngineError> {
    check_id(id)?;
    version.filter(|version| !version.is_empty()).iter().try_for_each(|version| check_name("app version", version))?;
    let transaction = core.db.begin().await?;
    let root = control::lock(&transaction, by, id).await?.ok_or_else(|| EngineError::no_such_run(id))?;
    if !is_retryable(root.verdict.status) {
        let (status, advice) = (root.verdict.status, "only a run that has ended without success can be retried");
        return Err(EngineError::conflict(format!("workflow {id:?} is {status}; {advice}")));
    }
    refuse_compensated(&root)?;

    let mut runs = vec![root];
    while let Some(Past { key, verdict, directives, journal, .. }) = runs.pop() {
        let graph = Graph::new(journal.current);
        let blamed = verdict.cause.and_then(|cause| cause.token);
        let failed = graph.failed(blamed, verdict.status == Status::Error);
        let (cut, named) = (graph.cut(&failed), graph.children_to_revive(&failed, blamed));
        for child in &control::failed_children(&transaction, key, &named).await? {
            let Some(child) = control::lock(&transaction, None, child).await? else { continue };
            if !child.verdict.status.is_finished() {
                return Err(EngineError::conflict(format!(
                    "its child {:?} is still stopping; retry when it has ended",
                    child.id
                )));
            }
            // A child that was undone stays as it ended, and its parent learns that again.
            runs.extend(Some(child).filter(|child| refuse_compensated(child).is_ok()));
        }
        entries::set_aside(&transaction, key, &cut).await?;
        control::revive(&transaction, key, &directives, version.map_or(Under::Original, Under::Version)).await?;
    }
    transaction.commit().await?;
    core.announce_work();
    Ok(())
}
