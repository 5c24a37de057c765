//! Labels that a run gives itself.

use super::{Db, Query, StoreResult, control};
use crate::model::{Fence, labels};

/// Returns false, having done nothing, if the run has as many other labels as it may.
pub(crate) async fn set(db: &Db, run: Fence, name: &str, value: &str) -> StoreResult<bool> {
    const SQL: &str = "
        insert into {s}.labels select $1, $2, $3 where (select count(*) from {s}.labels where run = $1 and name <> $2) < $4
        on conflict (run, name) do update set value = excluded.value returning 1";
    let set = Query::new(SQL).bind(run.key.0).bind(name).bind(value).bind(labels::MOST as i64);
    Ok(!db.run_all(&[control::fence(Some(run)), set]).await?[1].is_empty())
}
