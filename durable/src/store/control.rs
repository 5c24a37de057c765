//! Stopping, pausing, resuming and retrying runs from outside.

use super::actions::By;
use super::journals::{self, Stored};
use super::query::{Columns, json, keys};
use super::runs::Verdict;
use super::{Db, Open, Query, Seal, StoreResult};
use crate::codec::Payload;
use crate::model::{ActionKind, Actor, Cause, Fence, RunKey, Status};
use crate::replay::Directives;
use crate::replay::retry::RetryState;

/// Makes the rest of its transaction depend on `fence`, if there is one.
pub(super) fn fence(fence: Option<Fence>) -> Query<'static> {
    Query::new("select {s}.fence($1, $2, $3, $4)").fence(fence).bind(fence.map(|fence| fence.basis.reached))
}

/// Stops the run and the first of its attached descendants, on behalf of the run `by` if given. If that is the engine's
/// own doing, there is no `actor`. Returns the runs concerned.
pub(crate) async fn stop(
    db: &Db,
    (by, actor): (Option<Fence>, Option<&Actor>),
    key: RunKey,
    ending: Status,
    cause: &Cause,
    force: bool,
) -> StoreResult<Vec<RunKey>> {
    const IF_STOPPED: &str = "select key from {s}.runs where key = $5 and finished_at is null and (stopping is null or $6) for no key update";
    let kind = if force { ActionKind::Terminate } else { ActionKind::Cancel };
    let note = actor.map(|actor| By { actor, fence: by }.noting_for(kind, IF_STOPPED).bind(key.0).bind(force));
    let stop =
        Query::new("select {s}.stop($1, $2, $3, $4)").bind(key.0).bind(ending.as_str()).bind(json(cause)).bind(force);
    let queries: Vec<_> = [fence(by)].into_iter().chain(note).chain([stop]).collect();
    keys(&db.run_all(&queries).await?.pop().unwrap_or_default())
}

/// Stops some more descendants of `root`. Returns the runs concerned, and whether any are left.
pub(crate) async fn cascade(db: &Db, root: RunKey) -> StoreResult<(Vec<RunKey>, bool)> {
    let queries = ["select {s}.cascade($1, 1000)", "select from {s}.cascades where root = $1 limit 1"];
    let rows = db.run_all(&queries.map(|sql| Query::new(sql).bind(root.0))).await?;
    Ok((keys(&rows[0])?, !rows[1].is_empty()))
}

/// Returns false if the run has ended.
pub(crate) async fn pause(db: &Db, by: By<'_>, key: RunKey) -> StoreResult<bool> {
    const SQL: &str = "
        update {s}.runs
        set status = 'PAUSED', reason = coalesce(reason, 'paused on request'), owner = null, epoch = epoch + 1,
            listening = false, wake_at = case when started_at is null then wake_at end,
            expires_at = case when stopping is null then deadline end, slot = case slot when {Slot::Strict} then slot else {Slot::None} end
        where key = $1 and finished_at is null returning key";
    const IF_PAUSED: &str =
        "select key from {s}.runs where key = $5 and finished_at is null and status <> 'PAUSED' for no key update";
    let note = by.noting_for(ActionKind::Pause, IF_PAUSED).bind(key.0);
    Ok(!db.run_all(&[fence(by.fence), note, Query::new(SQL).bind(key.0)]).await?[2].is_empty())
}

/// Marks the run as one whose compensations a cancel must leave to an executor.
pub(crate) async fn mark_undoable(db: &Db, held: Fence) -> StoreResult<()> {
    let mark = Query::new("update {s}.runs set undoable = true where key = $1").bind(held.key.0);
    db.run_all(&[fence(Some(held)), mark]).await.map(drop)
}

/// A run as a retry, a resume or a re-run needs to know it.
#[derive(Debug)]
pub(crate) struct LockedRun {
    pub key: RunKey,
    pub id: String,
    pub workflow: String,
    pub queue: String,
    pub queue_key: Option<String>,
    pub tenant: String,
    pub priority: i32,
    pub generation: i32,
    pub input: Payload,
    pub verdict: Verdict,
    pub directives: Directives,
    pub retry: Option<RetryState>,
    /// Its compensations are due or under way.
    pub stopping: bool,
    /// It has been stopped, and some of its children have yet to be.
    pub cascading: bool,
    /// It is `PENDING` under an incarnation that has died.
    pub orphaned: bool,
    pub journal: Stored,
}

/// Opens a transaction in which the run `id` is locked, on behalf of the run `by` if given.
pub(crate) async fn begin<'a>(db: &'a Db, by: Option<Fence>, id: &str) -> StoreResult<Open<'a>> {
    db.begin_with(&[fence(by), Query::new("select from {s}.runs where id = $1 for no key update").bind(id)]).await
}

/// Reads a run and its journal, and keeps them as they are until `transaction` ends.
pub(crate) async fn lock(transaction: &Open<'_>, id: &str) -> StoreResult<Option<LockedRun>> {
    lock_with(transaction, id, transaction.seal()).await
}

/// Likewise, where `seal` opens all but the run's directives and retry state, which are written back.
pub(crate) async fn lock_with(transaction: &Open<'_>, id: &str, seal: &Seal) -> StoreResult<Option<LockedRun>> {
    const SQL: &str = "
        select key, id, workflow, queue, queue_key, tenant, priority, generation, input_codec, input, status, output_codec, output,
               failure, directives, retry, stopping is not null as stopping,
               exists (select from {s}.cascades where run = key) as cascading,
               owner is not null and not exists (select from {s}.executors where incarnation = owner) as orphaned
        from {s}.runs where id = $1 for no key update";
    // Reading a long journal may take a while.
    transaction.script("set local idle_in_transaction_session_timeout = 30000").await?;
    let Some(row) = transaction.run(Query::new(SQL).bind(id)).await?.pop() else { return Ok(None) };
    let key = RunKey(row.try_get("key")?);
    Ok(Some(LockedRun {
        key,
        id: row.try_get("id")?,
        workflow: row.try_get("workflow")?,
        queue: row.try_get("queue")?,
        queue_key: row.try_get("queue_key")?,
        tenant: row.try_get("tenant")?,
        priority: row.try_get("priority")?,
        generation: row.try_get("generation")?,
        input: row.input(seal)?,
        verdict: Verdict::from_row(&row, seal, row.status("status")?.unwrap_or(Status::Pending))?,
        directives: row.record(transaction.seal(), "directives")?.unwrap_or_default(),
        retry: row.record(transaction.seal(), "retry")?,
        stopping: row.try_get("stopping")?,
        cascading: row.try_get("cascading")?,
        orphaned: row.try_get("orphaned")?,
        journal: journals::read(transaction.run(journals::of_run(key)).await?, seal)?,
    }))
}

/// The app version that a run continues under.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Under<'a> {
    Original,
    Version(&'a str),
    Any,
}

/// Sets what [`with_orders`] binds. Only executors of format 2 can follow a retry that was made in it.
macro_rules! orders {
    () => {
        "directives = $2, retry = $3, app_version = case when $4 then app_version else $5 end,
         format2_epoch = coalesce(format2_epoch, case when $3 is not null then 0 end)"
    };
}

/// A retry may take another way, on which the run keeps what it had dropped. If not, its replay drops it again.
macro_rules! reopened {
    () => {
        "with callbacks as (update {s}.callbacks set is_open = true where run = $1 and not is_open and not is_answered
                            and coalesce(until > {s}.now(), true)),
              requests as (update {s}.requests set answered_at = null, refusal = null
                           where run = $1 and refusal = {Refusal::Dropped}
                           and exists (select from {s}.inbox where run_key = $1 and seq = letter offset 0))"
    };
}

fn with_orders<'a>(seal: &Seal, sql: &'static str, run: &LockedRun, under: Under<'a>) -> Query<'a> {
    Query::new(sql)
        .bind(run.key.0)
        .bind((!run.directives.is_empty()).then(|| seal.record(&run.directives)))
        .bind(run.retry.as_ref().map(|retry| seal.record(retry)))
        .bind(matches!(under, Under::Original))
        .bind(if let Under::Version(version) = under { Some(version) } else { None })
}

/// Puts a locked run that has not ended back into line, with its directives and retry state as they are in `run`.
pub(crate) async fn resume(transaction: &Open<'_>, run: &LockedRun, under: Under<'_>) -> StoreResult<()> {
    const SQL: &str = concat!(
        reopened!(),
        " update {s}.runs
         set status = 'ENQUEUED', reason = null, waiting = null, owner = null, epoch = epoch + 1, changed = {s}.xid(),
             slot = case slot when {Slot::Strict} then slot else {Slot::None} end, ",
        orders!(),
        " where key = $1"
    );
    transaction.run(with_orders(transaction.seal(), SQL, run, under)).await.map(drop)
}

/// Likewise for a run that has ended, whose failure is kept for the history.
pub(crate) async fn revive(transaction: &Open<'_>, run: &LockedRun, under: Under<'_>) -> StoreResult<()> {
    const SQL: &str = concat!(
        reopened!(),
        ", noted as (
             insert into {s}.incidents (run_key, epoch, status, executor_id, failure)
             select key, epoch, status, executor_id, failure from {s}.runs where key = $1 on conflict do nothing)
         update {s}.runs
         set status = 'ENQUEUED', epoch = epoch + 1, changed = {s}.xid(), finished_at = null, failure = null,
             output_codec = null, output = null, deadline = null, recoveries = 0, excused = null, ",
        orders!(),
        " where key = $1"
    );
    transaction.run(with_orders(transaction.seal(), SQL, run, under)).await.map(drop)
}

/// The id of a re-run that has done the work of the locked run, or is at it; or, `by_failures`, has failed at it since.
pub(crate) async fn superseded_by(
    transaction: &Open<'_>,
    key: RunKey,
    by_failures: bool,
) -> StoreResult<Option<String>> {
    let query = Query::new("select {s}.superseded_by($1, $2)").bind(key.0).bind(by_failures);
    super::query::scalar(&transaction.run(query).await?)
}

/// The ids of the attached children that were stopped with their parent, or are `named`, and did not succeed.
/// A named one that was cancelled counts only if its name maps to true.
pub(crate) async fn failed_children(
    transaction: &Open<'_>,
    parent: RunKey,
    named: &std::collections::HashMap<&str, bool>,
) -> StoreResult<Vec<String>> {
    const SQL: &str = "
        select id, failure, coalesce(stopping, status) = 'CANCELLED' as cancelled
        from {s}.runs where parent_key = $1 and not detached
        and (finished_at is not null and status <> 'SUCCESS' or stopping is not null) order by key + 0";

    let mut ids = Vec::new();
    for row in transaction.run(Query::new(SQL).bind(parent.0)).await? {
        let (id, cancelled): (String, bool) = (row.try_get("id")?, row.try_get("cancelled")?);
        if named.get(&*id).is_some_and(|&even_if_cancelled| even_if_cancelled || !cancelled)
            || row.record::<Cause>(transaction.seal(), "failure")?.is_some_and(|cause| cause.with_parent)
        {
            ids.push(id);
        }
    }
    Ok(ids)
}

/// Lets any app version take a locked run that nobody executes.
pub(crate) async fn unpin(transaction: &Open<'_>, key: RunKey) -> StoreResult<()> {
    const SQL: &str = "update {s}.runs set app_version = null, epoch = epoch + 1, changed = {s}.xid() where key = $1";
    transaction.run(Query::new(SQL).bind(key.0)).await.map(drop)
}
