//! Fits the engine's connections into what its role may have.

use std::sync::Arc;

use crate::error::EngineError;
use crate::store::{Db, Schema, Seal, Source, quota, writer};

/// The connections for the lease, for claims, and for timers, schedules and recovery.
const EXECUTORS_OWN: usize = 3;

/// Opens the database with a pool that leaves the engine's own connections their room.
pub(super) async fn open(
    source: Source,
    schema: Schema,
    seal: Seal,
    client_only: bool,
) -> Result<Arc<Db>, EngineError> {
    let db = Db::new(source.clone(), true, schema.clone(), seal.clone())?;
    let listens = matches!(source, Source::Url(..));
    let own = writer::WORKERS + usize::from(listens) + if client_only { 0 } else { EXECUTORS_OWN };
    let (pool, reserve) = (db.pool_size(), 1);
    let Some(limit) = quota::limit_under(&db, own + reserve + pool).await? else { return Ok(db) };
    if limit <= own && !client_only {
        return Err(EngineError::configuration(format!(
            "the role or the database has a connection limit of {limit}, but an executor needs at least {} connections, \
             and {} with its pool of {pool}; raise the limit, or use a pooler",
            own + 1,
            own + reserve + pool
        )));
    }
    let with_reserve = limit > own + reserve;
    let left = limit.saturating_sub(own + usize::from(with_reserve)).max(1);
    tracing::warn!(
        "the role or the database has a connection limit of {limit}, but this process needs {} connections with its \
         pool of {pool}; the engine's own come first, which leaves {left} for the pool",
        own + reserve + pool
    );
    let source = match source {
        Source::Url(target, _) => Source::Url(target, left),
        pool => pool,
    };
    db.hang_up();
    Ok(Db::new(source, with_reserve, schema, seal)?)
}
