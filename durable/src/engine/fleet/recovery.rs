//! Takes over the runs of dead executors, a page at a time.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::{Mutex, Notify};

use super::quarantine::Quarantine;
use crate::engine::Core;
use crate::engine::run::{finish, load};
use crate::error::EngineError;
use crate::model::time::between;
use crate::model::{Adjustment, Cause, Fence, Incarnation, Owner, RunKey, Status, Target};
use crate::registry::{self, NOT_REGISTERED, Resolved};
use crate::store::endings::{self, Park};
use crate::store::orphans::{self, FailedTrial, PAGE, Wanted};
use crate::store::runs::{Claimed, ClaimedRow, RunFacts, Verdict};
use crate::store::{Backoff, StoreResult, adjustments, control, persist};

const INTERVAL: Duration = Duration::from_secs(1);
const DURING_TRIALS: Duration = Duration::from_millis(100);

/// How many runs that cannot be executed here are named in the log.
const MAX_WARNINGS: usize = 20;

#[derive(Default)]
pub(in crate::engine) struct RecoverySignal {
    wanted: Notify,
    /// Held by a recovery on demand from its start, so that the background does not take the runs that it would return.
    turn: Mutex<()>,
}

impl RecoverySignal {
    pub fn notify(&self) {
        self.wanted.notify_one();
    }
}

pub(super) async fn run(core: Arc<Core>) {
    let (mut backoff, mut warned, mut quarantine) = (Backoff::default(), HashSet::new(), Quarantine::default());
    while !core.draining.is_cancelled() {
        match round(&core, &mut quarantine, &mut warned).await {
            Ok(pause) => {
                backoff.reset();
                core.draining
                    .run_until_cancelled(tokio::time::timeout(pause, core.fleet.recovery.wanted.notified()))
                    .await;
            }
            Err(error) => backoff.after("recover runs", &error).await,
        }
    }
}

/// Returns how long to wait for the next.
async fn round(core: &Arc<Core>, quarantine: &mut Quarantine, warned: &mut HashSet<String>) -> StoreResult<Duration> {
    let Some(me) = core.fleet.lease.valid() else { return Ok(INTERVAL) };
    let (version, workflows) = (&core.settings.identity.app_version, registry::runnable());
    let orphans = orphans::survey(&mut *core.maintenance.lock().await, version, &workflows).await?;
    if orphans.any_slots {
        let runs = orphans::free_slots(&mut *core.maintenance.lock().await).await?;
        tracing::warn!(runs, "freed the slots of a dead executor's runs, whose workflow or version no live one has");
        core.announce_work();
    }
    if !core.settings.recovery.enabled {
        return Ok(INTERVAL);
    }
    quarantine.accuse(core, &orphans).await?;
    let mut more = orphans.any_unsuspected;
    while more {
        let Some(_turn) = core.draining.run_until_cancelled(core.fleet.recovery.turn.lock()).await else { break };
        let Some(me) = core.fleet.lease.valid() else { return Ok(Duration::ZERO) };
        more = !take_over(core, me, Wanted::Unsuspected, &orphans.failed_trials).await?.is_empty();
    }
    if orphans.any_unknown {
        warn_of_unknown(core, warned).await?;
    }
    let may_try = !core.draining.is_cancelled() && core.fleet.lease.valid() == Some(me);
    Ok(if may_try && quarantine.tend(core, me, &orphans).await? { DURING_TRIALS } else { INTERVAL })
}

/// Recovers every run of these executors whose process is gone, and returns the keys and ids.
pub(crate) async fn on_demand(core: &Arc<Core>, executor_ids: &[String]) -> Result<Vec<(RunKey, String)>, EngineError> {
    if core.settings.client_only {
        return Err(EngineError::configuration("a client-only engine executes nothing, so it cannot recover runs"));
    }
    let (engine, executor_ids) = (core.clone(), executor_ids.to_vec());
    // In a task, so that runs are not left claimed if the caller gives up.
    let task = core.runtime.spawn(core.claimers.track_future(async move {
        let _turn = engine.fleet.recovery.turn.lock().await;
        engine.draining.run_until_cancelled(engine.fleet.lease.verdicts()).await;
        let (mut recovered, mut backoff) = (Vec::new(), Backoff::default());
        while !engine.draining.is_cancelled() {
            let Some(me) = engine.fleet.lease.valid() else {
                backoff.pause().await;
                continue;
            };
            match take_over(&engine, me, Wanted::Of(&executor_ids), &[]).await {
                Ok(page) if page.is_empty() => return Ok(recovered),
                Ok(page) => recovered.extend(page),
                Err(error) if error.is_about_the_data() => return Err(error.into()),
                Err(error) => backoff.after("recover runs", &error).await,
            }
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

/// Takes over one page or group, and returns the keys and ids.
pub(super) async fn take_over(
    core: &Arc<Core>,
    me: Owner,
    wanted: Wanted<'_>,
    failed_trials: &[FailedTrial],
) -> StoreResult<Vec<(RunKey, String)>> {
    let _arrival = core.residents.arrival();
    let (heir, workflows) = ((me, &core.settings.identity), registry::runnable());
    let rows = orphans::recover(&mut *core.maintenance.lock().await, heir, &workflows, wanted, failed_trials).await?;
    Ok(take_up(core, rows, matches!(wanted, Wanted::Of(_))).await)
}

/// Gives each of the recovered `rows` its fate.
async fn take_up(core: &Arc<Core>, rows: Vec<ClaimedRow>, on_demand: bool) -> Vec<(RunKey, String)> {
    let (mut taken, mut resumed, mut set_aside) = (Vec::new(), Vec::new(), Vec::new());
    // If they cannot be read, the line is the safe way.
    let adjusted = if rows.is_empty() { None } else { adjustments::list(&core.db).await.ok() };
    let is_adjusted = |run: &RunFacts| {
        let applies = |it: &Adjustment| match &it.target {
            Target::Workflow(name) => *name == run.workflow,
            Target::Tenant(name) => *name == run.tenant,
            _ => false,
        };
        adjusted.as_ref().is_none_or(|all| all.iter().any(applies))
    };
    for run in load::readable(core, rows).await {
        let Some(resolved) = registry::resolve(&run.facts.workflow) else { continue };
        taken.push((run.facts.fence.key, run.facts.id.clone()));
        let fate = fate(core, &run, &resolved, on_demand);
        // A run under limits goes back to its old place in line, as does one for which there is no room here.
        let direct = matches!(fate, Fate::Resume)
            && !core.draining.is_cancelled()
            && !is_adjusted(&run.facts)
            && !core.is_limited(&run.facts.queue, &run.facts.tenant, resolved.def);
        match direct.then(|| core.residents.reserve()).flatten() {
            Some(reservation) => resumed.push((run, reservation)),
            None => set_aside.push(apply(core, run, resolved, fate)),
        }
    }
    if !taken.is_empty() {
        tracing::info!(runs = taken.len(), "took over runs of a dead executor");
        crate::engine::telemetry::recovered(taken.len() as u64);
    }
    tokio::join!(load::claimed(core, resumed), join_all(set_aside));
    taken
}

async fn apply(core: &Arc<Core>, run: Claimed, resolved: Resolved, fate: Fate) {
    let fence = run.facts.fence;
    match fate {
        Fate::Resume => finish::park(core, Park::release(fence)).await,
        Fate::End(status, why) => {
            finish::end(core, &run.facts, fence, resolved.def, Verdict::failed(status, Cause::msg(why))).await
        }
        Fate::Cancel(why) => {
            let cause = Cause::msg(why);
            let stop = || control::stop(&core.db, (Some(fence), None), fence.key, Status::Cancelled, &cause, false);
            core.announce_stopped(&persist("cancel an old run", stop).await.unwrap_or_default());
        }
    }
}

async fn warn_of_unknown(core: &Core, warned: &mut HashSet<String>) -> StoreResult<()> {
    if warned.len() >= MAX_WARNINGS {
        return Ok(());
    }
    let (version, workflows) = (&core.settings.identity.app_version, registry::runnable());
    for (id, workflow) in orphans::unknown(&mut *core.maintenance.lock().await, version, &workflows).await? {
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

/// Looks for runs that this executor owns but is not executing: it lost the answer to their claim or their start, or
/// dropped them when its lease ran out, or a failover has given it the number of their owner.
pub(super) async fn release_strays(core: Arc<Core>) {
    let mut last_look: Option<Instant> = None;
    while core.draining.run_until_cancelled(tokio::time::sleep(INTERVAL)).await.is_some() {
        // A request that was given up may still commit for a while.
        let troubled = core.db.disconnected_within(Duration::from_secs(120)) || core.residents.any_interrupted();
        let is_due = troubled || last_look.is_none_or(|at| at.elapsed() > Duration::from_secs(30));
        if let Some(me) = core.fleet.lease.valid().filter(|_| is_due)
            && let Some(Ok(())) = core.draining.run_until_cancelled(settle_strays(&core, me.incarnation)).await
        {
            last_look = Some(Instant::now());
        }
    }
}

/// Puts strays back into line, which uses no attempt. One whose recovery went unanswered has yet to meet the policy.
pub(super) async fn settle_strays(core: &Arc<Core>, me: Incarnation) -> StoreResult<()> {
    let here: HashSet<_> =
        core.residents.all().iter().map(|run| (run.facts.fence.key, run.facts.fence.epoch)).collect();
    let gone = &core.residents.interrupted() - &here;
    let is_stray = |fence: &Fence| !core.residents.holds(*fence);
    let mut strays = endings::held_by(&core.db, me).await?;
    strays.retain(is_stray);
    if !strays.is_empty() {
        // Releasing a run whose claim is only slow to be answered would have it execute here and elsewhere at once.
        core.residents.all_arrived().await;
        let absent: HashSet<_> = strays.into_iter().filter(is_stray).map(|fence| (fence.key, fence.epoch)).collect();
        // Most have simply ended since the first look.
        strays = endings::held_by(&core.db, me).await?;
        strays.retain(|fence| absent.contains(&(fence.key, fence.epoch)));
    }
    let interrupted = core.residents.interrupted();
    for page in strays.chunks(PAGE) {
        let unexplained = page.iter().filter(|fence| !interrupted.contains(&(fence.key, fence.epoch)));
        let mut recovered = orphans::recovered_by(&core.db, me, unexplained.map(|fence| fence.key.0).collect()).await?;
        let fence_of = |row: &ClaimedRow| row.as_ref().map_or_else(|(fence, _)| *fence, |run| run.facts.fence);
        recovered.retain(|row| page.contains(&fence_of(row)));
        let judged: Vec<Fence> = recovered.iter().map(fence_of).collect();
        let others = page.iter().filter(|fence| !judged.contains(fence));
        let releases = join_all(others.map(|&fence| finish::park(core, Park::release(fence))));
        tokio::join!(take_up(core, recovered, false), releases);
    }
    core.residents.forget_interrupted(&gone);
    Ok(())
}
