//! What traces and metrics need of the database.

use super::{Db, Query, StoreResult};
use crate::model::Fence;

/// Gives a run that has no trace context one.
pub(crate) async fn keep_trace(db: &Db, run: Fence, traceparent: &str) -> StoreResult<()> {
    const SQL: &str = "update {s}.runs set traceparent = $4 where key = $1 and coalesce(owner, 0) = $2 and epoch = $3";
    db.run(Query::new(SQL).fence(Some(run)).bind(traceparent)).await.map(drop)
}

/// The number of claimable runs in each queue that has any or is declared. Runs without a queue count under `""`.
pub(crate) async fn queue_depths(db: &Db) -> StoreResult<Vec<(String, i64)>> {
    const SQL: &str = "
        select queue, sum(runs)::bigint as runs
        from (select queue, count(*) from {s}.runs where lane is not null group by queue
              union all select name, 0 from {s}.queues union all select '', 0) depths (queue, runs)
        group by queue";
    db.run(Query::new(SQL)).await?.iter().map(|row| Ok((row.try_get("queue")?, row.try_get("runs")?))).collect()
}
