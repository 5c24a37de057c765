//! Deleting old runs on request.

use std::future::IntoFuture;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::codec::Fingerprint;
use crate::engine::{Durable, prune};
use crate::error::EngineError;
use crate::model::{PruneReport, Retention};
use crate::workflow::request::{Request, request};

/// One pass of a retention policy. Await it; dropping it part-way is safe.
#[must_use = "nothing is deleted until it is awaited"]
pub struct Prune {
    engine: Durable,
    policy: Retention,
    dry_run: bool,
    progress: Box<dyn FnMut(&PruneReport) + Send>,
}

impl Durable {
    /// Deletes, in small batches, the runs that `policy` finds old enough and that no other run needs.
    ///
    /// A deleted run's id is free again: starting it makes a new run.
    pub fn prune(&self, policy: Retention) -> Prune {
        Prune { engine: self.clone(), policy, dry_run: false, progress: Box::new(|_| {}) }
    }
}

impl Prune {
    /// Only counts the runs that would be deleted.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    /// Calls `progress` with the totals so far after each batch.
    pub fn on_progress(self, progress: impl FnMut(&PruneReport) + Send + 'static) -> Self {
        Self { progress: Box::new(progress), ..self }
    }
}

impl IntoFuture for Prune {
    type Output = Result<PruneReport, EngineError>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { engine: Durable { core, .. }, policy, dry_run, progress } = self;
        Box::pin(async move {
            policy.check()?;
            let progress = Mutex::new(progress);
            let progress = |report: &PruneReport| progress.lock()(report);
            let pass = |_| async { Ok(prune(&core, &policy, dry_run, &progress).await?) };
            request(Some(&core), Request::change("prune", Fingerprint::opaque()), pass).await
        })
    }
}

impl std::fmt::Debug for Prune {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Prune").field("policy", &self.policy).field("dry_run", &self.dry_run).finish_non_exhaustive()
    }
}
