//! The ways in which an executor lets go of a run. Each raises the epoch, and returns the keys that it changed.

use std::time::SystemTime;

use super::codes::Refusal;
use super::query::json;
use super::runs::Verdict;
use super::starts::NewRun;
use super::{Db, Query, Seal, StoreResult};
use crate::codec::Payload;
use crate::model::{Epoch, Fence, Incarnation, RunKey, Status, Waiting};

#[derive(Debug)]
pub(crate) struct Finish {
    pub fence: Fence,
    pub verdict: Verdict,
    pub parent: Option<RunKey>,
    /// The error workflow that starts in the same transaction.
    pub handler: Option<Box<NewRun>>,
}

/// Lets go of a run that has not ended.
#[derive(Debug)]
pub(crate) struct Park {
    pub fence: Fence,
    pub status: Status,
    wake_at: Option<SystemTime>,
    expires_at: Option<SystemTime>,
    /// The last inbox row seen, if a further one should wake it.
    heard: Option<i64>,
    waiting: Vec<Waiting>,
    reason: Option<String>,
    stopping: Option<Verdict>,
}

impl Park {
    /// Back into line, for any executor.
    pub fn release(fence: Fence) -> Self {
        let (status, waiting) = (Status::Enqueued, Vec::new());
        Self { fence, status, wake_at: None, expires_at: None, heard: None, waiting, reason: None, stopping: None }
    }

    pub fn suspend(
        fence: Fence,
        wake_at: Option<SystemTime>,
        expires_at: Option<SystemTime>,
        heard: Option<i64>,
        waiting: Vec<Waiting>,
    ) -> Self {
        Self { status: Status::Suspended, wake_at, expires_at, heard, waiting, ..Self::release(fence) }
    }

    pub fn pause(fence: Fence, reason: &str, waiting: Option<Waiting>) -> Self {
        let (reason, waiting) = (Some(reason.replace('\0', "\\0")), waiting.into_iter().collect());
        Self { status: Status::Paused, reason, waiting, ..Self::release(fence) }
    }

    /// It may have counted on something that a failover has undone, and must look again before it is suspended.
    pub(super) fn reconsider(&mut self) {
        if self.status == Status::Suspended {
            *self = Self::release(self.fence);
        }
    }

    /// When it will next need attention without anyone asking.
    pub fn due(&self) -> Option<SystemTime> {
        self.wake_at.into_iter().chain(self.expires_at).min()
    }

    /// Back into line, to run its compensations and then end with `verdict`.
    pub fn unwind(fence: Fence, verdict: Verdict) -> Self {
        Self { stopping: Some(verdict), ..Self::release(fence) }
    }
}

macro_rules! end_run {
    () => {
        "update {s}.runs r
         set status = u.status, output_codec = u.codec, output = u.output, failure = u.failure, owner = null,
             epoch = r.epoch + 1, finished_at = {s}.now(), expires_at = null, slot = {Slot::None}, dedupe_key = null,
             stopping = null"
    };
}

macro_rules! ended {
    () => {
        "returning r.key, case when r.asked then {s}.leave_unanswered(r.key) end"
    };
}

const FINISH: &str = concat!(
    end_run!(),
    " from (select unnest($1), unnest($2), unnest($3), unnest($4), unnest($5), unnest($6), unnest($7))
           u (key, owner, epoch, status, codec, output, failure),
           lateral (select key from {s}.runs where key = u.key and epoch = u.epoch and coalesce(owner, 0) = u.owner
                    for no key update skip locked) held
      where r.key between held.key and held.key ",
    ended!()
);

/// Also tells parents and starts error workflows. A run whose parent is locked is skipped like one that is itself, unless
/// `$13`: most often the parent is just being suspended, and a report would then leave its waking to the sweep.
const FINISH_LINKED: &str = concat!(
    "with held as materialized (
         select u.*, own.id, own.tenant, own.app_version, own.traceparent, own.parent_key as parent
         from unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
              u (key, owner, epoch, status, codec, output, failure,
                 handler_id, handler, handler_codec, handler_input, handler_trigger)
         cross join lateral (
             select id, tenant, app_version, traceparent, case when not detached then parent_key end as parent_key
             from {s}.runs where key = u.key and epoch = u.epoch and coalesce(owner, 0) = u.owner
             for no key update skip locked) own
         left join lateral (
             select key from {s}.runs where key = own.parent_key for key share skip locked) parent on true
         where $13 or parent.key is not null or not exists (select from {s}.runs where key = own.parent_key)
     ), told as materialized (
         select {s}.report(parent, ids) from (
             select parent, array_agg(id::text order by key) as ids from held where parent is not null
             group by parent order by parent) families
     ), handled as (
         insert into {s}.runs (id, workflow, input_codec, input, trigger, tenant, traceparent, status, handling, changed)
         select handler_id, handler, handler_codec, handler_input, handler_trigger, tenant, traceparent, 'ENQUEUED',
                true, {s}.xid()
         from held where handler is not null on conflict (id) do nothing
     ) ",
    end_run!(),
    " from held u where r.key between u.key and u.key and (select count(*) from told) >= 0 ",
    ended!()
);

impl Finish {
    pub(super) fn is_linked(&self) -> bool {
        self.parent.is_some() || self.handler.is_some()
    }
}

/// One statement cannot update a row twice, so no run of `runs` may be the parent of another.
pub(super) fn finish<'a>(seal: &Seal, runs: &[&'a Finish], insists: bool) -> Query<'a> {
    debug_assert!(runs.iter().all(|run| run.verdict.status.is_finished()));
    let linked = runs.iter().any(|run| run.is_linked());
    let query = Query::new(if linked { FINISH_LINKED } else { FINISH })
        .column(runs, |run| run.fence.key.0)
        .column(runs, |run| run.fence.owner.0)
        .column(runs, |run| run.fence.epoch.0)
        .column(runs, |run| run.verdict.status.as_str())
        .payloads(seal, runs.iter().map(|run| run.verdict.output.as_ref()))
        .column(runs, |run| run.verdict.cause.as_deref().map(|cause| seal.record(cause)));
    if !linked {
        return query;
    }
    let handlers = || runs.iter().map(|run| run.handler.as_deref());
    query
        .column(handlers(), |run| run.map(|run| run.id.as_str()))
        .column(handlers(), |run| run.map(|run| run.workflow.as_str()))
        .payloads(seal, handlers().map(|run| run.map(|run| &run.input)))
        .column(handlers(), |run| run.map(|run| json(&run.trigger)))
        .bind(insists)
}

/// A run whose inbox has grown since it last looked is enqueued instead of suspended, so no wake-up is lost. The lock is
/// the one that a sender's excludes, and the inbox is looked at only once it is held.
const PARK: &str = "
    update {s}.runs r
    set status = case when held.missed then 'ENQUEUED' else u.status end,
        wake_at = case when not held.missed then u.wake_at end,
        waiting = case when not held.missed then u.waiting end,
        listening = u.heard is not null and not held.missed,
        expires_at = case when coalesce(u.stopping, r.stopping) is null
                          then least(r.deadline, case when not held.missed then u.expires_at end) end,
        reason = u.reason, owner = null, epoch = r.epoch + 1, changed = {s}.xid(),
        slot = case r.slot when {Slot::Strict} then r.slot else {Slot::None} end,
        stopping = coalesce(u.stopping, r.stopping), undoable = r.undoable or u.stopping is not null,
        failure = coalesce(u.failure, r.failure), output_codec = coalesce(u.codec, r.output_codec),
        output = coalesce(u.output, r.output)
    from unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)
         u (key, owner, epoch, status, wake_at, expires_at, heard, waiting, reason, stopping, failure, codec, output),
         lateral (select key, u.heard is not null and {s}.latest_mail(key) > u.heard as missed
                  from (select key from {s}.runs where key = u.key and epoch = u.epoch and coalesce(owner, 0) = u.owner
                        for update skip locked) locked offset 0) held
    where r.key between held.key and held.key returning r.key";

pub(super) fn park<'a>(seal: &Seal, runs: &[&'a Park]) -> Query<'a> {
    debug_assert!(
        runs.iter().all(|run| Status::Pending.successors().contains(&run.status) && !run.status.is_finished())
    );
    let verdicts = || runs.iter().map(|run| run.stopping.as_ref());
    Query::new(PARK)
        .column(runs, |run| run.fence.key.0)
        .column(runs, |run| run.fence.owner.0)
        .column(runs, |run| run.fence.epoch.0)
        .column(runs, |run| run.status.as_str())
        .column(runs, |run| run.wake_at)
        .column(runs, |run| run.expires_at)
        .column(runs, |run| run.heard)
        .column(runs, |run| (!run.waiting.is_empty()).then(|| stored_waits(seal, &run.waiting)))
        .column(runs, |run| run.reason.as_deref().map(|reason| seal.text(reason)))
        .column(verdicts(), |verdict| verdict.map(|verdict| verdict.status.as_str()))
        .column(verdicts(), |verdict| {
            verdict.and_then(|verdict| verdict.cause.as_deref()).map(|cause| seal.record(cause))
        })
        .payloads(seal, verdicts().map(|verdict| verdict?.output.as_ref()))
}

fn stored_waits(seal: &Seal, waits: &[Waiting]) -> String {
    if waits.iter().any(Waiting::may_quote_values) { seal.text(&json(&waits)) } else { json(&waits) }
}

/// Starts the run afresh with `input`. Its inbox keeps all but the messages `read` and what answers its own
/// operations. The replies that may be asked for again stay too.
pub(crate) async fn continue_as_new(db: &Db, fence: Fence, input: &Payload, read: &[i64]) -> StoreResult<()> {
    const RESTART: &str = "
        update {s}.runs
        set input_codec = $2, input = $3, generation = generation + 1, recoveries = 0, status = 'ENQUEUED',
            owner = null, epoch = epoch + 1, changed = {s}.xid(), slot = case slot when {Slot::Strict} then slot else {Slot::None} end,
            deadline = null, expires_at = null, retry = null, excused = null, era = greatest(era, 1)
        where key = $1";
    const FORGET: &str = "
        with journal as (delete from {s}.entries where run_key = $1),
             activities as (delete from {s}.activities where run = $1),
             callbacks as (delete from {s}.callbacks where run = $1),
             requests as (delete from {s}.requests
                          where run = $1 and not repeatable and answered_at < {s}.now() - interval '10 minutes'),
             keyed as (update {s}.inbox set seq = -seq, kind = {InboxKind::Spent}, codec = null, payload = null
                       where run_key = $1 and seq = any ($2) and idempotency_key is not null)
        delete from {s}.inbox where run_key = $1
        and (kind in ({InboxKind::Child}, {InboxKind::Reply}, {InboxKind::Callback})
             or seq = any ($2) and idempotency_key is null)";
    const CLOSE: &str = "
        select {s}.change_callback(run, digest, {CallbackChange::Close}, null) from {s}.callbacks where run = $1 and is_open";
    let key = fence.key.0;
    db.run_all(&[
        super::control::fence(Some(fence)),
        Query::new(RESTART).bind(key).payload(&db.seal, input),
        super::requests::refusing(fence.key, read, Refusal::ContinuedAsNew),
        Query::new(CLOSE).bind(key),
        Query::new(FORGET).bind(key).bind(read.to_vec()),
    ])
    .await?;
    Ok(())
}

/// The fences of all the runs that `owner` holds.
pub(crate) async fn held_by(db: &Db, owner: Incarnation) -> StoreResult<Vec<Fence>> {
    let rows = db.run(Query::new("select key, epoch from {s}.runs where owner = $1").bind(owner.0)).await?;
    let read = |row: &tokio_postgres::Row| {
        Ok(Fence { key: RunKey(row.try_get("key")?), owner, epoch: Epoch(row.try_get("epoch")?), ..Fence::default() })
    };
    rows.iter().map(read).collect()
}
