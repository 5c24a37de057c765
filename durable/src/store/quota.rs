//! How many connections the role may have.

use super::connect::{Target, is_direct};
use super::query::scalar;
use super::{Db, Query, StoreResult};

/// The limit of the role or the database, if it is under `wanted`. A pooler's clients do not count against it.
pub(crate) async fn limit_under(db: &Db, wanted: usize) -> StoreResult<Option<usize>> {
    const SQL: &str = "
        select least(nullif(rolconnlimit, -1), nullif(datconnlimit, -1)) from pg_roles, pg_database
        where rolname = session_user and not rolsuper and datname = current_database()";
    let limit = scalar::<i32>(&db.run(Query::new(SQL)).await?)?.map(|limit| limit as usize);
    if limit.is_none_or(|limit| limit >= wanted) || db.target().is_some_and(Target::pooler) {
        return Ok(None);
    }
    Ok(if is_direct(db.checkout().await?.client()).await? { limit } else { None })
}
