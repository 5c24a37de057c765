//! What steps append to a run's streams, and what becomes of it when they start over.
//!
//! The writes go in turn, each in a task that outlives its caller. So no item of one attempt lands among the next one's.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::OwnedMutexGuard;

use super::{Attempt, Run};
use crate::codec::Payload;
use crate::store::published::{self, Author, Item};
use crate::store::{StoreError, StoreResult, persist};

/// Where one step stands with the items that it appends.
#[derive(Default)]
pub(super) struct Authorship {
    /// The number of the present execution. `None` until one appends.
    execution: Option<i64>,
    /// How many of its items count.
    items: i64,
    earlier: Earlier,
}

/// What becomes of the items that came before the progress which an earlier execution has left.
#[derive(Clone, Copy, Default, PartialEq)]
enum Earlier {
    /// The step has read that progress and so goes on from there, or there are none.
    #[default]
    Settled,
    Undecided,
    /// It has reported anew without reading it.
    Void,
}

impl Authorship {
    pub fn after(execution: Option<i64>) -> Self {
        Self { execution, ..Self::default() }
    }

    /// Returns how many items the new report stands for.
    pub fn note_report(&mut self) -> i64 {
        if self.earlier == Earlier::Settled {
            return self.items;
        }
        self.earlier = Earlier::Void;
        0
    }
}

impl Run {
    /// Whether an earlier execution of the step that `token` gives has appended something.
    pub fn has_appended(&self, token: impl FnOnce() -> i64) -> bool {
        if self.activities.lock().traces.is_empty() {
            return false;
        }
        let token = token();
        self.activities.lock().traces.get(&token).is_some_and(|trace| trace.authorship.execution.is_some())
    }

    /// The step has read its last progress, so the items from before that stand.
    pub fn keep_earlier_items(&self, attempt: &Arc<Attempt>) {
        let mut activities = self.activities.lock();
        if let Some(trace) = activities.trace_of(attempt).filter(|it| it.authorship.earlier == Earlier::Undecided) {
            trace.authorship.earlier = Earlier::Settled;
        }
    }

    /// Takes back what the step has appended since its last report, before its next attempt.
    pub async fn start_over(self: &Arc<Self>, token: i64, name: &'static str) -> StoreResult<()> {
        let run = self.clone();
        self.in_turn(async move {
            let Some((author, kept)) = run.next_execution(token) else { return Ok(()) };
            run.void(name, author, kept).await
        })
        .await
    }

    fn next_execution(&self, token: i64) -> Option<(Author, i64)> {
        let mut activities = self.activities.lock();
        let trace = activities.traces.get_mut(&token)?;
        let (execution, items) = (trace.authorship.execution? + 1, trace.report.as_ref().map_or(0, |it| it.items));
        let earlier = if items > 0 { Earlier::Undecided } else { Earlier::Settled };
        trace.authorship = Authorship { execution: Some(execution), items, earlier };
        Some((Author { token, execution }, items))
    }

    async fn void(&self, name: &str, author: Author, kept: i64) -> StoreResult<()> {
        let (core, fence) = (self.core(), self.fence());
        persist("take back a step's items", || published::start_over(&core.db, fence, name, author, kept)).await?;
        core.announce(&[fence.key]);
        Ok(())
    }

    /// Appends an item of `attempt`, unless that has been given up. Returns whether it has.
    pub async fn append(
        self: &Arc<Self>,
        attempt: &Arc<Attempt>,
        stream: String,
        payload: Payload,
    ) -> StoreResult<bool> {
        if let Some(trace) = self.activities.lock().trace_of(attempt) {
            (trace.authorship.execution, trace.has_row) = (trace.authorship.execution.or(Some(1)), true);
        }
        let (run, attempt) = (self.clone(), attempt.clone());
        self.in_turn(async move {
            if attempt.is_given_up.load(Ordering::SeqCst) {
                return Ok(false);
            }
            let next = run.next_item(&attempt);
            if let Some(((author, _, true), step)) = next.zip(attempt.step.as_ref()) {
                run.void(step.name, author, 0).await?;
            }
            let (core, fence, key) = (run.core(), run.fence(), uuid::Uuid::new_v4().to_string());
            let (token, numbers) = (attempt.caller.token, next.map(|(author, nth, _)| (author.execution, nth)));
            let item = Item { stream: &stream, payload: &payload, idempotency_key: &key, token, numbers };
            persist("append to a stream", || published::append(&core.db, fence, &item)).await?;
            if let Some((trace, (_, nth))) = run.activities.lock().trace_of(&attempt).zip(numbers) {
                trace.authorship.items = nth;
            }
            core.announce(&[fence.key]);
            Ok(true)
        })
        .await
    }

    /// Whose the next item is, its number, and whether the earlier ones must go first. `None` after the step's success.
    fn next_item(&self, attempt: &Arc<Attempt>) -> Option<(Author, i64, bool)> {
        let mut activities = self.activities.lock();
        let trace = activities.trace_of(attempt)?;
        let starts_over = std::mem::take(&mut trace.authorship.earlier) != Earlier::Settled;
        if starts_over {
            trace.report.iter_mut().for_each(|report| report.items = 0);
            (trace.authorship.items, trace.version) = (0, trace.version + 1);
        }
        let author = Author { token: attempt.caller.token, execution: trace.authorship.execution? };
        Some((author, trace.authorship.items + 1, starts_over))
    }

    async fn in_turn<T: Send + 'static>(
        &self,
        write: impl Future<Output = StoreResult<T>> + Send + 'static,
    ) -> StoreResult<T> {
        // Its place in line is taken here, so that writes keep the order in which they were first polled.
        let turn = self.activities.lock().turn.get_or_insert_default().clone();
        let mut turn = Box::pin(tokio::task::unconstrained(turn.lock_owned()));
        let at_once: Option<OwnedMutexGuard<()>> = futures_util::FutureExt::now_or_never(&mut turn);
        let core = self.core();
        let task = core.runtime.spawn(core.stopped.clone().run_until_cancelled_owned(async move {
            let _turn = match at_once {
                Some(guard) => guard,
                None => turn.await,
            };
            write.await
        }));
        task.await.ok().flatten().unwrap_or_else(|| Err(StoreError::Connect("the engine has shut down".into())))
    }
}
