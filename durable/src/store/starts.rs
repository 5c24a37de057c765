//! Creating runs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::codes::KeyTag;
use super::driver::Borrowed;
use super::query::json;
use super::{Db, Open, Query, Seal, StoreError, StoreResult};
use crate::codec::Payload;
use crate::model::time::micros;
use crate::model::{Fence, Owner, RunKey, Trigger};
use crate::replay::Directives;

#[derive(Clone, Debug)]
pub(crate) struct NewRun {
    pub id: String,
    pub workflow: String,
    pub input: Payload,
    pub options: Options,
    pub trigger: Trigger,
    /// The run is only created while this fence holds.
    pub parent: Option<Fence>,
    pub source: Option<RunKey>,
    /// A re-run starts at its source's, from which tokens derive.
    pub generation: i32,
    pub depth: u32,
    pub handling: bool,
    pub undoable: bool,
    pub traceparent: Option<String>,
    /// Its caller goes on to wait for its end.
    pub awaited: bool,
    /// Its id has just been made up, so no run has ever had it.
    pub has_new_id: bool,
    /// Its parent may have started it in an earlier execution.
    pub may_exist: bool,
    /// Who executes it at once; with `None` it is enqueued.
    pub owner: Option<Owner>,
}

/// What a caller can say about a run.
#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub queue: Option<String>,
    pub tenant: Option<String>,
    pub priority: i32,
    pub delay: Option<Duration>,
    pub timeout: Option<Duration>,
    pub detached: bool,
    pub dedupe: Option<Dedupe>,
    pub directives: Directives,
    pub key: Option<String>,
    pub labels: BTreeMap<String, String>,
    /// Of a debounce.
    pub max_wait: Option<Duration>,
    /// The operator who starts it.
    pub actor: Option<Arc<str>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Dedupe {
    pub key: String,
    pub debounce: bool,
}

/// The identity that an executor puts on the runs that it owns.
#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub executor_id: String,
    pub app_version: String,
}

impl NewRun {
    pub fn new(id: String, workflow: String, input: Payload, options: Options) -> Self {
        Self {
            id,
            workflow,
            input,
            options,
            trigger: Trigger::Call,
            parent: None,
            source: None,
            generation: 0,
            depth: 0,
            handling: false,
            undoable: false,
            traceparent: None,
            awaited: false,
            has_new_id: false,
            may_exist: false,
            owner: None,
        }
    }

    fn directives(&self, seal: &Seal) -> Option<String> {
        (!self.options.directives.is_empty()).then(|| seal.record(&self.options.directives))
    }

    fn labels(&self) -> Option<String> {
        (!self.options.labels.is_empty()).then(|| json(&self.options.labels))
    }

    /// Whether it has rows in other tables from its start.
    fn is_equipped(&self) -> bool {
        let Options { key, labels, actor, .. } = &self.options;
        key.is_some() || !labels.is_empty() || actor.is_some() || self.source.is_some()
    }

    /// Whether it needs none of the columns that [`insert`]'s short statement leaves at their defaults.
    fn is_plain(&self) -> bool {
        let Options { tenant, priority, delay, timeout, directives, .. } = &self.options;
        let options = !self.is_equipped()
            && tenant.is_none()
            && *priority == 0
            && delay.is_none()
            && timeout.is_none()
            && directives.is_empty();
        options && self.trigger == Trigger::Call && !self.handling && !self.undoable && self.traceparent.is_none()
    }
}

/// A run of a workflow or tenant that an operator has paused or limited gets no owner, and so goes into line.
///
/// `$taken` leaves out the ids that are. The era is read in the statement's snapshot, so an id that a run may have had
/// must be free in that snapshot too: a prune that frees it later may have raised the era.
macro_rules! insert_plain {
    ($taken:literal) => {
        concat!(
            "
    insert into {s}.runs (id, workflow, input_codec, input, queue, owner, status, epoch, executor_id, app_version,
                          started_at, changed, format2_epoch, era)
    select id, workflow, codec, input, queue, owner, case when owner is null then 'ENQUEUED' else 'PENDING' end,
           case when owner is null then 0 else {s}.epoch_after(0) end, case when owner is not null then $1 end,
           case when owner is not null then $2 end, case when owner is not null then {s}.now() end,
           case when owner is null then {s}.xid() end, case when owner is not null then 0 end,
           case when owner is not null then (select era from {s}.pruner) end
    from (select id, workflow, codec, input, queue,
                 case when workflow <> all (array(select name from {s}.adjustments where kind = 'workflow')) then owner end
          from (select unnest($3), unnest($4), unnest($5), unnest($6), unnest($7), unnest($8))
               u (id, workflow, codec, input, queue, owner) offset 0) u (id, workflow, codec, input, queue, owner)
    ",
            $taken,
            " returning id, key, deadline, era, epoch, pg_postmaster_start_time(), ctid"
        )
    };
}

macro_rules! insert {
    () => {
        "insert into {s}.runs (id, workflow, input_codec, input, queue, owner, status, epoch, executor_id, app_version,
                          started_at, changed, tenant, priority, wake_at, timeout, deadline, expires_at, trigger,
                          directives, traceparent, source_key, depth, detached, handling, undoable, parent_key,
                          generation, queue_key, format2_epoch, era)
    select id, workflow, codec, input, queue, owner, case when owner is null then 'ENQUEUED' else 'PENDING' end,
           case when owner is null then 0 else {s}.epoch_after(0) end, case when owner is not null then $1 end,
           case when owner is not null then $2 end, started_at, case when owner is null then {s}.xid() end,
           tenant, priority, {s}.now() + delay * interval '1 microsecond', timeout,
           started_at + timeout * interval '1 microsecond', started_at + timeout * interval '1 microsecond', trigger,
           directives, traceparent, case when source is not null then {s}.hold_source(source) end, depth, detached,
           handling, undoable, parent, generation, queue_key, case when owner is not null or queue_key is not null then 0 end,
           case when owner is not null then (select era from {s}.pruner) end
    from unnest($3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21, $22, $23, $24,
                $25)
         u (id, workflow, codec, input, queue, asker, tenant, priority, delay, timeout, trigger, directives,
            traceparent, source, depth, detached, handling, undoable, parent, parent_owner, parent_epoch,
            generation, queue_key),
         lateral (select case when not exists (select from {s}.adjustments where kind = 'workflow' and name = u.workflow offset 0)
                               and not exists (select from {s}.adjustments where kind = 'tenant' and name = u.tenant offset 0)
                         then asker end offset 0) o (owner),
         lateral (select case when owner is not null then {s}.now() end) t (started_at)
    where (owner is null or not exists (select from {s}.runs taken where taken.id = u.id offset 0))
      and (parent is null or exists (
        select from {s}.runs p where p.key = u.parent and p.epoch = u.parent_epoch and coalesce(p.owner, 0) = u.parent_owner
        for share skip locked))
    on conflict (id) do nothing
    returning id, key, deadline, era, epoch, pg_postmaster_start_time(), ctid"
    };
}

/// `equip` is called once all the rows are there, in the order of their keys.
const INSERT_EQUIPPED: &str = concat!(
    "with made as (",
    insert!(),
    ", queue, queue_key, source_key)
     select made.*, {s}.equip(key, queue, queue_key, ($26)[n]::pg_catalog.jsonb, source_key, ($27)[n])
     from (select *, array_position($3, id::text) as n from made order by key offset 0) made"
);

/// Returns a row for each run created. It leaves out taken ids, and children of locked or lost parents. Unless it is a
/// `repeat`, an id that has just been made up is not looked for, and fails the statement if it is there.
pub(super) fn insert<'a>(identity: &'a Identity, seal: &Seal, runs: &[&'a NewRun], repeat: bool) -> Query<'a> {
    let plain = runs.iter().all(|run| run.is_plain());
    let equipped = runs.iter().any(|run| run.is_equipped());
    let sql = match plain {
        true if !repeat && runs.iter().all(|run| run.has_new_id) => insert_plain!(""),
        true => insert_plain!(
            "where owner is null or not exists (select from {s}.runs taken where taken.id = u.id offset 0)
             on conflict (id) do nothing"
        ),
        false if equipped => INSERT_EQUIPPED,
        false => insert!(),
    };
    let query = Query::new(sql)
        .bind(identity.executor_id.as_str())
        .bind(identity.app_version.as_str())
        .column(runs, |run| run.id.as_str())
        .column(runs, |run| run.workflow.as_str())
        .payloads(seal, runs.iter().map(|run| Some(&run.input)))
        .column(runs, |run| run.options.queue.as_deref().unwrap_or(""))
        .column(runs, |run| run.owner.map(|owner| owner.incarnation.0));
    if plain {
        return query;
    }
    let query = query
        .column(runs, |run| run.options.tenant.as_deref().unwrap_or(""))
        .column(runs, |run| run.options.priority)
        .column(runs, |run| run.options.delay.map(micros))
        .column(runs, |run| run.options.timeout.map(micros))
        .column(runs, |run| (run.trigger != Trigger::Call).then(|| json(&run.trigger)))
        .column(runs, |run| run.directives(seal))
        .column(runs, |run| run.traceparent.as_deref())
        .column(runs, |run| run.source.map(|source| source.0))
        .column(runs, |run| run.depth as i32)
        .column(runs, |run| run.options.detached)
        .column(runs, |run| run.handling)
        .column(runs, |run| run.undoable)
        .column(runs, |run| run.parent.map(|parent| parent.key.0))
        .column(runs, |run| run.parent.map(|parent| parent.owner.0))
        .column(runs, |run| run.parent.map(|parent| parent.epoch.0))
        .column(runs, |run| run.generation)
        .column(runs, |run| run.options.key.as_deref());
    if !equipped {
        return query;
    }
    query.column(runs, |run| run.labels()).column(runs, |run| run.options.actor.as_deref())
}

/// Enqueues `runs` in their order, and returns for each the run that it has made or found.
pub(crate) async fn enqueue_all(
    transaction: &Open<'_>,
    identity: &Identity,
    runs: &[NewRun],
) -> StoreResult<Vec<Enqueued>> {
    const FIND: &str = "
        select r.* from unnest($1) with ordinality u (id, n),
               lateral (select key, id, workflow from {s}.runs where id = u.id offset 0) r order by n";
    let (seal, mut found) = (transaction.seal(), Vec::with_capacity(runs.len()));
    let are_alike = |one: &NewRun, next: &NewRun| {
        [one, next].iter().all(|run| run.options.dedupe.is_none() && run.input.size() < 16 << 10)
    };
    for page in runs.chunk_by(are_alike).flat_map(|alike| alike.chunks(500)) {
        let query = match page {
            [run] => enqueue_query(ENQUEUE, seal, run),
            _ => {
                transaction.run(insert(identity, seal, &Vec::from_iter(page), true)).await?;
                Query::new(FIND).column(page, |run| run.id.as_str())
            }
        };
        let rows = transaction.run(query).await?;
        if rows.len() != page.len() {
            return Err(StoreError::Unreadable("a run was pruned while it was being attached to".into()));
        }
        found.extend(rows.iter().map(Enqueued::from_row).collect::<StoreResult<Vec<_>>>()?);
    }
    Ok(found)
}

/// The run that a call of `enqueue` created or found.
#[derive(Debug, Deserialize)]
pub(crate) struct Enqueued {
    pub key: RunKey,
    pub id: String,
    pub workflow: String,
}

impl Enqueued {
    fn from_row(row: &tokio_postgres::Row) -> StoreResult<Self> {
        Ok(Self { key: RunKey(row.try_get("key")?), id: row.try_get("id")?, workflow: row.try_get("workflow")? })
    }
}

fn enqueue_query<'a>(sql: &'static str, seal: &Seal, run: &'a NewRun) -> Query<'a> {
    let options = &run.options;
    let dedupe = options.dedupe.as_ref().map(|dedupe| {
        let tag = if dedupe.debounce { KeyTag::Debounce } else { KeyTag::Dedupe };
        format!("{}{}", tag.character(), dedupe.key)
    });
    Query::new(sql)
        .bind(run.id.as_str())
        .bind(run.workflow.as_str())
        .payload(seal, &run.input)
        .bind(options.queue.as_deref().unwrap_or(""))
        .bind(options.tenant.as_deref().unwrap_or(""))
        .bind(options.priority)
        .bind(options.delay.map(micros))
        .bind(options.timeout.map(micros))
        .bind(dedupe)
        .bind(run.directives(seal))
        .bind(run.traceparent.as_deref())
        .bind(run.handling)
        .bind(options.key.as_deref())
        .bind(run.labels())
        .bind(options.max_wait.map(micros))
        .bind(options.actor.as_deref())
}

macro_rules! enqueue {
    () => {
        "{s}.enqueue_run($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15::pg_catalog.jsonb, $16, $17)"
    };
}
const ENQUEUE: &str = concat!("select * from ", enqueue!());

/// Enqueues a run that has a deduplication key. Since callers share it, it is nobody's child.
pub(crate) async fn enqueue(db: &Db, run: &NewRun) -> StoreResult<Enqueued> {
    let query = enqueue_query(ENQUEUE, &db.seal, run);
    let rows = db.run_all(&[super::control::fence(run.parent), query]).await?;
    let row = rows[1].first().ok_or_else(|| StoreError::Unreadable("enqueue returned no run".into()))?;
    Enqueued::from_row(row)
}

pub(super) fn enqueuing_if_absent<'a>(seal: &Seal, run: &'a NewRun) -> Query<'a> {
    const SQL: &str = concat!("select from ", enqueue!(), " where not exists (select from {s}.runs where id = $1)");
    enqueue_query(SQL, seal, run)
}

/// Enqueues a run in the caller's transaction, with the hint that there is work.
pub(crate) async fn enqueue_in(transaction: Borrowed<'_>, db: &Db, run: &NewRun) -> StoreResult<Enqueued> {
    const SQL: &str = concat!("select run.*, pg_catalog.pg_notify({channel}, 'w') from ", enqueue!(), " run");
    transaction.ask(&db.schema, enqueue_query(SQL, &db.seal, run)).await
}
