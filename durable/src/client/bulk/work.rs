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
use crate::model::{Actor, BulkAction, RunKey};
use crate::store::bulk::{self, Job, Standing};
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
    let (db, mut next) = (&engine.core.db, Instant::now() + job.lock().pause_left);
    loop {
        let so_far = job.lock().clone();
        let Job { criteria, pause, .. } = &so_far;
        // A slow one reads few at a time, so that it does not act on what matched long ago.
        let most = if pause.is_zero() { PAGE } else { (1.0 / pause.as_secs_f64()).clamp(1.0, PAGE as f64) as i64 };
        let page = persist("list a bulk action's runs", || bulk::page(db, &so_far, most)).await?;
        if page.is_empty() {
            return Ok(());
        }
        tokio::time::sleep_until(next).await;
        let keys = || page.iter().map(|(_, key)| key.0).collect();
        let matching = persist("list a bulk action's runs", || search::among(db, criteria, keys())).await?;
        let matching: HashSet<RunKey> = matching.into_iter().collect();
        for &(reached, key) in &page {
            let is_wanted = matching.contains(&key);
            if is_wanted && !pause.is_zero() {
                tokio::time::sleep_until(next).await;
            }
            let began = Instant::now();
            let outcome = change(engine, &so_far, key, is_wanted).await?;
            if !matches!(outcome, Outcome::PassedOver | Outcome::DoneBefore) {
                // It makes up for a timer's lateness, but not for a slow spell.
                next = next.max(began.checked_sub(Duration::from_millis(2)).unwrap_or(next)) + *pause;
            }
            let Job { progress, place, .. } = &mut *job.lock();
            *place = reached;
            match outcome {
                Outcome::DoneBefore => {}
                Outcome::Done => progress.done += 1,
                Outcome::PassedOver => progress.passed_over += 1,
                Outcome::Refused { id, error } => {
                    progress.refused += 1;
                    let is_kept = progress.refusals.len() < REFUSALS_KEPT;
                    progress.refusals.extend(is_kept.then(|| (id, error.to_string())));
                }
            }
        }
    }
}

enum Outcome {
    Done,
    DoneBefore,
    PassedOver,
    Refused { id: String, error: EngineError },
}

/// It waits out database trouble.
async fn change(engine: &Durable, job: &Job, key: RunKey, is_wanted: bool) -> StoreResult<Outcome> {
    let progress = &job.progress;
    let standing = || persist("look at a bulk action's run", || bulk::standing(&engine.core.db, progress, key));
    let id = match standing().await? {
        Standing::Done => return Ok(Outcome::DoneBefore),
        Standing::Due { id, objection: None } if is_wanted => id,
        Standing::Due { id, objection: Some(why) } if is_wanted => {
            return Ok(Outcome::Refused { error: EngineError::conflict(format!("workflow {id:?} {why}")), id });
        }
        _ => return Ok(Outcome::PassedOver),
    };
    let (mut orders, mut backoff) = (Orders::default(), Backoff::default());
    (orders.unless_superseded, orders.version) = (true, job.version.clone());
    loop {
        let changed = match progress.action {
            BulkAction::Retry => (orders.carry_out(&engine.core, engine.by(None), &id, true).await)
                .map(|retried| matches!(retried, Retried::Yes(..))),
            BulkAction::Cancel => engine.cancel(&id).await.map(|()| true),
            BulkAction::Resume => engine.resume(&id).await.map(|()| true),
        };
        let error = match changed {
            Ok(true) => return Ok(Outcome::Done),
            Ok(false) => return Ok(Outcome::PassedOver),
            Err(error) => error,
        };
        if error.kind() == ErrorKind::Database {
            backoff.pause().await;
        }
        match standing().await? {
            Standing::Done => return Ok(Outcome::Done),
            Standing::Overtaken => return Ok(Outcome::PassedOver),
            Standing::Due { .. } if error.kind() == ErrorKind::Database && backoff.tries() < 20 => {}
            Standing::Due { .. } => return Ok(Outcome::Refused { id, error }),
        }
    }
}
