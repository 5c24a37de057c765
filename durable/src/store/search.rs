//! Finding the runs that match a filter.
//!
//! The planner chooses badly here when statistics are missing or old, which they are during a burst. So this file
//! picks the index, and hides every other condition from the planner.

use super::listing::{STRANDED, summaries_of, with_stranded, workflow_names};
use super::query::{Argument, scalar};
use super::{Db, Query, StoreResult};
use crate::model::{Filter, RunKey, RunSummary, Status};

/// Makes an index that gives the order, and so can stop at a limit, the cheapest way.
pub(super) const WALK_AN_INDEX: &str =
    "select set_config('enable_bitmapscan', 'off', true), set_config('enable_sort', 'off', true),
            set_config('max_parallel_workers_per_gather', '0', true)";

/// A range of ids or times with fewer runs than this is read whole and sorted. In a wider one, matches are common
/// enough to be found from the newest run down.
const NARROW: i64 = 10_000;

const ID_RANGE: &str = "r.id >= ? and r.id < ? || chr(1114111)";

/// The workflows, alone and with a version, that live executors have. One look-up in it spares most runs `STRANDED`.
const UNSERVED: &str = "
    coalesce(r.workflow || chr(31) || r.app_version, r.workflow) not in (
        select unnest(array[name, name || chr(31) || app_version]) from {s}.executors, unnest(workflows) name
        where format > 1 and heartbeat_at + stale_timeout * interval '1 microsecond' > statement_timestamp())";

/// The index that a search reads.
#[derive(Clone, Copy, PartialEq)]
enum Index {
    Id,
    Created,
    Parent,
    Status,
    Tenant,
    Workflow,
    Queue,
    Key,
}

/// A `where` clause and its arguments. Only placeholders are written into the text.
struct Conditions<'a> {
    index: Index,
    text: String,
    query: Query<'a>,
}

impl<'a> Conditions<'a> {
    fn new(index: Index, query: Query<'a>) -> Self {
        Self { index, text: "true".into(), query }
    }

    /// `?` in `condition` stands for `value`. The planner sees it only if it is for the chosen index.
    fn and<T: Argument + 'a>(mut self, index: Option<Index>, condition: &str, value: Option<T>) -> Self {
        if let Some(value) = value {
            self.query = self.query.bind(value);
            let condition = condition.replace('?', &format!("${}", self.query.types.len()));
            self.text += &match index == Some(self.index) {
                true => format!(" and {condition}"),
                false => format!(" and coalesce({condition}, false)"),
            };
        }
        self
    }

    fn id(self, filter: &'a Filter) -> Self {
        self.and(Some(Index::Id), ID_RANGE, filter.id_prefix.as_deref())
    }

    fn created(self, filter: &Filter) -> Self {
        let after = self.and(Some(Index::Created), "r.created_at >= ?", filter.created_after);
        after.and(Some(Index::Created), "r.created_at < ?", filter.created_before)
    }

    async fn match_few(self, db: &Db) -> StoreResult<bool> {
        let Self { text, mut query, .. } = self;
        query.sql = format!("select count(*) from (select from {{s}}.runs r where {text} limit {NARROW}) r").into();
        let rows = db.run_all(&[Query::new(WALK_AN_INDEX), query]).await?.pop().unwrap_or_default();
        Ok(scalar::<i64>(&rows)?.is_some_and(|runs| runs < NARROW))
    }
}

async fn choose(db: &Db, filter: &Filter, statuses: &[Status]) -> StoreResult<Index> {
    let probe = |index| Conditions::new(index, Query::new(""));
    let has_times = filter.created_after.or(filter.created_before).is_some();
    Ok(if filter.id_prefix.is_some() && probe(Index::Id).id(filter).match_few(db).await? {
        Index::Id
    } else if has_times && probe(Index::Created).created(filter).match_few(db).await? {
        Index::Created
    } else if filter.parent.is_some() {
        Index::Parent
    } else if !statuses.is_empty() && !statuses.contains(&Status::Success) {
        // Most runs succeed, so any other status narrows the search more than a name does.
        Index::Status
    } else if filter.tenant.is_some() {
        Index::Tenant
    } else if filter.name.is_some() || filter.class.is_some() {
        Index::Workflow
    } else if filter.queue.is_some() {
        Index::Queue
    } else if !statuses.is_empty() {
        Index::Status
    } else {
        Index::Key
    })
}

/// Up to `most` runs that match `filter` and have keys below `before`, newest first.
pub(crate) async fn list(
    db: &Db,
    filter: &Filter,
    before: Option<RunKey>,
    most: i64,
) -> StoreResult<Vec<(RunKey, RunSummary)>> {
    let workflows = match filter.name.is_some() || filter.class.is_some() {
        true => Some(workflow_names(db).await?.into_iter().filter(|name| filter.admits(name)).collect::<Vec<_>>()),
        false => None,
    };
    let is_wanted = |status: &Status| match filter.statuses.is_empty() {
        true => filter.stranded && !status.is_finished(),
        false => filter.statuses.contains(status),
    };
    let statuses: Vec<Status> = Status::ALL.iter().copied().filter(is_wanted).collect();
    let index = choose(db, filter, &statuses).await?;
    let statuses: Vec<String> = statuses.iter().map(Status::to_string).collect();
    // Each status or workflow is read from its own stretch of the index, and the stretches are merged.
    let (stretch, stretches) = match index {
        Index::Status => ("r.status = stretch", statuses.clone()),
        Index::Workflow => ("r.workflow = stretch", workflows.clone().unwrap_or_default()),
        _ => ("true", vec![String::new()]),
    };
    let key = if index == Index::Key { "r.key" } else { "r.key + 0" };

    let Conditions { text, mut query, .. } = Conditions::new(index, Query::new("").bind(stretches).bind(most))
        .and(Some(index), &format!("{key} < ?"), before.map(|key| key.0))
        .and(None, "r.status = any (?)", Some(statuses).filter(|statuses| !statuses.is_empty()))
        .and(None, "r.workflow = any (?)", workflows)
        .and(Some(Index::Queue), "r.queue = ? and r.queue <> ''", filter.queue.as_deref())
        .and(Some(Index::Tenant), "r.tenant = ? and r.tenant <> ''", filter.tenant.as_deref())
        .and(None, "r.app_version = ?", filter.app_version.as_deref())
        .and(Some(Index::Parent), "r.parent_key = (select key from {s}.runs where id = ?)", filter.parent.as_deref())
        .id(filter)
        .created(filter)
        .and(None, &format!("? and {UNSERVED} and {STRANDED} > 0"), filter.stranded.then_some(true));
    query.sql = summaries_of(&format!(
        "select r.key from unnest($1) stretch,
                lateral (select r.key from {{s}}.runs r where {stretch} and {text} order by {key} desc limit $2) r
         order by r.key desc limit $2"
    ))
    .into();
    let rows = db.run_all(&[Query::new(WALK_AN_INDEX), query]).await?.pop().unwrap_or_default();
    rows.iter().map(|row| Ok((RunKey(row.try_get("key")?), with_stranded(row, &db.seal.for_show())?))).collect()
}
