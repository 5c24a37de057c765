//! The warnings in runs' histories.

use tokio_postgres::Row;

use super::{Db, Query, StoreResult};
use crate::model::{Notice, RunKey, Warning, WarningKind};

/// Returns false if the run has that warning already. It needs no fence: a run that has ended can still earn one.
pub(crate) async fn add(db: &Db, run: RunKey, notice: &Notice) -> StoreResult<bool> {
    Ok(!db.run(adding(run, notice)).await?.is_empty())
}

/// Gives a row unless the run has that warning already.
pub(crate) fn adding(run: RunKey, notice: &Notice) -> Query<'_> {
    const SQL: &str = "
        insert into {s}.warnings (run, kind, subject, message) select key, $2, $3, $4 from {s}.runs where key = $1
        on conflict do nothing returning 1";
    let kind = serde_json::json!(notice.kind).as_str().unwrap_or_default().to_owned();
    Query::new(SQL).bind(run.0).bind(kind).bind(&*notice.subject).bind(&*notice.message)
}

pub(super) fn of_run(run: RunKey) -> Query<'static> {
    Query::new("select at, kind, message from {s}.warnings where run = $1 order by at").bind(run.0)
}

pub(super) fn read(row: &Row) -> StoreResult<Warning> {
    let kind = serde_json::from_value(row.try_get::<_, &str>("kind")?.into()).unwrap_or(WarningKind::Other);
    Ok(Warning { at: row.try_get("at")?, kind, message: row.try_get("message")? })
}
