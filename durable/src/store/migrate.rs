//! Creates and upgrades the schema.

use super::query::scalar;
use super::{Db, Open, Query, Schema, StoreResult};
use crate::error::EngineError;

/// Migration `n` brings the schema to version `n`. A released one is never edited.
const MIGRATIONS: &[&str] = &[concat!(
    include_str!("migrations/0001_tables.sql"),
    "\n",
    include_str!("migrations/0001_functions.sql"),
    "\n",
    include_str!("migrations/0001_schedules.sql"),
    "\n",
    include_str!("migrations/0001_retention.sql")
)];

const LATEST: usize = MIGRATIONS.len();

const VERSION_TABLE: &str = "create table {s}.migrations (version integer primary key, \
    applied_at timestamptz not null default now());\n";

/// The statements that bring a schema at version `from` up to date, apart from creating the schema itself.
fn script(from: usize) -> String {
    let mut script = String::from(if from == 0 { VERSION_TABLE } else { "" });
    for (done, migration) in MIGRATIONS.iter().enumerate().skip(from) {
        script += &format!("\n{migration}\ninsert into {{s}}.migrations (version) values ({});\n", done + 1);
    }
    script
}

/// The SQL that sets up an empty database.
pub(crate) fn full_script(schema: &Schema) -> String {
    schema.render(&format!("begin;\ncreate schema if not exists {{s}};\n{}commit;\n", script(0)))
}

/// Brings the schema up to date if `apply`, and refuses one that this release cannot use.
pub(crate) async fn migrate(db: &Db, apply: bool) -> Result<(), EngineError> {
    let name = db.schema.name();
    let transaction = db.begin().await?;
    let server: Option<i32> = scalar(&transaction.run(Query::new(SERVER_VERSION)).await?)?;
    if let Some(server) = server.filter(|&server| server < 140_000) {
        return Err(EngineError::configuration(format!(
            "Postgres {} is too old; 14 or later is needed",
            server / 10_000
        )));
    }
    let (_, mut version) = inspect(&transaction, name).await?;
    if apply && version < LATEST {
        // Whoever loses the race waits here, and then finds the work done.
        transaction.script("set local lock_timeout = 0; set local statement_timeout = 0").await?;
        transaction.run(Query::new(LOCK).bind(name)).await?;
        let exists;
        (exists, version) = inspect(&transaction, name).await?;
        if version < LATEST {
            // Even "if not exists" needs the right to create schemas, which the owner of a ready-made one may lack.
            let create = if exists { "" } else { "create schema {s};" };
            transaction
                .script(&format!("{create}{}", script(version)))
                .await
                .map_err(|error| EngineError::configuration(format!("cannot set up the schema {name:?}: {error}")))?;
            version = LATEST;
        }
    }
    transaction.commit().await?;
    match version.cmp(&LATEST) {
        std::cmp::Ordering::Equal => Ok(()),
        std::cmp::Ordering::Greater => Err(EngineError::configuration(format!(
            "the schema {name:?} is at version {version}, which is newer than the {LATEST} that this build knows; \
             upgrade durable-pg"
        ))),
        std::cmp::Ordering::Less => Err(EngineError::configuration(format!(
            "the schema {name:?} is at version {version}, but {LATEST} is needed and migrations are switched off; \
             run `durable migrate`"
        ))),
    }
}

const SERVER_VERSION: &str = "select current_setting('server_version_num')::integer";
const LOCK: &str = "select pg_advisory_xact_lock(hashtext('durable migrations'), hashtext($1))";

/// Whether the schema exists, and its version.
async fn inspect(transaction: &Open<'_>, name: &str) -> StoreResult<(bool, usize)> {
    const FIND: &str =
        "select exists (select from pg_class c where c.relnamespace = n.oid and c.relname = 'migrations')
                        from pg_namespace n where n.nspname = $1";
    let found: Option<bool> = scalar(&transaction.run(Query::new(FIND).bind(name)).await?)?;
    if found != Some(true) {
        return Ok((found.is_some(), 0));
    }
    let version: Option<i32> = scalar(&transaction.run(Query::new("select max(version) from {s}.migrations")).await?)?;
    Ok((true, version.unwrap_or(0).max(0) as usize))
}
