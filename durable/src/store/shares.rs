//! Shares of the limits on steps.

use std::time::SystemTime;

use tokio_postgres::Row;

use super::query::Columns;
use super::{Db, Query, StoreError, StoreResult};
use crate::model::{Epoch, Incarnation, LimitInfo, RunKey};

/// What `exchange_shares` takes too.
pub(super) const LOCK: &str = "select pg_advisory_xact_lock('{s}.limits'::regclass::oid::integer, 0)";

/// One execution's wait for one share.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    pub number: i64,
    pub limit: &'static str,
    pub run: RunKey,
    pub epoch: Epoch,
    /// What the step keeps its place in line under.
    pub token: i64,
    /// The step is nested in one that has a share of the limit, and so waits only for the rate.
    pub rides: bool,
}

/// What an executor has to tell.
#[derive(Debug, Default)]
pub(crate) struct Report {
    /// All the tickets under which it has shares.
    pub held: Vec<Ticket>,
    pub begun: Vec<i64>,
    pub joining: Vec<Ticket>,
    pub leaving: Vec<Ticket>,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub granted: Vec<i64>,
    /// A share is kept free for a step on another executor.
    pub calls_another: bool,
    pub has_woken_runs: bool,
    pub next_free: Option<SystemTime>,
}

pub(crate) async fn exchange(db: &Db, me: Incarnation, report: &Report) -> StoreResult<Answer> {
    let Report { held, begun, joining, leaving } = report;
    let query =
        Query::new("select * from {s}.exchange_shares($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)")
            .bind(me.0)
            .column(held, |ticket| ticket.number)
            .column(held, |ticket| ticket.limit)
            .column(held, |ticket| ticket.rides)
            .bind(begun.clone())
            .column(joining, |ticket| ticket.run.0)
            .column(joining, |ticket| ticket.token)
            .column(joining, |ticket| ticket.epoch.0)
            .column(joining, |ticket| ticket.number)
            .column(joining, |ticket| ticket.limit)
            .column(joining, |ticket| ticket.rides)
            .column(leaving, |ticket| ticket.run.0)
            .column(leaving, |ticket| ticket.token)
            .column(leaving, |ticket| ticket.number);
    let rows = db.run(query).await?;
    let row = rows.first().ok_or_else(|| StoreError::Unreadable("the exchange of shares returned nothing".into()))?;
    Ok(Answer {
        granted: row.try_get("granted")?,
        calls_another: row.try_get("calls")?,
        has_woken_runs: row.try_get("wakes")?,
        next_free: row.try_get("next_free")?,
    })
}

pub(crate) async fn limits(db: &Db) -> StoreResult<Vec<LimitInfo>> {
    const SQL: &str = "
        select l.*, (select count(*) from {s}.limit_holders where name = l.name and not rides) as running,
               (select count(*) from {s}.limit_waiters w where name = l.name and not answered
                and exists (select from {s}.runs where key = w.run and finished_at is null offset 0)) as waiting
        from {s}.step_limits() l order by name";
    let read = |row: &Row| {
        Ok(LimitInfo {
            name: row.try_get("name")?,
            running: row.count("running")?.unwrap_or(0),
            waiting: row.count("waiting")?.unwrap_or(0),
            concurrency: row.count("concurrency")?,
            rate_starts: row.count("rate_starts")?,
            rate_period: row.span("rate_period")?,
            paused: row.try_get("paused")?,
            adjusted: row.try_get("adjusted")?,
        })
    };
    db.run(Query::new(SQL)).await?.iter().map(read).collect()
}
