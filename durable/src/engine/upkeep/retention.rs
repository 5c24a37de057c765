//! Applies a retention policy, on request or in the background.

use std::sync::Arc;
use std::time::Duration;

use crate::engine::{Core, telemetry};
use crate::model::{PruneReport, Retention, RunKey, Status};
use crate::store::{StoreResult, retention};

/// Is told the totals so far after each batch.
pub(crate) type Progress<'a> = &'a (dyn Fn(&PruneReport) + Sync);

struct Pass<'a> {
    core: &'a Core,
    policy: &'a Retention,
    dry_run: bool,
    progress: Progress<'a>,
    report: PruneReport,
}

pub(crate) async fn prune(
    core: &Core,
    policy: &Retention,
    dry_run: bool,
    progress: Progress<'_>,
) -> StoreResult<PruneReport> {
    let mut pass = Pass { core, policy, dry_run, progress, report: PruneReport::default() };
    if dry_run {
        pass.sweep().await?;
        return Ok(pass.report);
    }
    // An earlier pass may have been cut short.
    pass.clear_remains().await?;
    // Deleting a run can free the runs that it needed.
    while pass.sweep().await? > 0 && pass.report.kept > 0 {}
    if let Some(age) = policy.event_age() {
        while let rows @ 1.. = retention::delete_leftovers(&core.db, age).await? {
            pass.count_rows(rows);
        }
    }
    Ok(pass.report)
}

impl Pass<'_> {
    /// Goes through the old runs once, and returns how many of them went.
    async fn sweep(&mut self) -> StoreResult<u64> {
        let (db, ages, before) = (&self.core.db, self.policy.ages(), self.report.runs);
        self.report.kept = 0;
        // Successes last, since failed parents hold on to them.
        for &(status, _) in ages.iter().rev() {
            let mut next = Some(RunKey::default());
            while let Some(after) = next {
                let mut page = retention::page(db, &ages, status, after, self.policy.batch_size, self.dry_run).await?;
                if !self.dry_run && !page.prunable.is_empty() {
                    page.prunable = retention::delete_runs(db, &ages, &page.prunable).await?;
                    telemetry::pruned(page.prunable.len() as u64);
                    self.clear_remains().await?;
                }
                self.count_runs(status, page.prunable.len() as u64, page.kept);
                next = page.next;
            }
        }
        Ok(self.report.runs - before)
    }

    async fn clear_remains(&mut self) -> StoreResult<()> {
        while let Some(rows) = retention::delete_remains(&self.core.db).await? {
            self.count_rows(rows);
        }
        Ok(())
    }

    fn count_runs(&mut self, status: Status, gone: u64, kept: u64) {
        if gone > 0 {
            *self.report.by_status.entry(status).or_default() += gone;
        }
        self.report.runs += gone;
        self.report.kept += kept;
        (self.progress)(&self.report);
    }

    fn count_rows(&mut self, rows: u64) {
        self.report.rows += rows;
        (self.progress)(&self.report);
    }
}

/// Shutdown drops this wherever it stands; the next pass, anywhere, finishes what is left.
pub(super) async fn run(core: Arc<Core>) {
    let Some(policy) = &core.settings.retention else { return };
    let passes = async {
        loop {
            if let Err(error) = take_turn(&core, policy).await {
                tracing::warn!(%error, "could not apply the retention policy; trying again later");
            }
            tokio::time::sleep(policy.interval.min(Duration::from_secs(60))).await;
        }
    };
    core.draining.run_until_cancelled(passes).await;
}

async fn take_turn(core: &Core, policy: &Retention) -> StoreResult<()> {
    let Some(me) = core.fleet.lease.valid().map(|me| me.incarnation) else { return Ok(()) };
    if !retention::take_turn(&core.db, me, policy.interval).await? {
        return Ok(());
    }
    let PruneReport { runs, rows, kept, .. } = prune(core, policy, false, &|_| {}).await?;
    if runs + rows > 0 {
        tracing::info!(runs, rows, kept, "applied the retention policy");
    }
    retention::end_turn(&core.db, me).await
}
