//! The steps that a run has in flight, and the progress that they report.
//!
//! A step only notes these in memory. One loop writes those of all runs, and passes over attempts that are young.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::streams::Authorship;
use super::{Attempt, Run};
use crate::codec::Payload;
use crate::engine::Core;
use crate::model::time::between;
use crate::model::{RunKey, SmallMap};
use crate::replay::{Entry, OperationKind, State};
use crate::store::activities::{self, Report, Running, Update};
use crate::store::{Backoff, StoreResult, persist};

/// Together they stay under a second.
const YOUNG: Duration = Duration::from_millis(600);
const INTERVAL: Duration = Duration::from_millis(300);

/// How many steps one statement writes.
const PAGE: usize = 256;

/// By the steps' tokens.
#[derive(Default)]
pub(super) struct Activities {
    running: SmallMap<i64, Arc<Attempt>>,
    /// Of the few steps that have something to store, until they succeed.
    pub traces: HashMap<i64, Box<Trace>>,
    /// What the writes to its streams take turns on.
    pub turn: Option<Arc<tokio::sync::Mutex<()>>>,
}

#[derive(Default)]
pub(super) struct Trace {
    pub report: Option<Report>,
    pub authorship: Authorship,
    /// Its row says that the present attempt is running, or is about to.
    is_shown: bool,
    pub has_row: bool,
    pub version: i64,
    written: i64,
}

/// The rows of steps that have succeeded, which are yet to be deleted.
#[derive(Default)]
pub(in crate::engine) struct SpentActivities(Mutex<Vec<activities::Spent>>);

impl Activities {
    /// The trace of the step, if `attempt` is the one that is running.
    pub fn trace_of(&mut self, attempt: &Arc<Attempt>) -> Option<&mut Trace> {
        self.running.get(attempt.caller.token).filter(|running| Arc::ptr_eq(running, attempt))?;
        Some(self.traces.entry(attempt.caller.token).or_default())
    }
}

impl Run {
    pub fn attempt_began(&self, attempt: &Arc<Attempt>) {
        self.activities.lock().running.insert(attempt.caller.token, attempt.clone());
    }

    pub fn attempt_ended(&self, attempt: &Attempt, has_succeeded: bool) {
        attempt.is_given_up.store(!has_succeeded, Ordering::SeqCst);
        let mut activities = self.activities.lock();
        activities.running.remove(attempt.caller.token);
        if let Some(trace) = activities.traces.get_mut(&attempt.caller.token) {
            trace.is_shown = false;
            if has_succeeded { trace.written = trace.version } else { trace.version += 1 }
        }
    }

    /// Does nothing once `attempt` has ended.
    pub fn report_progress(&self, attempt: &Arc<Attempt>, value: Payload) {
        if let Some(trace) = self.activities.lock().trace_of(attempt) {
            trace.report = Some(Report { value, at: self.now(), items: trace.authorship.note_report() });
            trace.version += 1;
        }
    }

    pub fn last_progress(&self, attempt: &Attempt) -> Option<Payload> {
        Some(self.activities.lock().traces.get(&attempt.caller.token)?.report.as_ref()?.value.clone())
    }

    pub(super) async fn load_activities(&self) -> StoreResult<()> {
        for left in persist("load progress", || activities::load(&self.core().db, self.facts.fence.key)).await? {
            let authorship = Authorship::after(left.execution);
            let trace = Trace { report: left.report, authorship, has_row: true, ..Trace::default() };
            self.activities.lock().traces.insert(left.token, Box::new(trace));
        }
        Ok(())
    }

    /// Forgets the steps whose successes are among these committed `entries`.
    pub(super) fn settle_activities(&self, entries: &[Entry]) {
        let traces = &mut self.activities.lock().traces;
        for entry in entries.iter().filter(|it| (it.kind, it.outcome.state) == (OperationKind::Step, State::Ok)) {
            if !traces.is_empty() && traces.remove(&entry.identity()).is_some_and(|trace| trace.has_row) {
                let (run, identity) = (self.facts.fence.key, entry.identity());
                self.core().spent_activities.0.lock().push(activities::Spent {
                    run,
                    identity,
                    seq: entry.seq,
                    token: entry.token,
                });
            }
        }
    }

    fn due_updates(&self) -> Vec<Update> {
        // Read first: a step that is then found running ends after this entry.
        let (fence, now) = (self.fence(), self.now());
        let mut activities = self.activities.lock();
        let Activities { running, traces, .. } = &mut *activities;
        for (&token, attempt) in running.iter() {
            if attempt.step.as_ref().is_some_and(|step| between(step.started_at, now) >= YOUNG) {
                let trace = traces.entry(token).or_default();
                trace.version += i64::from(!std::mem::replace(&mut trace.is_shown, true));
            }
        }
        let mut due = Vec::new();
        for (&token, trace) in traces.iter_mut().filter(|(_, trace)| trace.version > trace.written) {
            let attempt = running.get(token).cloned();
            if attempt.is_none() || trace.is_shown || trace.has_row {
                trace.has_row = true;
                due.push((
                    Update { fence, token, version: trace.version, running: None, report: trace.report.clone() },
                    attempt,
                ));
            }
        }
        drop(activities);
        let shown = |attempt: Arc<Attempt>| {
            let step = attempt.step.as_ref()?;
            let branch = self.replay.journal().path_of(step.branch);
            Some(Running { branch, name: step.name, attempt: attempt.number, started_at: step.started_at })
        };
        due.into_iter().map(|(update, attempt)| Update { running: attempt.and_then(shown), ..update }).collect()
    }

    /// Writes the last progress of the steps that have not succeeded, before the run leaves memory.
    pub(super) async fn flush_activities(&self) {
        if self.activities.lock().traces.values().any(|trace| trace.version > trace.written && trace.report.is_some()) {
            Box::pin(self.write_activities()).await;
        }
    }

    async fn write_activities(&self) {
        let (core, mut backoff) = (self.core(), Backoff::default());
        for page in self.due_updates().chunks(PAGE) {
            // Its row may be locked.
            while persist("write progress", || activities::write(&core.db, page))
                .await
                .is_ok_and(|held| held.is_empty())
                && core.writer.confirm(self.fence()).await.is_ok()
            {
                backoff.pause().await;
            }
        }
    }
}

pub(in crate::engine) async fn write_all(core: Arc<Core>) {
    let (mut backoff, mut ticks) = (Backoff::default(), tokio::time::interval(INTERVAL));
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        match write_once(&core).await {
            Ok(()) => backoff.reset(),
            Err(error) => backoff.after("write the progress of steps", &error).await,
        }
    }
}

async fn write_once(core: &Core) -> StoreResult<()> {
    let updates: Vec<Update> = core.residents.all().iter().flat_map(|run| run.due_updates()).collect();
    for page in updates.chunks(PAGE) {
        let held: HashSet<RunKey> = activities::write(&core.db, page).await?.into_iter().collect();
        for Update { fence, token, version, .. } in page.iter().filter(|update| held.contains(&update.fence.key)) {
            let run = core.residents.get(fence.key).filter(|run| run.facts.fence.epoch == fence.epoch);
            if let Some(trace) =
                run.as_ref().map(|run| run.activities.lock()).as_mut().and_then(|all| all.traces.get_mut(token))
            {
                trace.written = trace.written.max(*version);
            }
        }
    }
    // After the writes, which would bring such rows back. Those that an error leaves go with their runs.
    let spent = std::mem::take(&mut *core.spent_activities.0.lock());
    for page in spent.chunks(PAGE * 4) {
        activities::delete(&core.db, page).await?;
    }
    Ok(())
}
