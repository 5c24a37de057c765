//! Carrying a bulk action out.
//!
//! Each change notes the action's id in the run's history, in its own transaction and under a unique index. So whoever
//! takes over can go on from the last saved place, and changes no run twice.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::client::retry::{Orders, Retried};
use crate::engine::{Core, Durable};
use crate::error::{EngineError, ErrorKind};
use crate::model::{Actor, BulkAction, BulkProgress, Criteria, RunKey, RunSummary};
use crate::store::bulk::{self, Job};
use crate::store::{Backoff, StoreResult, persist, search};

const PAGE: i64 = 200;

/// How often progress is saved, which also keeps others from taking over.
const SAVE: Duration = Duration::from_millis(400);

/// How often an executor looks for one that nobody is carrying out.
const LOOK: Duration = Duration::from_secs(3);

const REFUSALS_KEPT: usize = 20;

pub(super) async fn take_over(core: Arc<Core>) {
    let mut backoff = Backoff::default();
    while core.draining.run_until_cancelled(tokio::time::sleep(LOOK)).await.is_some() {
        match take(&core, None).await {
            Ok(()) => backoff.reset(),
            Err(error) => backoff.after("look for bulk actions", &error).await,
        }
    }
}

/// Carries out the one called `id`, or else any, unless somebody is at it.
pub(super) async fn take(core: &Arc<Core>, id: Option<&str>) -> StoreResult<()> {
    if let Some(job) = bulk::take(&core.db, id).await? {
        let actor =
            Actor { name: job.progress.by.as_deref().map(Into::into), bulk: Some(job.progress.id.as_str().into()) };
        core.spawn(Box::pin(carry_out(Durable { core: core.clone(), actor }, job)));
    }
    Ok(())
}

async fn carry_out(engine: Durable, job: Job) {
    let (db, id, job) = (&engine.core.db, job.progress.id.clone(), Mutex::new(job));
    let save = async |is_over| {
        let job = job.lock().clone();
        persist("save a bulk action's progress", || bulk::save(db, &job, is_over)).await
    };
    let holding = async {
        loop {
            tokio::time::sleep(SAVE).await;
            if !matches!(save(false).await, Ok(true)) {
                break;
            }
        }
    };
    tokio::select! {
        () = holding => {}
        done = go_through(&engine, &job) => match done {
            Ok(()) => drop(save(true).await),
            Err(error) => tracing::error!(id, %error, "a bulk action cannot go on here"),
        },
    }
}

async fn go_through(engine: &Durable, job: &Mutex<Job>) -> Result<(), EngineError> {
    let (db, mut next) = (&engine.core.db, Instant::now());
    let Job { progress, criteria, pause, .. } = job.lock().clone();
    loop {
        let place = criteria.cursor(&job.lock().place)?;
        // A slow one reads few at a time, so that it does not act on what matched long ago.
        let most = if pause.is_zero() { PAGE } else { (1.0 / pause.as_secs_f64()).clamp(1.0, PAGE as f64) as i64 };
        let page = persist("list a bulk action's runs", || search::list(db, &criteria, Some(place), most)).await?;
        if page.is_empty() {
            return Ok(());
        }
        let keys = || page.iter().map(|(cursor, _)| cursor.key.0).collect();
        let done = persist("list a bulk action's runs", || bulk::done_among(db, &progress.id, keys())).await?;
        let with_parents = with_their_parents(engine, &progress, &criteria, keys()).await?;
        for (cursor, run) in &page {
            let has_ended_since = run.finished_at.is_some_and(|ended| ended > progress.created_at);
            let outcome = if done.contains(&cursor.key) {
                None
            } else if has_ended_since || with_parents.contains(&cursor.key) {
                Some(Ok(false))
            } else {
                tokio::time::sleep_until(next).await;
                // It makes up for a timer's lateness, but not for a slow spell.
                next = next.max(Instant::now().checked_sub(Duration::from_millis(2)).unwrap_or(next)) + pause;
                Some(change(engine, &progress, cursor.key, run).await)
            };
            let Job { progress, place, .. } = &mut *job.lock();
            *place = cursor.to_string();
            match outcome {
                None => {}
                Some(Ok(true)) => progress.done += 1,
                Some(Ok(false)) => progress.passed_over += 1,
                Some(Err(error)) => {
                    progress.refused += 1;
                    let is_kept = progress.refusals.len() < REFUSALS_KEPT;
                    progress.refusals.extend(is_kept.then(|| (run.id.clone(), error.to_string())));
                }
            }
        }
    }
}

/// A child is left to its parent's cancel, or the parent would see it end and act on that.
async fn with_their_parents(
    engine: &Durable,
    progress: &BulkProgress,
    criteria: &Criteria,
    runs: Vec<i64>,
) -> StoreResult<HashSet<RunKey>> {
    if progress.action != BulkAction::Cancel {
        return Ok(HashSet::new());
    }
    let under = persist("list a bulk action's runs", || search::under_a_match(&engine.core.db, criteria, runs.clone()));
    Ok(under.await?.into_iter().collect())
}

/// Returns whether the run was changed. It waits out database trouble.
async fn change(engine: &Durable, progress: &BulkProgress, key: RunKey, run: &RunSummary) -> Result<bool, EngineError> {
    let (mut orders, mut backoff) = (Orders::default(), Backoff::default());
    orders.unless_superseded = true;
    loop {
        let changed = match progress.action {
            BulkAction::Retry => (orders.carry_out(&engine.core, engine.by(None), &run.id, true).await)
                .map(|retried| matches!(retried, Retried::Yes(..))),
            BulkAction::Cancel => engine.cancel(&run.id).await.map(|()| run.stopping.is_none()),
            BulkAction::Resume => engine.resume(&run.id).await.map(|()| true),
        };
        let Err(error) = changed else { return changed };
        let is_done = persist("look at a bulk action", || bulk::done_among(&engine.core.db, &progress.id, vec![key.0]));
        if !is_done.await?.is_empty() {
            return Ok(true);
        } else if error.kind() != ErrorKind::Database || backoff.tries() >= 20 && engine.health().await.is_ok() {
            return Err(error);
        }
        backoff.pause().await;
    }
}
