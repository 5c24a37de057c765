//! Retrying every run that a filter matches.

use std::collections::{BTreeMap, HashMap};
use std::future::IntoFuture;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, StreamExt};
use serde::{Deserialize, Serialize};

use super::retry::{Orders, Retried, is_retryable};
use crate::codec::Fingerprint;
use crate::engine::Durable;
use crate::error::EngineError;
use crate::model::{Fence, Filter, RunSummary, Status, Trigger};
use crate::workflow::request::{Request, request};

/// A retry of every run that a filter matches. Await it.
#[must_use = "a retry does nothing until it is awaited"]
#[derive(Debug)]
pub struct RetryAll {
    engine: Durable,
    filter: Filter,
    orders: Orders,
    dry_run: bool,
}

/// What a bulk retry did, or in a dry run would do.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RetryReport {
    /// The ids of the runs that are going again.
    pub retried: Vec<String>,
    /// The ids of those that are not, and why.
    pub refused: Vec<(String, EngineError)>,
    /// The ids of those that were passed over, each with that of the re-run which has done its work or is at it.
    #[serde(default)]
    pub superseded: Vec<(String, String)>,
    /// How many of the retried runs had ended in each status.
    #[serde(default)]
    pub counts: BTreeMap<Status, u64>,
    /// The ids of the retried runs that had been cancelled, which somebody may have meant to stay so.
    #[serde(default)]
    pub cancelled: Vec<String>,
}

impl Durable {
    /// [Retries](Self::retry) every run that `filter` matches and that has ended without success, whatever the
    /// filter's page size. It passes over a run whose work a re-run has done or is at, with its children and with
    /// a parent that would bring it back. A child that `filter` matches is retried even if its parent has handled its error.
    ///
    /// It ends with its caller. For one that goes on after an interruption, with a rate and progress, see [`bulk`](Self::bulk).
    pub fn retry_all(&self, filter: Filter) -> RetryAll {
        let mut orders = Orders::default();
        orders.unless_superseded = true;
        RetryAll { engine: self.clone(), filter, orders, dry_run: false }
    }
}

impl RetryAll {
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

    /// Only reports what would be done.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    async fn run(&self, by: Option<Fence>) -> Result<RetryReport, EngineError> {
        let mut filter = self.filter.clone().limit(Filter::MAX_LIMIT);
        let asked = if filter.criteria.statuses.is_empty() { Status::ALL } else { &self.filter.criteria.statuses };
        filter.criteria.statuses = asked.iter().copied().filter(|&status| is_retryable(status)).collect();
        let mut report = RetryReport::default();
        // By the id of its source, the re-run that has been retried in its stead.
        let mut taken_over = HashMap::<String, String>::new();
        // Those that keep an order within their keys go last, from the oldest on.
        let mut keyed = Vec::new();
        while !filter.criteria.statuses.is_empty() {
            let mut page = self.engine.list(filter.clone()).await?;
            // A re-run goes alone, and before the older runs whose work it then does.
            let is_rerun = |run: &RunSummary| matches!(run.trigger, Trigger::Rerun { .. });
            keyed.extend(page.runs.extract_if(.., |run| run.key.is_some() && !is_rerun(run)));
            for group in page.runs.chunk_by(|one, next| !is_rerun(one) && !is_rerun(next)) {
                let retries: Vec<_> = group.iter().map(|run| self.retry(run, by, &taken_over)).collect();
                for (run, outcome) in group.iter().zip(stream::iter(retries).buffered(4).collect::<Vec<_>>().await) {
                    if let (Trigger::Rerun { id }, Ok(Retried::Yes(..))) = (&run.trigger, &outcome) {
                        taken_over.insert(id.clone(), run.id.clone());
                    }
                    report.add(run.id.clone(), outcome);
                }
            }
            let Some(next) = page.next else { break };
            filter = filter.after(next);
        }
        keyed.reverse();
        keyed.sort_by_key(|run| run.created_at);
        for run in keyed {
            let outcome = self.retry(&run, by, &taken_over).await;
            report.add(run.id, outcome);
        }
        Ok(report)
    }

    async fn retry(
        &self,
        run: &RunSummary,
        by: Option<Fence>,
        taken_over: &HashMap<String, String>,
    ) -> Result<Retried, EngineError> {
        let source = if let Trigger::Rerun { id } = &run.trigger { Some(id) } else { None };
        match taken_over.get(&run.id).or_else(|| taken_over.get(source?)) {
            Some(other) => Ok(Retried::SupersededBy(other.clone())),
            None => self.orders.carry_out(&self.engine.core, self.engine.by(by), &run.id, !self.dry_run).await,
        }
    }
}

impl RetryReport {
    fn add(&mut self, id: String, outcome: Result<Retried, EngineError>) {
        match outcome {
            Ok(Retried::Yes(status, _)) => {
                *self.counts.entry(status).or_default() += 1;
                self.cancelled.extend((status == Status::Cancelled).then(|| id.clone()));
                self.retried.push(id);
            }
            Ok(Retried::SupersededBy(other)) => self.superseded.push((id, other)),
            Err(error) => self.refused.push((id, error)),
        }
    }
}

impl IntoFuture for RetryAll {
    type Output = Result<RetryReport, EngineError>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let what = Request::change("retry_all", Fingerprint::opaque());
        Box::pin(async move { request(Some(&self.engine.core), what, |asker| self.run(asker.fence)).await })
    }
}
