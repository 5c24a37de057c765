//! Labels that a run gives itself.

use std::collections::BTreeMap;

use super::{Db, Query, StoreResult, control};
use crate::model::{Fence, RunKey, labels};

fn setting<'a>(run: RunKey, name: &'a str, value: &'a str, by_body: bool) -> Query<'a> {
    const SQL: &str = "
        insert into {s}.labels select $1, $2, $3, $4 where (select count(*) from {s}.labels where run = $1 and name <> $2) < $5
        on conflict (run, name) do update set value = excluded.value, by_body = excluded.by_body returning 1";
    Query::new(SQL).bind(run.0).bind(name).bind(value).bind(by_body).bind(labels::MOST as i64)
}

/// Returns false, having done nothing, if the run has as many other labels as it may.
pub(crate) async fn set(db: &Db, run: Fence, name: &str, value: &str, by_body: bool) -> StoreResult<bool> {
    Ok(!db.run_all(&[control::fence(Some(run)), setting(run.key, name, value, by_body)]).await?[1].is_empty())
}

/// Replaces the labels that a re-run has from its source's body with those that its own has `set`.
pub(super) fn adopting(run: RunKey, set: &BTreeMap<String, String>) -> impl Iterator<Item = Query<'_>> {
    let clear = Query::new("delete from {s}.labels where run = $1 and by_body").bind(run.0);
    [clear].into_iter().chain(set.iter().map(move |(name, value)| setting(run, name, value, true)))
}
