//! What operators have done to runs.

use tokio_postgres::Row;

use super::{Query, StoreResult};
use crate::model::{Action, ActionKind, Actor, Fence, RunKey};

/// Somebody's request, which the run `fence` has made if there is one.
#[derive(Clone, Copy)]
pub(crate) struct By<'a> {
    pub actor: &'a Actor,
    pub fence: Option<Fence>,
}

impl<'a> By<'a> {
    /// Notes the action for the runs whose `keys` a query selects. Its arguments begin at `$5`.
    pub(super) fn noting_for(self, kind: ActionKind, keys: &str) -> Query<'a> {
        let sql = format!(
            "insert into {{s}}.actions (run, kind, actor, bulk)
             select key, $1, coalesce($2, (select 'the run ' || id from {{s}}.runs where key = $3)), $4 from ({keys}) k (key)"
        );
        let kind = serde_json::json!(kind).as_str().unwrap_or_default().to_owned();
        let Actor { name, bulk } = self.actor;
        Query::new(sql).bind(kind).bind(name.as_deref()).bind(self.fence.map(|by| by.key.0)).bind(bulk.as_deref())
    }

    pub fn noting(self, kind: ActionKind, runs: &[RunKey]) -> Query<'a> {
        self.noting_for(kind, "select unnest($5)").column(runs, |run| run.0)
    }
}

/// The latest 1,000.
pub(super) fn of_run(run: RunKey) -> Query<'static> {
    Query::new("select * from (select * from {s}.actions where run = $1 order by id desc limit 1000) a order by id")
        .bind(run.0)
}

pub(super) fn read(row: &Row) -> StoreResult<Action> {
    let kind = serde_json::from_value(row.try_get::<_, &str>("kind")?.into()).unwrap_or(ActionKind::Other);
    Ok(Action { at: row.try_get("at")?, kind, by: row.try_get("actor")?, bulk: row.try_get("bulk")? })
}
