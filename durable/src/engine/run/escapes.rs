//! Notices steps that are called from a task which a workflow's body has spawned.
//!
//! Such a task inherits nothing from the run, so its steps are plain calls, made again at every replay. Tokio has no
//! hook for spawning, but it counts live tasks and numbers them in order. If the count rises while the body is polled,
//! the next number is drawn, and a plain call from a task numbered just below that is put down to the run.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::thread::ThreadId;

use parking_lot::Mutex;

use super::Run;
use crate::engine::Core;
use crate::model::{Notice, RunKey, WarningKind};

/// How many spawns, and how many plain calls, are remembered.
const REMEMBERED: usize = 256;

struct Spawn {
    tasks: std::ops::Range<u64>,
    /// Another thread may have spawned meanwhile. A task of this one's mostly runs on it, or is awaited by the body.
    thread: Option<ThreadId>,
    core: Weak<Core>,
    run: Weak<Run>,
    key: RunKey,
    id: String,
}

#[derive(Clone, Copy)]
struct PlainCall {
    task: u64,
    thread: ThreadId,
    step: &'static str,
}

/// Either may come first.
static RECENT: Mutex<(VecDeque<Spawn>, VecDeque<PlainCall>)> = Mutex::new((VecDeque::new(), VecDeque::new()));

fn number(task: tokio::task::Id) -> Option<u64> {
    task.to_string().parse().ok()
}

fn remember<T>(recent: &mut VecDeque<T>, item: T) {
    recent.truncate(REMEMBERED - 1);
    recent.push_front(item);
}

/// Polls the body of `run` once, with `poll`.
pub(super) fn watch<T>(run: &Arc<Run>, poll: impl FnOnce() -> T) -> T {
    let Some(core) = run.engine() else { return poll() };
    let before = core.runtime_metrics.num_alive_tasks();
    let polled = poll();
    let spawned = core.runtime_metrics.num_alive_tasks().saturating_sub(before) as u64;
    if spawned > 0
        && let Some(next) = number(core.runtime.spawn(async {}).id())
    {
        let spawn = Spawn {
            tasks: next.saturating_sub(spawned)..next,
            thread: (!run.replay.has_foreign_waker()).then(|| std::thread::current().id()),
            core: Arc::downgrade(core),
            run: Arc::downgrade(run),
            key: run.facts.fence.key,
            id: run.facts.id.clone(),
        };
        let (spawns, calls) = &mut *RECENT.lock();
        calls.iter().for_each(|call| spawn.check(call));
        remember(spawns, spawn);
    }
    polled
}

/// The step is being called outside any run.
pub(crate) fn plain_call(step: &'static str) {
    let Some(task) = tokio::task::try_id().and_then(number) else { return };
    let call = PlainCall { task, thread: std::thread::current().id(), step };
    let (spawns, calls) = &mut *RECENT.lock();
    spawns.iter().for_each(|spawn| spawn.check(&call));
    remember(calls, call);
}

impl Spawn {
    fn check(&self, call: &PlainCall) {
        if !self.tasks.contains(&call.task) || self.thread.is_some_and(|thread| thread != call.thread) {
            return;
        }
        let message = format!(
            "the step {:?} was called from a task that the workflow's body appears to have spawned, so it is not \
             recorded, runs again at every replay and has a random idempotency key; use join!, durable::branch or a \
             child workflow",
            call.step
        );
        let notice = Notice::new(WarningKind::EscapedStep, call.step, message);
        match (self.run.upgrade(), self.core.upgrade()) {
            (Some(run), _) => run.warn(notice),
            (None, Some(core)) => drop(super::warnings::store(&core, self.key, &self.id, notice)),
            (None, None) => {}
        }
    }
}
