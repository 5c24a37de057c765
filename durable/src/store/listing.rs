//! Reading runs for people: summaries and histories.

use std::time::SystemTime;

use tokio_postgres::Row;

use super::journals::{self, Stored};
use super::query::Columns;
use super::runs::{Verdict, cause};
use super::{Db, Query, Seal, StoreResult, actions, activities, warnings};
use crate::codec::Payload;
use crate::model::{Action, Incident, RunKey, RunSummary, RunningStep, Status, StoredMessage, Stranded, Warning};

macro_rules! summary_columns {
    () => {
        "r.key, r.id, r.workflow, r.status, r.queue, r.tenant, r.priority, r.app_version, r.executor_id, r.trigger,
         r.created_at, r.started_at, r.finished_at, nullif(r.wake_at, {s}.never()) as wake_at, r.deadline, r.recoveries, r.generation, r.stopping,
         r.reason, r.waiting, r.failure, (select id from {s}.runs p where p.key = r.parent_key) as parent,
         r.queue_key, (select json_object_agg(name, value)::text from {s}.labels where run = r.key) as labels,
         case when r.status = 'ENQUEUED' and r.started_at is null and r.stopping is null then (
                  select json_build_object('for', 'pause', 'of', json_build_object('kind', kind, 'name', name))::text
                  from {s}.adjustments
                  where paused and (kind, name) in (('queue', r.queue), ('workflow', r.workflow), ('tenant', r.tenant)) limit 1)
              end as pause,
         case when r.status = 'ENQUEUED' and r.wake_at = {s}.never() then json_build_object('for', 'key', 'key', r.queue_key, 'behind', (
                  select (select id from {s}.runs where key = run) from {s}.key_lines
                  where queue = r.queue and name = r.queue_key and run <> r.key order by run + 0 limit 1))::text end as turn"
    };
}

fn summary(row: &Row, seal: &Seal) -> StoreResult<RunSummary> {
    let named = |column: &str| {
        Ok::<_, tokio_postgres::Error>(row.try_get::<_, Option<String>>(column)?.filter(|name| !name.is_empty()))
    };
    let (id, workflow): (String, String) = (row.try_get("id")?, row.try_get("workflow")?);
    let status = row.status("status")?.unwrap_or(Status::Pending);
    let waiting = row.text(seal, "waiting")?.and_then(|waiting| serde_json::from_str(&waiting).ok());
    let in_line = row.json("pause")?.into_iter().chain(row.json("turn")?);
    Ok(RunSummary {
        failure: Verdict { status, output: None, cause: cause(row, seal)? }
            .failure(&id, &workflow)
            .map(|failure| *failure),
        id,
        workflow,
        status,
        trigger: row.json("trigger").ok().flatten().unwrap_or_default(),
        parent: row.try_get("parent")?,
        queue: named("queue")?,
        tenant: named("tenant")?,
        key: row.try_get("queue_key")?,
        labels: row.json("labels")?.unwrap_or_default(),
        priority: row.try_get("priority")?,
        app_version: named("app_version")?,
        executor_id: row.try_get("executor_id")?,
        created_at: row.try_get("created_at")?,
        started_at: row.try_get("started_at")?,
        finished_at: row.try_get("finished_at")?,
        wakes_at: row.try_get("wake_at")?,
        deadline: row.try_get("deadline")?,
        recoveries: row.try_get::<_, i32>("recoveries")?.unsigned_abs(),
        generation: row.try_get::<_, i32>("generation")?.unsigned_abs(),
        stopping: row.status("stopping")?,
        pause_reason: row.text(seal, "reason")?,
        waiting: waiting.unwrap_or_else(|| in_line.collect()),
        stranded: None,
    })
}

/// The distinct values of `workflow`, found by skipping through its index.
const WORKFLOWS: &str = "
    with recursive names (name) as (
        select min(workflow) from {s}.runs
        union all
        select (select min(workflow) from {s}.runs where workflow > name) from names where name is not null)
    select name from names where name is not null";

pub(crate) async fn workflow_names(db: &Db) -> StoreResult<Vec<String>> {
    super::query::values(&db.run(Query::new(WORKFLOWS)).await?)
}

/// Why no live executor can take the run `r`: 0 if one can or has it, else the variant of [`Stranded`].
pub(super) const STRANDED: &str = "
    case when r.finished_at is not null or exists (select from {s}.executors where incarnation = r.owner) then 0
         else (select case when count(*) = 0 then 1
                           when bool_or(r.workflow = any (workflows) and app_version = coalesce(r.app_version, app_version)
                                        and (format > 1 or r.format2_epoch is null)) then 0
                           when bool_or(r.workflow = any (workflows)) then 4
                           when bool_or(exists (select from unnest(workflows) known
                                                where strpos(known, '/') > 0 and strpos(r.workflow, '/') > 0
                                                  and split_part(known, '/', 1) = split_part(r.workflow, '/', 1)
                                                  and split_part(known, '::', -1) = split_part(r.workflow, '::', -1))) then 3
                           else 2 end
               from {s}.executors
               where heartbeat_at + stale_timeout * interval '1 microsecond' > statement_timestamp()) end";

pub(super) fn with_stranded(row: &Row, seal: &Seal) -> StoreResult<RunSummary> {
    let stranded = match row.try_get::<_, i32>("stranded")? {
        0 => None,
        1 => Some(Stranded::NoExecutor),
        2 => Some(Stranded::UnknownWorkflow),
        3 => Some(Stranded::UnknownInstance),
        _ => Some(Stranded::UnknownVersion),
    };
    Ok(RunSummary { stranded, ..summary(row, seal)? })
}

/// The runs whose keys `keys` selects, newest first.
pub(super) fn summaries_of(keys: &str) -> String {
    let columns = summary_columns!();
    format!(
        "select {columns}, {STRANDED} as stranded from {{s}}.runs r where r.key = any (array({keys})) order by r.key desc"
    )
}

pub(crate) async fn summarize(db: &Db, id: &str) -> StoreResult<Option<RunSummary>> {
    let sql = format!("select {}, {STRANDED} as stranded from {{s}}.runs r where r.id = $1", summary_columns!());
    db.run(Query::new(sql).bind(id)).await?.first().map(|row| with_stranded(row, &db.seal.for_show())).transpose()
}

/// The latest re-runs that were made from the run `id`, whose key is `run`.
pub(crate) async fn reruns(db: &Db, run: RunKey, id: &str) -> StoreResult<Vec<RunSummary>> {
    let sql = summaries_of("select key from {s}.reruns_of($1, $2) key order by key desc limit 1000");
    db.run(Query::new(sql).bind(run.0).bind(id))
        .await?
        .iter()
        .map(|row| with_stranded(row, &db.seal.for_show()))
        .collect()
}

/// Everything stored about one run, as of one moment.
pub(crate) struct Dossier {
    pub summary: RunSummary,
    pub input: Payload,
    pub output: Option<Payload>,
    pub journal: Stored,
    pub children: Vec<RunSummary>,
    pub incidents: Vec<Incident>,
    pub warnings: Vec<Warning>,
    pub actions: Vec<Action>,
    pub messages: Vec<(i64, StoredMessage)>,
    pub running: Vec<RunningStep>,
}

pub(super) const CHILDREN: &str = concat!("select ", summary_columns!(), " from {s}.runs r where r.parent_key = $1");
pub(super) const INCIDENTS: &str =
    "select at, status, executor_id, failure, suspect from {s}.incidents where run_key = $1 order by epoch";
pub(super) const MESSAGES: &str = "select seq, topic, sent_at, codec, payload, rejected from {s}.inbox where run_key = $1 and kind in ({InboxKind::Message}, {InboxKind::Event})";

pub(super) fn with_payloads(run: RunKey) -> Query<'static> {
    let columns = summary_columns!();
    let payloads = "r.input_codec, r.input, r.output_codec, r.output";
    Query::new(format!("select {columns}, {STRANDED} as stranded, {payloads} from {{s}}.runs r where r.key = $1"))
        .bind(run.0)
}

pub(crate) async fn dossier(db: &Db, key: RunKey) -> StoreResult<Option<Dossier>> {
    let queries = [
        with_payloads(key),
        Query::new(format!("{CHILDREN} order by r.key + 0")).bind(key.0),
        Query::new(INCIDENTS).bind(key.0),
        warnings::of_run(key),
        actions::of_run(key),
        activities::running_in(key),
        journals::of_run(key),
        Query::new(format!("{MESSAGES} order by seq")).bind(key.0),
    ];
    let Ok([run, children, incidents, warned, acted, running, journal, messages]) =
        <[_; 8]>::try_from(db.snapshot(&queries).await?)
    else {
        return Ok(None);
    };
    let seal = &db.seal.for_show();
    let Some(mut dossier) = Dossier::new(seal, &run, &children, &incidents, &warned, &acted, &running)? else {
        return Ok(None);
    };
    dossier.journal = journals::read(journal, seal)?;
    dossier.messages = messages.into_iter().map(|row| message(&row, seal)).collect::<StoreResult<_>>()?;
    Ok(Some(dossier))
}

impl Dossier {
    /// With no entries and no messages.
    pub(super) fn new(
        seal: &Seal,
        run: &[Row],
        children: &[Row],
        incidents: &[Row],
        warned: &[Row],
        acted: &[Row],
        running: &[Row],
    ) -> StoreResult<Option<Self>> {
        let Some(run) = run.first() else { return Ok(None) };
        let own = with_stranded(run, seal)?;
        let incident = |row: &Row| {
            let status = row.status("status")?.unwrap_or(Status::Pending);
            let verdict = Verdict { status, output: None, cause: cause(row, seal)? };
            let failure = verdict.failure(&own.id, &own.workflow).map(|failure| *failure);
            let (executor_id, suspect) = (row.try_get("executor_id")?, row.try_get("suspect")?);
            Ok(Incident { at: row.try_get("at")?, executor_id, failure, suspect })
        };
        Ok(Some(Self {
            input: run.input(seal)?,
            output: run.payload(seal, "output_codec", "output")?,
            journal: Stored::default(),
            children: children.iter().map(|row| summary(row, seal)).collect::<StoreResult<_>>()?,
            incidents: incidents.iter().map(incident).collect::<StoreResult<_>>()?,
            messages: Vec::new(),
            warnings: warned.iter().map(|row| warnings::read(row, seal)).collect::<StoreResult<_>>()?,
            actions: acted.iter().map(actions::read).collect::<StoreResult<_>>()?,
            running: running.iter().map(|row| activities::running(row, seal)).collect::<StoreResult<_>>()?,
            summary: own,
        }))
    }
}

pub(super) fn message(row: &Row, seal: &Seal) -> StoreResult<(i64, StoredMessage)> {
    let (topic, sent_at): (&str, SystemTime) = (row.try_get("topic")?, row.try_get("sent_at")?);
    let (topic, key) = topic.split_once('\u{1f}').map_or((topic, None), |(name, key)| (name, Some(key.to_owned())));
    let (payload, rejected) = (row.payload(seal, "codec", "payload")?, row.text(seal, "rejected")?);
    Ok((row.try_get("seq")?, StoredMessage { topic: topic.to_owned(), key, sent_at, payload, rejected }))
}
