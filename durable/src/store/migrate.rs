//! Creates and upgrades the schema.

use std::time::Duration;

use super::query::scalar;
use super::{Db, Open, Query, Schema, StoreResult};
use crate::error::EngineError;

/// Migration `n` brings the schema to version `n`. A released one is never edited.
const MIGRATIONS: &[&str] = &[
    concat!(
        include_str!("migrations/0001_tables.sql"),
        "\n",
        include_str!("migrations/0001_functions.sql"),
        "\n",
        include_str!("migrations/0001_schedules.sql"),
        "\n",
        include_str!("migrations/0001_retention.sql")
    ),
    concat!(
        include_str!("migrations/0002_runs.sql"),
        "\n",
        include_str!("migrations/0002_mail.sql"),
        "\n",
        include_str!("migrations/0002_requests.sql"),
        "\n",
        include_str!("migrations/0002_activities.sql"),
        "\n",
        include_str!("migrations/0002_finding.sql"),
        "\n",
        include_str!("migrations/0002_keys.sql"),
        "\n",
        include_str!("migrations/0002_limits.sql"),
        "\n",
        include_str!("migrations/0002_stopping.sql"),
        "\n",
        include_str!("migrations/0002_grants.sql")
    ),
];

const LATEST: usize = MIGRATIONS.len();

const VERSION_TABLE: &str = "create table {s}.migrations (version integer primary key, \
    applied_at timestamptz not null default now());\n";

/// Everyone else waits behind a migration that waits for a table, so it soon gives way, and tries again.
const GIVE_WAY: &str = "set local lock_timeout = 400;\n";

/// The statements that bring a schema at version `from` up to date, apart from creating the schema itself.
fn script(from: usize) -> String {
    let (start, migrations) = (if from == 0 { VERSION_TABLE } else { GIVE_WAY }, MIGRATIONS[from..].join("\n"));
    format!("{start}\n{migrations}\ninsert into {{s}}.migrations (version) values ({LATEST});\n")
}

/// The SQL that sets up an empty database.
pub(crate) fn full_script(schema: &Schema) -> String {
    schema.render(&format!("begin;\ncreate schema if not exists {{s}};\n{}commit;\n", script(0)))
}

/// The SQL that upgrades a schema at version `from`.
pub(crate) fn upgrade_script(schema: &Schema, from: u32) -> Result<String, EngineError> {
    match from as usize {
        0 => Ok(full_script(schema)),
        LATEST => Ok(String::new()),
        from if from < LATEST => Ok(schema.render(&format!("begin;\n{}commit;\n", script(from)))),
        from => Err(EngineError::invalid(format!("this build knows the schema versions up to {LATEST}, not {from}"))),
    }
}

/// Brings the schema up to date if `apply`, and refuses one that this release cannot use.
pub(crate) async fn migrate(db: &Db, apply: bool) -> Result<(), EngineError> {
    let name = db.schema.name();
    let mut tries = 0u32;
    let version = loop {
        if let Some(version) = try_to_migrate(db, apply).await? {
            break version;
        }
        tries += 1;
        if tries.is_power_of_two() && tries > 1 {
            tracing::warn!(
                schema = name,
                "the migration waits for other transactions to let go of the engine's tables"
            );
        }
        tokio::time::sleep(Duration::from_millis(200 * u64::from(tries.min(20)))).await;
    };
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

/// Returns the schema's version, or `None` if the migration had to give way.
async fn try_to_migrate(db: &Db, apply: bool) -> Result<Option<usize>, EngineError> {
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
            match transaction.script(&format!("{create}{}", script(version))).await {
                Ok(()) => version = LATEST,
                Err(error) if error.is_conflict() || error.is_lock_timeout() => return Ok(None),
                Err(error) => {
                    return Err(EngineError::configuration(format!("cannot set up the schema {name:?}: {error}")));
                }
            }
        }
    }
    transaction.commit().await?;
    Ok(Some(version))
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
