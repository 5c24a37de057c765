//! Finding the runs that match a filter.
//!
//! The planner chooses badly here when statistics are missing or old, which they are during a burst. So this file
//! picks the index, and hides every other condition from the planner.

use std::collections::BTreeMap;

use tokio_postgres::Row;

use super::listing::{STRANDED, summaries_of, with_stranded, workflow_names};
use super::query::{Argument, Columns, keys, scalar, values};
use super::{Db, Query, StoreResult, failures};
use crate::model::{Criteria, Cursor, RunKey, RunSummary, Status};

/// Makes an index that gives the order, and so can stop at a limit, the cheapest way.
pub(super) const WALK_AN_INDEX: &str =
    "select set_config('enable_bitmapscan', 'off', true), set_config('enable_sort', 'off', true),
            set_config('max_parallel_workers_per_gather', '0', true)";

/// What an index has fewer runs for than this can be read whole and sorted. Of more, matches are common enough to be
/// found by going down the list.
const NARROW: i64 = 5_000;

/// As the index `runs_ended` has it.
pub(super) const ENDED: &str = "nullif(r.finished_at, 'infinity')";

/// The workflows, alone and with a version, that live executors have. One look-up in it spares most runs `STRANDED`.
const UNSERVED: &str = "
    coalesce(r.workflow || chr(31) || r.app_version, r.workflow) not in (
        select unnest(array[name, name || chr(31) || app_version]) from {s}.executors, unnest(workflows) name
        where format > 1 and heartbeat_at + stale_timeout * interval '1 microsecond' > statement_timestamp())";

/// A way to the runs that may match.
#[derive(Clone)]
struct Way {
    /// Tables, of which one is `runs r` unless `joins`.
    from: String,
    /// What its index is searched for.
    on: String,
    /// The run's key, as that index has it.
    key: &'static str,
    /// It is another table's, so that the run has yet to be looked up.
    joins: bool,
    /// Each of these values of `stretch` is read apart, and the stretches are merged.
    stretches: Option<String>,
}

impl Way {
    fn runs(on: impl Into<String>) -> Self {
        Self { from: "{s}.runs r".into(), on: on.into(), key: "r.key + 0", joins: false, stretches: None }
    }

    fn table(from: &str, on: impl Into<String>, key: &'static str) -> Self {
        Self { from: from.into(), on: on.into(), key, joins: true, stretches: None }
    }

    fn for_each(self, stretches: &str) -> Self {
        Self { stretches: Some(stretches.to_owned()), ..self }
    }

    /// `rows`, for each stretch.
    fn select(&self, rows: &str) -> String {
        let stretches = self.stretches.iter().map(|values| format!("unnest({values}) stretch, lateral "));
        format!("select w.* from {}({rows}) w", stretches.collect::<String>())
    }

    fn runs_where(&self, conditions: &str) -> String {
        let Self { from, on, key, .. } = self;
        let runs = format!(", lateral (select * from {{s}}.runs where key = {key} offset 0) r");
        format!("{from}{} where {on} and {conditions}", if self.joins { &runs } else { "" })
    }
}

/// Ways that together lead to every match, and to none twice.
type Route = Vec<Way>;

/// A filter as SQL. Only placeholders are written into the text.
#[derive(Default)]
pub(super) struct Search<'a> {
    arguments: Vec<Box<dyn Fn(Query<'a>) -> Query<'a> + Send + Sync + 'a>>,
    conditions: Vec<String>,
    /// The routes that give their runs in the order of keys, the likeliest to be short first.
    ordered: Vec<Route>,
    /// Those that do not.
    unordered: Vec<Route>,
    by_ending: Option<Route>,
}

impl<'a> Search<'a> {
    /// The placeholder for `value`.
    pub fn argument<T: Argument + Clone + 'a>(&mut self, value: T) -> String {
        self.arguments.push(Box::new(move |query| query.bind(value.clone())));
        format!("${}", self.arguments.len())
    }

    fn query(&self, sql: String) -> Query<'a> {
        self.arguments.iter().fold(Query::new(sql), |query, bind| bind(query))
    }

    /// Requires `condition`, in which `?` stands for `value`, and returns it.
    fn require<T: Argument + Clone + 'a>(&mut self, condition: &str, value: Option<T>) -> Option<String> {
        let condition = condition.replace('?', &self.argument(value?));
        self.conditions.push(condition.clone());
        Some(condition)
    }

    /// Requires a row of `table`, which is then also a way to the run.
    fn require_row(&mut self, table: &str, condition: &str, key: &'static str) -> Route {
        let hidden = format!("t.run = r.key and coalesce({condition}, false)");
        self.conditions.push(format!("exists (select from {{s}}.{table} t where {hidden} offset 0)"));
        vec![Way::table(&format!("{{s}}.{table} t"), condition, key)]
    }

    fn hidden_conditions(&self) -> String {
        self.conditions.iter().fold("true".into(), |all, condition| format!("{all} and coalesce({condition}, false)"))
    }

    pub async fn new(db: &Db, criteria: &'a Criteria) -> StoreResult<Self> {
        let mut this = Self::default();
        let one = |on: Option<String>| on.map(|on| vec![Way::runs(on)]);
        let both = |ends: [Option<String>; 2]| ends.into_iter().flatten().reduce(|from, to| format!("{from} and {to}"));
        let id = this.require("r.id >= ? and r.id < ? || chr(1114111)", criteria.id_prefix.as_deref());
        let created = both([
            this.require("r.created_at >= ?", criteria.created_after),
            this.require("r.created_at < ?", criteria.created_before),
        ]);
        this.unordered.extend(one(id).into_iter().chain(one(created)));
        this.by_ending = one(both([
            this.require(&format!("{ENDED} >= ?"), criteria.ended_after),
            this.require(&format!("{ENDED} < ?"), criteria.ended_before),
        ]));

        let parent = this.require("r.parent_key = (select key from {s}.runs where id = ?)", criteria.parent.as_deref());
        this.ordered.extend(one(parent));
        this.add_failures(db, criteria).await?;
        let is_wanted = |status: &&Status| match criteria.statuses.is_empty() {
            true => criteria.stranded && !status.is_finished(),
            false => criteria.statuses.contains(status),
        };
        let statuses: Vec<&str> = Status::ALL.iter().filter(is_wanted).map(|status| status.as_str()).collect();
        // Most runs succeed, so any other status narrows the search more than a name does.
        let is_unusual = !statuses.contains(&Status::Success.as_str());
        let mut by_status = (!statuses.is_empty()).then(|| this.any_of("status", statuses));
        this.ordered.extend(by_status.take_if(|_| is_unusual));
        for (name, value) in &criteria.labels {
            let (name, value) = (this.argument(name.as_str()), this.argument(value.as_str()));
            let route = this.require_row("labels", &format!("t.name = {name} and t.value = {value}"), "t.run");
            this.ordered.push(route);
        }
        let tenant = this.require("r.tenant = ? and r.tenant <> ''", criteria.tenant.as_deref());
        this.ordered.extend(one(tenant));
        if criteria.name.is_some() || criteria.class.is_some() {
            let workflows = workflow_names(db).await?.into_iter().filter(|name| criteria.admits(name));
            let route = this.any_of("workflow", workflows.collect::<Vec<_>>());
            this.ordered.push(route);
        }
        let queue = this.require("r.queue = ? and r.queue <> ''", criteria.queue.as_deref());
        this.ordered.extend(one(queue));
        if let Some(version) = this.require("r.app_version = ?", criteria.app_version.as_deref()) {
            this.ordered.push(vec![
                Way::runs(format!("{version} and r.app_version <> '' and r.owner is null")),
                Way::runs(format!("r.status = 'PENDING' and coalesce({version}, false)")),
            ]);
        }
        this.ordered.extend(by_status);
        this.require(&format!("? and {UNSERVED} and {STRANDED} > 0"), criteria.stranded.then_some(true));
        Ok(this)
    }

    fn any_of<T: Argument + Clone + 'a>(&mut self, column: &str, values: Vec<T>) -> Route {
        let values = self.argument(values);
        self.conditions.push(format!("r.{column} = any ({values})"));
        vec![Way::runs(format!("r.{column} = stretch")).for_each(&values)]
    }

    async fn add_failures(&mut self, db: &Db, criteria: &'a Criteria) -> StoreResult<()> {
        if criteria.is_about_failures() {
            failures::catch_up(db).await?;
        }
        let group = criteria.group().map(|group| format!("t.grp = {}", self.argument(group)));
        let step = criteria.failed_step.as_deref().map(|step| format!("t.step = {}", self.argument(step)));
        for condition in group.into_iter().chain(step) {
            let route = self.require_row("failures", &condition, "t.run + 0");
            self.ordered.push(route);
        }
        let Some(text) = criteria.error.as_deref() else { return Ok(()) };
        let has_text = match text.is_ascii() {
            true => format!(r#"strpos(lower(t.error collate "C"), {}) > 0"#, self.argument(text.to_ascii_lowercase())),
            false => format!("t.error ~ {}", self.argument(failures::in_either_case(text))),
        };
        let Some(words) = failures::words(text).map(|words| format!("t.words @@ {}::tsquery", self.argument(words)))
        else {
            let route = self.require_row("failures", &has_text, "t.run");
            self.ordered.push(route);
            return Ok(());
        };
        let mut route = self.require_row("failures", &format!("{words} and {has_text}"), "t.run");
        // The index of words needs a bitmap, and gives no order. A common word is not worth reading all its rows for.
        let sql = format!("select run from {{s}}.failures t where {words} limit {NARROW}");
        let found: Vec<i64> = values(&db.run(self.query(sql)).await?)?;
        if found.len() < NARROW as usize {
            let found = format!("(select unnest({}) order by 1 desc offset 0) t (run)", self.argument(found));
            route = vec![Way::table(&found, "true", "t.run")];
        }
        self.ordered.push(route);
        Ok(())
    }

    /// The route with the fewest runs; and whether it is to be read in the order of the list, rather than whole.
    async fn choose(&self, db: &Db) -> StoreResult<(Route, bool)> {
        let usual = self.by_ending.as_ref().or(self.ordered.first());
        let usual = usual.cloned().unwrap_or_else(|| vec![Way { key: "r.key", ..Way::runs("true") }]);
        let all: Vec<&Route> = self.by_ending.iter().chain(&self.ordered).chain(&self.unordered).collect();
        if all.len() < 2 && self.unordered.is_empty() {
            return Ok((usual, true));
        }
        let probe = |route: &&Route| {
            let rows = |way: &Way| way.select(&format!("select from {} where {} limit {NARROW}", way.from, way.on));
            let ways: Vec<String> = route.iter().map(rows).collect();
            self.query(format!("select count(*) from ({} limit {NARROW}) r", ways.join(" union all ")))
        };
        let queries: Vec<_> = [Query::new(WALK_AN_INDEX)].into_iter().chain(all.iter().map(probe)).collect();
        let counts = db.run_all(&queries).await?.split_off(1);
        let counts =
            counts.iter().map(|rows| Ok(scalar(rows)?.unwrap_or(NARROW))).collect::<StoreResult<Vec<i64>>>()?;
        let in_order = if self.by_ending.is_some() { 1 } else { self.ordered.len() };
        Ok(match counts.into_iter().zip(0..).min() {
            Some((runs, place)) if runs < NARROW => (all[place].clone(), place < in_order),
            _ => (usual, true),
        })
    }

    /// A query for `columns` of every match `r`, in no order.
    pub async fn all(&self, db: &Db, columns: &str) -> StoreResult<String> {
        let ((route, _), conditions) = (self.choose(db).await?, self.hidden_conditions());
        let rows = |way: &Way| way.select(&format!("select {columns} from {} offset 0", way.runs_where(&conditions)));
        Ok(route.iter().map(rows).collect::<Vec<_>>().join(" union all "))
    }

    pub async fn run(&self, db: &Db, sql: String) -> StoreResult<Vec<Row>> {
        Ok(db.run_all(&[Query::new(WALK_AN_INDEX), self.query(sql)]).await?.pop().unwrap_or_default())
    }
}

/// Up to `most` runs that meet `criteria` and come after the cursor, each with the cursor that follows it.
pub(crate) async fn list(
    db: &Db,
    criteria: &Criteria,
    after: Option<Cursor>,
    most: i64,
) -> StoreResult<Vec<(Cursor, RunSummary)>> {
    let mut search = Search::new(db, criteria).await?;
    let (route, is_in_order) = search.choose(db).await?;
    let after = after.map(|Cursor { ended, key }| (ended.map(|ended| search.argument(ended)), search.argument(key.0)));
    let (by_ending, conditions) = (criteria.goes_by_ending(), search.hidden_conditions());
    let rows = |way: &Way| {
        let (ended, key) = if is_in_order { (ENDED, way.key) } else { ("r.finished_at + interval '0'", "r.key - 0") };
        let rest = match &after {
            Some((Some(time), last)) => format!("({ended}, {key}) < ({time}, {last})"),
            Some((None, last)) => format!("{key} < {last}"),
            None => "true".into(),
        };
        let order = if by_ending { format!("{ended} desc, {key} desc") } else { format!("{key} desc") };
        let runs = way.runs_where(&format!("{rest} and {conditions}"));
        way.select(&format!("select r.key, r.finished_at from {runs} order by {order} limit {most}"))
    };
    let ways = route.iter().map(rows).collect::<Vec<_>>().join(" union all ");
    let order = if by_ending { "finished_at desc, key desc" } else { "key desc" };
    let sql = summaries_of(&format!("select key from ({ways}) found order by {order} limit {most}"));
    let read = |row: &Row| {
        let run = with_stranded(row, &db.seal.for_show())?;
        Ok((Cursor { ended: run.finished_at.filter(|_| by_ending), key: RunKey(row.try_get("key")?) }, run))
    };
    let mut runs = search.run(db, sql).await?.iter().map(read).collect::<StoreResult<Vec<_>>>()?;
    runs.sort_by_key(|(cursor, _)| std::cmp::Reverse(*cursor));
    Ok(runs)
}

/// How many runs of each status meet `criteria`.
pub(crate) async fn count(db: &Db, criteria: &Criteria) -> StoreResult<BTreeMap<Status, u64>> {
    let search = Search::new(db, criteria).await?;
    let ways = search.all(db, "r.status").await?;
    let sql = format!("select status, count(*) as runs from ({ways}) found group by status");
    let read = |row: &Row| {
        Ok((row.status("status")?.unwrap_or(Status::Pending), row.try_get::<_, i64>("runs")?.unsigned_abs()))
    };
    search.run(db, sql).await?.iter().map(read).collect()
}

/// Those of `runs` that meet `criteria`.
pub(crate) async fn among(db: &Db, criteria: &Criteria, runs: Vec<i64>) -> StoreResult<Vec<RunKey>> {
    let mut search = Search::new(db, criteria).await?;
    let (runs, conditions) = (search.argument(runs), search.hidden_conditions());
    let sql = format!(
        "select k.key from unnest({runs}) k (key),
                lateral (select from {{s}}.runs r where r.key = k.key and {conditions} offset 0) found"
    );
    keys(&search.run(db, sql).await?)
}
