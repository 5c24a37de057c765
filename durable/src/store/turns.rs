//! Whose turn it is: among the runs of a key, and among the tenants of a fair queue.

use super::query::scalar;
use super::{DedicatedConnection, Query, StoreResult};
use crate::model::RunKey;

/// A queue, and a tenant of it.
pub(crate) type Tenancy = (String, String);

/// Puts back in their lanes some runs whose keys have come free. Returns whether it has got anywhere.
pub(crate) async fn pass(connection: &mut DedicatedConnection) -> StoreResult<bool> {
    Ok(scalar(&connection.run(Query::new("select {s}.pass_turns()")).await?)? == Some(true))
}

/// Under the claim lock: those of `runs` whose turn it is not, each with whether it has left its lane.
pub(crate) async fn take(connection: &mut DedicatedConnection, runs: Vec<i64>) -> StoreResult<Vec<(RunKey, bool)>> {
    let rows = connection.hold(&[Query::new("select * from {s}.take_turns($1)").bind(runs)]).await?;
    rows[0].iter().map(|row| Ok((RunKey(row.try_get("refused")?), row.try_get("is_held")?))).collect()
}

/// Under the claim lock: when the `wanted` tenants were last served, and all that have been since the number `seen`.
/// Without that, the latest stands in for those.
pub(crate) async fn served(
    connection: &mut DedicatedConnection,
    wanted: &[Tenancy],
    seen: Option<i64>,
) -> StoreResult<Vec<(Tenancy, i64)>> {
    const SQL: &str = "
        select t.* from unnest($1, $2) u (queue, tenant),
               lateral (select * from {s}.tenant_turns where queue = u.queue and tenant = u.tenant offset 0) t
        union all
        select * from {s}.tenant_turns where served > coalesce($3, (select max(served) - 1 from {s}.tenant_turns))";
    let query =
        Query::new(SQL).column(wanted, |(queue, _)| &**queue).column(wanted, |(_, tenant)| &**tenant).bind(seen);
    let rows = connection.hold(&[query]).await?;
    rows[0].iter().map(|row| Ok(((row.try_get("queue")?, row.try_get("tenant")?), row.try_get("served")?))).collect()
}

/// Notes that these tenants have been served, in this order.
pub(super) fn serving<'a>(tenancies: &[&'a Tenancy]) -> Query<'a> {
    const SQL: &str = "
        insert into {s}.tenant_turns
        select queue, tenant, {s}.epoch_after((select max(served) from {s}.tenant_turns)) + max(n)
        from unnest($1, $2) with ordinality u (queue, tenant, n) group by queue, tenant
        on conflict (queue, tenant) do update set served = excluded.served";
    Query::new(SQL).column(tenancies, |(queue, _)| &**queue).column(tenancies, |(_, tenant)| &**tenant)
}
