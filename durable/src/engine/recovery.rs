//! Takes over the runs of dead executors, a page at a time.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::{Mutex, Notify};

use super::Core;
use super::run::{execute, finish};
use crate::error::{Cause, EngineError};
use crate::model::time::between;
use crate::model::{Fence, RunKey, Status};
use crate::registry::{self, NOT_REGISTERED, Resolved};
use crate::store::endings::{self, Park};
use crate::store::runs::{Claimed, Verdict};
use crate::store::{Backoff, StoreResult, claims, control, persist};

const PAGE: usize = 500;
const INTERVAL: Duration = Duration::from_secs(1);

/// How many runs that cannot be executed here are named in the log.
const MAX_WARNINGS: usize = 20;

#[derive(Default)]
pub(super) struct Rescue {
    wanted: Notify,
    /// Held by a recovery on demand from its start, so that the background does not take the runs that it would return.
    turn: Mutex<()>,
}

impl Rescue {
    pub fn ring(&self) {
        self.wanted.notify_one();
    }
}

pub(super) async fn run(core: Arc<Core>) {
    let mut backoff = Backoff::default();
    let mut warned = HashSet::new();
    while core.settings.recovery.enabled && !core.draining.is_cancelled() {
        let Some(turn) = core.draining.run_until_cancelled(core.rescue.turn.lock()).await else { return };
        let taken = recover_page(&core, None).await;
        drop(turn);
        let outcome = match taken {
            Ok(taken) if !taken.is_empty() => continue,
            Ok(_) => warn_of_unknown(&core, &mut warned).await,
            Err(error) => Err(error),
        };
        match outcome {
            Ok(()) => backoff.reset(),
            Err(error) => backoff.after("recover runs", &error).await,
        }
        core.draining.run_until_cancelled(tokio::time::timeout(INTERVAL, core.rescue.wanted.notified())).await;
    }
}

/// Recovers every run of these executors whose process is gone, and returns the keys and ids.
pub(crate) async fn on_demand(core: &Arc<Core>, executor_ids: &[String]) -> Result<Vec<(RunKey, String)>, EngineError> {
    if core.settings.client_only {
        return Err(EngineError::configuration("a client-only engine executes nothing, so it cannot recover runs"));
    }
    let (engine, executor_ids) = (core.clone(), executor_ids.to_vec());
    // In a task, so that runs are not left claimed if the caller gives up.
    let task = core.runtime.spawn(core.claimers.track_future(async move {
        let _turn = engine.rescue.turn.lock().await;
        engine.draining.run_until_cancelled(engine.lease.verdicts()).await;
        let mut recovered = Vec::new();
        while !engine.draining.is_cancelled() {
            let page = recover_page(&engine, Some(&executor_ids)).await?;
            if page.is_empty() {
                return Ok(recovered);
            }
            recovered.extend(page);
        }
        Err(EngineError::shut_down())
    }));
    task.await.map_err(|_| EngineError::shut_down())?
}

enum Fate {
    Resume,
    End(Status, String),
    Cancel(String),
}

fn fate(core: &Core, run: &Claimed, resolved: &Resolved, on_demand: bool) -> Fate {
    let (policy, def) = (&core.settings.recovery, resolved.def);
    let age = run.facts.created_at.map(|created| between(created, core.settings.clock.now()));
    let exceeded = run.recoveries > def.max_recovery_attempts;
    match policy.max_resume_age.filter(|&limit| age.is_some_and(|age| age > limit)) {
        // Compensations that have begun are seen through.
        _ if run.stopping.is_some() && !exceeded => Fate::Resume,
        Some(limit) if run.stopping.is_none() => Fate::Cancel(format!(
            "its executor died, and it is older than the max_resume_age of {}",
            humantime::format_duration(limit)
        )),
        _ if !def.resumable => Fate::End(Status::Crashed, "its executor died, and it is not resumable".into()),
        _ if exceeded => Fate::End(
            Status::MaxRecoveryAttemptsExceeded,
            format!("its executor died again after the max_recovery_attempts of {}", def.max_recovery_attempts),
        ),
        _ if !policy.auto_resume && !on_demand => {
            Fate::End(Status::Crashed, "its executor died, and auto_resume is off".into())
        }
        _ => Fate::Resume,
    }
}

async fn recover_page(core: &Arc<Core>, executor_ids: Option<&[String]>) -> StoreResult<Vec<(RunKey, String)>> {
    let Some(me) = core.lease.valid() else { return Ok(Vec::new()) };
    let (labels, workflows) = (&core.settings.labels, registry::runnable());
    let rows = claims::recover(&mut *core.chores.lock().await, me, labels, &workflows, executor_ids, PAGE).await?;
    let (mut taken, mut resumed, mut set_aside) = (Vec::new(), Vec::new(), Vec::new());
    for run in execute::readable(core, rows).await {
        let Some(resolved) = registry::resolve(&run.facts.workflow) else { continue };
        taken.push((run.facts.fence.key, run.facts.id.clone()));
        let fate = fate(core, &run, &resolved, executor_ids.is_some());
        // A run under limits goes back to its old place in line, as does one for which there is no room here.
        let direct =
            matches!(fate, Fate::Resume) && !core.is_limited(&run.facts.queue, &run.facts.tenant, resolved.def);
        match direct.then(|| core.residents.seat()).flatten() {
            Some(seat) => resumed.push((run, seat)),
            None => set_aside.push(apply(core, run, resolved, fate)),
        }
    }
    if !taken.is_empty() {
        tracing::info!(runs = taken.len(), "took over runs of a dead executor");
        metrics::counter!("durable_recoveries_total").increment(taken.len() as u64);
    }
    tokio::join!(execute::claimed(core, resumed), join_all(set_aside));
    Ok(taken)
}

async fn apply(core: &Arc<Core>, run: Claimed, resolved: Resolved, fate: Fate) {
    let fence = run.facts.fence;
    match fate {
        Fate::Resume => finish::park(core, Park::release(fence)).await,
        Fate::End(status, why) => {
            finish::end(core, &run.facts, resolved.def, Verdict::failed(status, Cause::msg(why))).await
        }
        Fate::Cancel(why) => {
            let cause = Cause::msg(why);
            let stop = || control::stop(&core.db, Some(fence), fence.key, Status::Cancelled, &cause, false);
            core.announce(&persist("cancel an old run", stop).await.unwrap_or_default());
            core.announce_work();
        }
    }
}

async fn warn_of_unknown(core: &Core, warned: &mut HashSet<String>) -> StoreResult<()> {
    if warned.len() >= MAX_WARNINGS {
        return Ok(());
    }
    let (version, workflows) = (&core.settings.labels.app_version, registry::runnable());
    for (id, workflow) in claims::unknown_orphans(&mut *core.chores.lock().await, version, &workflows).await? {
        if warned.len() < MAX_WARNINGS && warned.insert(id.clone()) {
            tracing::warn!(
                id,
                workflow,
                "cannot recover a run until its workflow is registered here: {NOT_REGISTERED}"
            );
            if warned.len() == MAX_WARNINGS {
                tracing::warn!("further such runs are not logged; Filter::stranded lists them all");
            }
        }
    }
    Ok(())
}

/// Releases runs that this executor owns but is not executing: it lost the answer to their claim, or dropped them
/// when its lease ran out. That uses no attempt, and the fence makes it harmless if the run was only on its way in.
pub(super) async fn release_strays(core: Arc<Core>) {
    let mut doubtful: Vec<Fence> = Vec::new();
    let mut last_look = Instant::now();
    while core.draining.run_until_cancelled(tokio::time::sleep(INTERVAL)).await.is_some() {
        let troubled = core.db.disconnected_within(Duration::from_secs(120)) || core.lease.lapsed_lately();
        if !troubled && doubtful.is_empty() && last_look.elapsed() < Duration::from_secs(30) {
            continue;
        }
        let Some(me) = core.lease.valid() else { continue };
        let Ok(mut strays) = endings::held_by(&core.db, me).await else { continue };
        last_look = Instant::now();
        strays.retain(|&fence| !core.residents.holds(fence));
        let before: HashSet<_> = doubtful.iter().map(|fence| (fence.key, fence.epoch)).collect();
        let lost = strays.extract_if(.., |fence| before.contains(&(fence.key, fence.epoch)));
        let releases: Vec<_> = lost.map(|fence| finish::park(&core, Park::release(fence))).collect();
        core.draining.run_until_cancelled(join_all(releases)).await;
        doubtful = strays;
    }
}
