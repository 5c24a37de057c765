//! The warnings in runs' histories.

use tokio_postgres::Row;

use super::query::Columns;
use super::{Db, Query, Seal, StoreResult};
use crate::model::{Notice, RunKey, Warning, WarningKind};

/// Returns the run's id, unless it has that warning already. It needs no fence: a run that has ended can still earn one.
pub(crate) async fn add(db: &Db, run: RunKey, notice: &Notice) -> StoreResult<Option<String>> {
    super::query::scalar(&db.run(adding(&db.seal, run, notice)).await?)
}

/// Gives the run's id, unless it has that warning already.
pub(crate) fn adding<'a>(seal: &Seal, run: RunKey, notice: &'a Notice) -> Query<'a> {
    adding_to(seal, "select $4", notice).bind(run.0)
}

/// The same for all runs whose `keys` a query selects. Its arguments begin at `$4`.
pub(super) fn adding_to<'a>(seal: &Seal, keys: &str, notice: &'a Notice) -> Query<'a> {
    let sql = format!(
        "insert into {{s}}.warnings (run, kind, subject, message)
         select key, $1, $2, $3 from {{s}}.runs where key = any (array({keys}))
         on conflict do nothing returning (select id from {{s}}.runs where key = run)"
    );
    let kind = serde_json::json!(notice.kind).as_str().unwrap_or_default().to_owned();
    Query::new(sql).bind(kind).bind(&*notice.subject).bind(seal.text(&notice.message))
}

pub(super) fn of_run(run: RunKey) -> Query<'static> {
    Query::new("select at, kind, message from {s}.warnings where run = $1 order by at").bind(run.0)
}

pub(super) fn read(row: &Row, seal: &Seal) -> StoreResult<Warning> {
    let kind = serde_json::from_value(row.try_get::<_, &str>("kind")?.into()).unwrap_or(WarningKind::Other);
    Ok(Warning { at: row.try_get("at")?, kind, message: row.text(seal, "message")?.unwrap_or_default() })
}
