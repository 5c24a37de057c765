//! Finding runs that are in line, and taking them.

use std::time::{Duration, SystemTime};

use tokio_postgres::Row;

use super::codes::Slot;
use super::leases::mark;
use super::runs::{Claimed, ClaimedRow, claimed_columns};
use super::starts::Identity;
use super::turns::{self, Tenancy};
use super::{DedicatedConnection, Query, StoreError, StoreResult};
use crate::model::time::{from_micros, micros};
use crate::model::{Epoch, Incarnation, Owner, Queue, RunKey, Server, Target};

/// The transactions that the last look at the table could not see.
///
/// Asking only for their rows keeps the cost of a look independent of the backlog, and of the dead index entries
/// that pile up while some other session holds an old snapshot.
#[derive(Clone, Debug, Default)]
pub(crate) struct Horizon {
    from: i64,
    running: Vec<i64>,
    /// Whose numbers these are.
    server: Option<Server>,
}

/// A run that counts against limits.
#[derive(Debug)]
pub(crate) struct Holder {
    pub key: RunKey,
    pub workflow: String,
    pub queue: String,
    pub tenant: String,
    pub idleness: Option<Idleness>,
}

/// Why a run that keeps its slot to its end is not executing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Idleness {
    Waits,
    /// It is paused, or its executor has died.
    Stuck,
}

#[derive(Debug, Default)]
pub(crate) struct News {
    pub horizon: Horizon,
    /// Lanes that have gained runs, each with the lowest new key.
    pub lanes: Vec<(String, RunKey)>,
    /// Every run that holds a slot.
    pub holders: Vec<Holder>,
    pub queues: Vec<QueueState>,
    pub adjusted: Vec<Adjusted>,
    /// A run that waits for its key may have come to its turn.
    pub has_changed_keys: bool,
}

/// What an operator has set for a workflow or a tenant.
#[derive(Debug)]
pub(crate) struct Adjusted {
    pub target: Target,
    pub paused: bool,
    pub concurrency: Option<u32>,
}

#[derive(Debug)]
pub(crate) struct QueueState {
    /// With what an operator has set.
    pub queue: Queue,
    pub paused: bool,
    /// The starts within the rate limit's period, and when the oldest of them leaves it.
    pub recent_starts: u32,
    pub next_free: Option<SystemTime>,
}

/// One statement, so that the horizon belongs to the snapshot that the rows were read in. Another server may give the
/// same numbers again, so there it reads every row.
const NEWS: &str = "
    with changed as materialized (
        select key, lane, slot from {s}.runs where (lane is not null or slot > {Slot::None})
        and changed >= case when $4 = pg_postmaster_start_time() then $1 else 0 end
        union all
        select key, lane, slot from {s}.runs where (lane is not null or slot > {Slot::None}) and changed = any ($2))
    select 'horizon' as about, pg_snapshot_xmax(pg_current_snapshot())::text::bigint as number, null as name,
           null as queue, null as tenant, array(select pg_snapshot_xip(pg_current_snapshot())::text::bigint) as running,
           pg_postmaster_start_time() as server, (select min(id) from {s}.key_changes) is not null as flag
    union all
    select kind, concurrency, name, null, null, null, null, paused from {s}.adjustments where kind in ('workflow', 'tenant')
    union all
    select 'lane', min(key), lane, null, null, null, null, null from changed where lane is not null group by lane
    union all
    select 'holder', r.key, r.workflow, r.queue, r.tenant, null, null,
           case when r.slot = {Slot::Strict} and not exists (select from {s}.executors where incarnation = r.owner offset 0)
                then r.status in ('PAUSED', 'PENDING') end
    from (select key from changed where slot > {Slot::None} union select unnest($3)) k,
         lateral (select key, workflow, queue, tenant, slot, owner, status from {s}.runs where key = k.key offset 0) r
    where r.slot > {Slot::None}";

const QUEUES: &str = "
    select q.*, coalesce(recent.starts, 0) as recent_starts,
           recent.oldest + q.rate_period * interval '1 microsecond' as next_free
    from {s}.queue_limits() q left join lateral (
        select sum(starts)::bigint as starts, min(at) as oldest from {s}.queue_starts
        where queue = q.name and at > {s}.now() - q.rate_period * interval '1 microsecond') recent on true";

/// Claims are made one at a time across the fleet, which is what makes limits and order exact.
pub(super) const LOCK: &str = "select pg_advisory_xact_lock('{s}.queues'::regclass::oid::integer, 0)";

/// To wait for one's turn is ordinary, so the connection's short limit on that does not apply.
const CLAIM_LOCK: &str = concat!(
    "select pg_advisory_xact_lock('{s}.queues'::regclass::oid::integer, 0)
     from (select set_config('lock_timeout', '30s', true), ",
    mark!(),
    " offset 0) patient"
);

/// What has changed since `horizon`, and which of the `holders` still hold. For a `claimer`, it first takes the claim
/// lock, which the connection keeps until its next commit.
pub(crate) async fn news(
    connection: &mut DedicatedConnection,
    horizon: &Horizon,
    holders: Vec<i64>,
    claimer: Option<Incarnation>,
) -> StoreResult<News> {
    let (running, server) = (horizon.running.clone(), horizon.server.map(|server| server.0));
    let changes = Query::new(NEWS).bind(horizon.from).bind(running).bind(holders).bind(server);
    let queries = [Query::new(CLAIM_LOCK).bind(claimer.map(|me| me.0)), changes, Query::new(QUEUES)];
    let mut results =
        if claimer.is_some() { connection.hold(&queries).await? } else { connection.run_all(&queries[1..]).await? };
    let mut news = News::default();
    for row in results.pop().unwrap_or_default() {
        let (recent_starts, next_free) = (count(&row, "recent_starts")?.unwrap_or(0), row.try_get("next_free")?);
        news.queues.push(QueueState { queue: queue(&row)?, paused: row.try_get("paused")?, recent_starts, next_free });
    }
    for row in results.pop().unwrap_or_default() {
        let (number, flag): (Option<i64>, Option<bool>) = (row.try_get("number")?, row.try_get("flag")?);
        let number = number.unwrap_or(0);
        match row.try_get("about")? {
            "horizon" => {
                let server = Some(Server(row.try_get("server")?));
                news.horizon = Horizon { from: number, running: row.try_get("running")?, server };
                news.has_changed_keys = flag == Some(true);
            }
            kind @ ("workflow" | "tenant") => {
                let target = if kind == "tenant" { Target::Tenant } else { Target::Workflow }(row.try_get("name")?);
                news.adjusted.push(Adjusted {
                    target,
                    paused: flag == Some(true),
                    concurrency: count(&row, "number")?,
                });
            }
            "lane" => news.lanes.push((row.try_get("name")?, RunKey(number))),
            _ => {
                news.holders.push(Holder {
                    key: RunKey(number),
                    workflow: row.try_get("name")?,
                    queue: row.try_get("queue")?,
                    tenant: row.try_get("tenant")?,
                    idleness: flag.map(|is_stuck| if is_stuck { Idleness::Stuck } else { Idleness::Waits }),
                });
            }
        }
    }
    Ok(news)
}

fn count(row: &Row, column: &str) -> StoreResult<Option<u32>> {
    Ok(row.try_get::<_, Option<i64>>(column)?.map(|count| count.clamp(0, u32::MAX.into()) as u32))
}

fn queue(row: &Row) -> StoreResult<Queue> {
    let period = row.try_get::<_, Option<i64>>("rate_period")?.map(from_micros);
    Ok(Queue {
        name: row.try_get("name")?,
        concurrency: count(row, "concurrency")?,
        executor_concurrency: count(row, "executor_concurrency")?,
        rate_limit: count(row, "rate_starts")?.zip(period),
        strict: row.try_get("strict")?,
        per_key: count(row, "per_key")?,
        fair: row.try_get("fair")?,
    })
}

/// A request for the first runs of a lane.
#[derive(Debug)]
pub(crate) struct Peek {
    pub lane: String,
    pub from: RunKey,
    pub most: usize,
}

/// A run in a lane.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    pub key: RunKey,
    pub epoch: Epoch,
    pub has_queue_key: bool,
}

/// Answers each of `peeks` with runs in order. It runs under the claim lock.
pub(crate) async fn peek(connection: &mut DedicatedConnection, peeks: &[Peek]) -> StoreResult<Vec<Vec<Candidate>>> {
    const SQL: &str = "
        select u.n, r.* from unnest($1, $2, $3) with ordinality u (lane, first, most, n),
        lateral (select key, epoch, queue_key is not null as has_queue_key from {s}.runs where lane = u.lane and key + 0 >= u.first
                 order by key + 0 limit u.most) r";
    let query = Query::new(SQL)
        .column(peeks, |peek| peek.lane.as_str())
        .column(peeks, |peek| peek.from.0)
        .column(peeks, |peek| peek.most as i64);
    let mut found = vec![Vec::new(); peeks.len()];
    for row in &connection.hold(&[query]).await?[0] {
        let lane = found.get_mut(row.try_get::<_, i64>("n")? as usize - 1);
        let lane = lane.ok_or_else(|| StoreError::Unreadable("a lane that was not asked for".into()))?;
        let (key, epoch) = (RunKey(row.try_get("key")?), Epoch(row.try_get("epoch")?));
        lane.push(Candidate { key, epoch, has_queue_key: row.try_get("has_queue_key")? });
    }
    Ok(found)
}

/// A run to claim, and what its code says about it.
#[derive(Debug)]
pub(crate) struct Pick {
    pub run: Candidate,
    pub slot: Slot,
    pub timeout: Option<Duration>,
    pub undoable: bool,
    /// The rate-limited queue that its start counts against.
    pub rated: Option<String>,
    /// Whose turn it takes, in a fair queue.
    pub serves: Option<Tenancy>,
}

const CLAIM: &str = concat!(
    "update {s}.runs r
     set status = 'PENDING', owner = $1, executor_id = $2, app_version = $3, epoch = {s}.epoch_after(r.epoch),
         format2_epoch = {s}.epoch_after(r.epoch),
         era = case when held.first then greatest(coalesce(r.era, (select era from {s}.pruner)), 1) else r.era end,
         slot = greatest(r.slot, u.slot), changed = {s}.xid(), started_at = coalesce(r.started_at, {s}.now()),
         deadline = held.deadline, expires_at = case when r.stopping is null then held.deadline end,
         undoable = r.undoable or u.undoable and r.stopping is null,
         dedupe_key = case when r.dedupe_key not like '{KeyTag::Debounce}%' then r.dedupe_key end
     from unnest($4, $5, $6, $7, $8) u (key, epoch, slot, timeout, undoable),
          lateral (select key, started_at is null as first,
                          coalesce(deadline, {s}.now() + coalesce(timeout, u.timeout) * interval '1 microsecond') as deadline
                   from {s}.runs where key = u.key and epoch = u.epoch and coalesce(lane, '') <> ''
                   for no key update skip locked) held
     where r.key between held.key and held.key returning ",
    claimed_columns!(),
    ", held.first, exists (select from {s}.activities where run = r.key offset 0) as has_activities"
);

/// Stamped after the claim, so that a period measured from it is never shorter than one measured from the starts.
const COUNT_STARTS: &str = "
    with expired as (
        delete from {s}.queue_starts s using {s}.queue_limits() q
        where q.name = any ($1) and s.queue = q.name and s.at <= {s}.now() - q.rate_period * interval '1 microsecond')
    insert into {s}.queue_starts select queue, {s}.now(), count(*) from unnest($1) queue group by queue";

/// Takes `picks`, apart from any that is locked, and lets go of the claim lock.
pub(crate) async fn claim(
    connection: &mut DedicatedConnection,
    me: Owner,
    identity: &Identity,
    picks: &[Pick],
) -> StoreResult<Vec<ClaimedRow>> {
    let claim = Query::new(CLAIM)
        .bind(me.incarnation.0)
        .bind(identity.executor_id.as_str())
        .bind(identity.app_version.as_str())
        .column(picks, |pick| pick.run.key.0)
        .column(picks, |pick| pick.run.epoch.0)
        .column(picks, |pick| pick.slot as i16)
        .column(picks, |pick| pick.timeout.map(micros))
        .column(picks, |pick| pick.undoable);
    let rated: Vec<&str> = picks.iter().filter_map(|pick| pick.rated.as_deref()).collect();
    let mut queries = vec![super::leases::same_server(vec![me.server.0]), claim];
    if !rated.is_empty() {
        queries.push(Query::new(COUNT_STARTS).bind(rated));
    }
    let served: Vec<&Tenancy> = picks.iter().filter_map(|pick| pick.serves.as_ref()).collect();
    queries.extend((!served.is_empty()).then(|| turns::serving(&served)));
    Claimed::from_rows(&connection.run_all(&queries).await?[1], &connection.seal())
}

pub(crate) struct Swept {
    pub woken: i64,
    pub stopped: Vec<RunKey>,
    pub next_due: Option<SystemTime>,
    /// The earliest time that has passed and is not dealt with, being locked or beyond one batch.
    pub overdue: Option<SystemTime>,
}

/// Makes due runs claimable, times out expired ones and stops their children. It passes over times before `since`.
pub(crate) async fn sweep(connection: &mut DedicatedConnection, since: Option<SystemTime>) -> StoreResult<Swept> {
    let rows =
        connection.run(Query::new("select woken, stopped, next_due, overdue from {s}.sweep($1)").bind(since)).await?;
    let row = rows.first().ok_or_else(|| StoreError::Unreadable("the sweep returned nothing".into()))?;
    let stopped = row.try_get::<_, Vec<i64>>("stopped")?.into_iter().map(RunKey).collect();
    Ok(Swept {
        woken: row.try_get("woken")?,
        stopped,
        next_due: row.try_get("next_due")?,
        overdue: row.try_get("overdue")?,
    })
}
