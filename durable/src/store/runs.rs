//! Reading runs: to execute them, and to learn how they ended.

use std::sync::Arc;
use std::time::SystemTime;

use tokio_postgres::Row;

use super::codes::Slot;
use super::query::{Columns, scalar, values};
use super::{Db, Query, Seal, StoreError, StoreResult};
use crate::codec::Payload;
use crate::model::{Basis, Cause, Epoch, Era, Failure, Fence, Incarnation, RunKey, Server, Status, Trigger};
use crate::replay::Directives;
use crate::replay::retry::RetryState;

/// What stays the same while an executor holds a run.
#[derive(Clone, Debug, Default)]
pub(crate) struct RunFacts {
    pub fence: Fence,
    pub id: String,
    pub workflow: String,
    pub queue: String,
    pub tenant: String,
    pub trigger: Trigger,
    pub generation: i32,
    pub era: Era,
    pub depth: u32,
    pub handling: bool,
    /// The parent that is told of the run's end.
    pub reports_to: Option<RunKey>,
    pub deadline: Option<SystemTime>,
    pub created_at: Option<SystemTime>,
    /// It counts against a limit.
    pub holds_slot: bool,
    /// Its inbox was not empty when it was claimed.
    pub has_mail: bool,
    /// Some of its steps had left progress or items when it was claimed.
    pub has_activities: bool,
    /// It has lost an executor before.
    pub was_recovered: bool,
}

/// A run that this executor has just come to own.
#[derive(Debug)]
pub(crate) struct Claimed {
    pub facts: RunFacts,
    pub input: Payload,
    /// The size of the input if that is too large to come with a claim, and so has yet to be read.
    pub unread_input: Option<usize>,
    pub directives: Directives,
    pub retry: Option<Box<RetryState>>,
    pub source: Option<RunKey>,
    pub traceparent: Option<String>,
    /// Nobody has executed it before.
    pub first: bool,
    /// Its recoveries, less those that were put down to other runs.
    pub recoveries: u32,
    pub undoable: bool,
    pub stopping: Option<Box<Verdict>>,
}

/// How a run ends.
#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub status: Status,
    /// The value, or the error if the workflow returned one of its own type.
    pub output: Option<Payload>,
    pub cause: Option<Box<Cause>>,
}

/// A run as one who awaits it sees it.
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    pub key: RunKey,
    pub status: Status,
    pub output: Option<Payload>,
    /// Present if it ended without success.
    pub failure: Option<Box<Failure>>,
}

impl Verdict {
    pub fn failed(status: Status, cause: Cause) -> Self {
        Self { status, output: None, cause: Some(Box::new(cause)) }
    }

    pub fn failure(&self, id: &str, workflow: &str) -> Option<Box<Failure>> {
        (self.status.is_finished() && self.status != Status::Success).then(|| {
            let cause = self.cause.as_deref().cloned().unwrap_or_else(|| Cause::msg("no cause was recorded"));
            Box::new(cause.into_failure(id, workflow, self.status))
        })
    }

    pub fn seen(self, key: RunKey, id: &str, workflow: &str) -> Seen {
        Seen { key, status: self.status, failure: self.failure(id, workflow), output: self.output }
    }

    pub(super) fn from_row(row: &Row, seal: &Seal, status: Status) -> StoreResult<Self> {
        Ok(Self { status, output: row.payload(seal, "output_codec", "output")?, cause: cause(row, seal)? })
    }
}

/// A failure that cannot be read must not hide that the run ended.
pub(super) fn cause(row: &Row, seal: &Seal) -> StoreResult<Option<Box<Cause>>> {
    match row.record(seal, "failure") {
        Err(error @ StoreError::Sealed(_)) => Err(error),
        cause => Ok(cause.unwrap_or_else(|error| Some(Cause::msg(error.to_string()))).map(Box::new)),
    }
}

/// The columns of `r` that [`Claimed::from_row`] reads, apart from `first` and `has_activities`.
macro_rules! claimed_columns {
    () => {
        "r.key, r.owner, r.epoch, r.id, r.workflow, r.queue, r.tenant, r.trigger, r.generation, r.depth, r.handling,
         case when not r.detached then r.parent_key end as reports_to, r.deadline, r.created_at, r.slot, r.queue_key is not null as has_queue_key,
         r.signals > 0 or exists (select from {s}.mailboxes where run = r.key offset 0) as has_mail,
         r.input_codec, case when octet_length(r.input) <= 16384 then r.input end as input,
         octet_length(r.input) as input_size, r.directives, r.source_key, r.traceparent, r.recoveries, r.excused,
         r.undoable, r.stopping, r.failure, r.output_codec, r.output, r.era, r.retry,
         pg_postmaster_start_time() as server, r.ctid"
    };
}
pub(super) use claimed_columns;

/// A claimed row, or the fence with which to set it aside if it cannot be read.
pub(crate) type ClaimedRow = Result<Claimed, (Fence, StoreError)>;

impl Claimed {
    pub(super) fn from_rows(rows: &[Row], seal: &Seal) -> StoreResult<Vec<ClaimedRow>> {
        let read = |row: &Row| {
            let fence = Fence {
                key: RunKey(row.try_get("key")?),
                owner: Incarnation(row.try_get("owner")?),
                epoch: Epoch(row.try_get("epoch")?),
                basis: Basis { server: Some(Server(row.try_get("server")?)), reached: 0 },
                row: row.try_get("ctid")?,
            };
            Ok(Self::from_row(row, seal, fence).map_err(|error| (fence, error)))
        };
        rows.iter().map(read).collect()
    }

    fn from_row(row: &Row, seal: &Seal, fence: Fence) -> StoreResult<Self> {
        let (recoveries, excused): (i32, Option<i32>) = (row.try_get("recoveries")?, row.try_get("excused")?);
        let (input, size) = (row.payload(seal, "input_codec", "input")?, row.try_get::<_, i32>("input_size")?);
        let facts = RunFacts {
            fence,
            id: row.try_get("id")?,
            workflow: row.try_get("workflow")?,
            queue: row.try_get("queue")?,
            tenant: row.try_get("tenant")?,
            trigger: row.json("trigger")?.unwrap_or_default(),
            generation: row.try_get("generation")?,
            era: Era(row.try_get::<_, Option<i32>>("era")?.unwrap_or(0)),
            depth: row.try_get::<_, i32>("depth")?.unsigned_abs(),
            handling: row.try_get("handling")?,
            reports_to: row.try_get::<_, Option<i64>>("reports_to")?.map(RunKey),
            deadline: row.try_get("deadline")?,
            created_at: row.try_get("created_at")?,
            has_mail: row.try_get("has_mail")?,
            has_activities: row.try_get("has_activities")?,
            was_recovered: recoveries > 0,
            holds_slot: row.try_get::<_, i16>("slot")? != Slot::None as i16 || row.try_get("has_queue_key")?,
        };
        Ok(Self {
            facts,
            unread_input: input.is_none().then_some(size as usize),
            input: input.unwrap_or_else(|| Payload::from_parts(0, Vec::new())),
            directives: row.record(seal, "directives")?.unwrap_or_default(),
            retry: row.record(seal, "retry")?.map(Box::new),
            source: row.try_get::<_, Option<i64>>("source_key")?.map(RunKey),
            traceparent: row.try_get("traceparent")?,
            first: row.try_get("first")?,
            recoveries: (recoveries - excused.unwrap_or(0)).max(0).unsigned_abs(),
            undoable: row.try_get("undoable")?,
            stopping: row
                .status("stopping")?
                .map(|status| Verdict::from_row(row, seal, status))
                .transpose()?
                .map(Box::new),
        })
    }
}

impl Seen {
    pub(super) fn from_row(row: &Row, seal: &Seal) -> StoreResult<Self> {
        let status = row.status("status")?.unwrap_or(Status::Pending);
        let (key, id, workflow) = (RunKey(row.try_get("key")?), row.try_get("id")?, row.try_get("workflow")?);
        Ok(Verdict::from_row(row, seal, status)?.seen(key, id, workflow))
    }
}

/// Who a run is, without its payloads.
#[derive(Debug)]
pub(crate) struct Found {
    pub key: RunKey,
    pub workflow: String,
    pub status: Status,
    pub reports_to: Option<RunKey>,
}

pub(crate) async fn find(db: &Db, id: &str) -> StoreResult<Option<Found>> {
    const SQL: &str = "select key, workflow, status, case when not detached then parent_key end as reports_to
         from {s}.runs where id = $1";
    let read = |row: &Row| {
        Ok(Found {
            key: RunKey(row.try_get("key")?),
            workflow: row.try_get("workflow")?,
            status: row.status("status")?.unwrap_or(Status::Pending),
            reports_to: row.try_get::<_, Option<i64>>("reports_to")?.map(RunKey),
        })
    };
    db.run(Query::new(SQL).bind(id)).await?.first().map(read).transpose()
}

pub(crate) async fn see(db: &Db, id: &str) -> StoreResult<Option<Seen>> {
    Ok(see_when(db, &db.seal.for_show(), id).await?.map(|(seen, _)| seen))
}

/// The run `id`, and when it ended.
pub(crate) async fn see_when(db: &Db, seal: &Seal, id: &str) -> StoreResult<Option<(Seen, Option<SystemTime>)>> {
    const SQL: &str =
        "select key, id, workflow, status, output_codec, output, failure, finished_at from {s}.runs where id = $1";
    let read = |row: &Row| Ok((Seen::from_row(row, seal)?, row.try_get("finished_at")?));
    db.run(Query::new(SQL).bind(id)).await?.first().map(read).transpose()
}

/// Those of `runs` that have ended or are paused, each by its place in `runs`; `None` for one that is gone. A key alone
/// would not do, since a failover can give it to another run.
pub(crate) async fn settled(db: &Db, runs: &[(RunKey, Arc<str>)]) -> StoreResult<Vec<(usize, Option<Seen>)>> {
    const SQL: &str = "
        select u.place, r.key, r.id, r.workflow, r.status, r.output_codec, r.output, r.failure
        from unnest($1, $2) with ordinality u (key, id, place)
        left join lateral (select * from {s}.runs where key = u.key offset 0) r on r.id = u.id
        where r.id is null or r.status not in ('ENQUEUED', 'PENDING', 'SUSPENDED')";
    let read = |row: &Row| {
        let exists = row.try_get::<_, Option<&str>>("id")?.is_some();
        Ok((
            row.try_get::<_, i64>("place")? as usize - 1,
            exists.then(|| Seen::from_row(row, &db.seal.for_show())).transpose()?,
        ))
    };
    db.run(Query::new(SQL).column(runs, |(key, _)| key.0).column(runs, |(_, id)| &**id))
        .await?
        .iter()
        .map(read)
        .collect()
}

/// For each of `fences` in turn, the run's latest inbox number; `None` if it has changed hands or is gone.
pub(crate) async fn mail_if_held(db: &Db, fences: &[Fence]) -> StoreResult<Vec<Option<i64>>> {
    const SQL: &str = "
        select (select coalesce((select latest from {s}.mailboxes where run = u.key), signals) from {s}.runs
                where key = u.key and epoch = u.epoch)
        from unnest($1, $2) with ordinality u (key, epoch, place) order by place";
    let query = Query::new(SQL).column(fences, |fence| fence.key.0).column(fences, |fence| fence.epoch.0);
    values(&db.run(query).await?)
}

/// Gives a row for each of `fences`: the server, if on it the fence holds and the journal is as long as the fence's holder
/// has made it.
pub(super) fn confirming<'a>(fences: &[Fence]) -> Query<'a> {
    const SQL: &str = "
        select (select pg_postmaster_start_time() from {s}.runs
                where key = u.key and coalesce(owner, 0) = u.owner and epoch = u.epoch
                and (u.reached = 0 or (select true from {s}.entries where run_key = u.key and seq = u.reached)))
        from unnest($1, $2, $3, $4) with ordinality u (key, owner, epoch, reached, place) order by place";
    Query::new(SQL)
        .column(fences, |fence| fence.key.0)
        .column(fences, |fence| fence.owner.0)
        .column(fences, |fence| fence.epoch.0)
        .column(fences, |fence| fence.basis.reached)
}

pub(crate) async fn is_held(db: &Db, fence: Fence) -> StoreResult<bool> {
    Ok(scalar::<SystemTime>(&db.run(confirming(&[fence])).await?)?.is_some())
}

pub(crate) async fn input(db: &Db, run: RunKey) -> StoreResult<Option<Payload>> {
    let rows = db.run(Query::new("select input_codec, input from {s}.runs where key = $1").bind(run.0)).await?;
    rows.first().map(|row| row.input(&db.seal)).transpose()
}

pub(crate) async fn now(db: &Db) -> StoreResult<SystemTime> {
    let now = scalar(&db.run(Query::new("select {s}.now()")).await?)?;
    now.ok_or_else(|| StoreError::Unreadable("the clock is null".into()))
}
