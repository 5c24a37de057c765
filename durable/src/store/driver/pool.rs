//! A driver's pool without its type, and whether it suits the engine.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use serde::Deserialize;

use super::session::{OwnedSession, ask, store_error};
use super::{Driver, DriverId};
use crate::error::{EngineError, ErrorKind, sqlstate};
use crate::model::Isolation;
use crate::model::time::rfc3339;
use crate::store::{Db, Query, StoreError, StoreResult};

type Beginning = BoxFuture<'static, StoreResult<Box<dyn OwnedSession>>>;

pub(crate) struct DriverPool {
    pub driver: DriverId,
    /// What errors call it.
    pub label: &'static str,
    pub connections: usize,
    pub(super) begin: Box<dyn Fn(Isolation) -> Beginning + Send + Sync>,
    pub(super) begin_on_a_stand_in: Box<dyn Fn(Isolation) -> Option<Beginning> + Send + Sync>,
}

fn begin<D: Driver + 'static>(pool: Arc<D::Pool>, isolation: Isolation) -> Beginning {
    Box::pin(async move {
        let begun = D::begin(&pool, isolation).await.map_err(|error| match store_error::<D>(error) {
            StoreError::Driver { code: None, message } => StoreError::Connect(message),
            refusal => refusal,
        });
        Ok(Box::new(begun?) as _)
    })
}

/// Where a connection leads.
#[derive(Deserialize)]
struct Place {
    database: String,
    role: String,
    #[serde(with = "rfc3339")]
    server: SystemTime,
}

const PLACE: &str = "select pg_catalog.current_database()::pg_catalog.text as database,
                            current_user::pg_catalog.text as role, pg_catalog.pg_postmaster_start_time() as server";

impl DriverPool {
    pub fn new<D: Driver + 'static>(label: &'static str, pool: D::Pool, connections: usize) -> Self {
        let (driver, pool) = (DriverId::of::<D>(), Arc::new(pool));
        sqlstate::add(driver.id, |error| D::sqlstate(error.downcast_ref()?));
        let shared = pool.clone();
        Self {
            driver,
            label,
            connections,
            begin: Box::new(move |isolation| begin::<D>(shared.clone(), isolation)),
            begin_on_a_stand_in: Box::new(move |isolation| Some(begin::<D>(D::stand_in(&pool)?.into(), isolation))),
        }
    }

    /// Refuses a pool on another database than the engine's. Returns its role.
    pub async fn check_database(&self, db: &Db) -> Result<String, EngineError> {
        let (label, asked) = (self.label, async {
            let mut session = (self.begin)(Isolation::ReadCommitted).await?;
            let place: Place = ask(&mut *session, &db.schema, Query::new(PLACE)).await?;
            session.end(false).await.map(|()| place)
        });
        let unusable = |error| EngineError::new(ErrorKind::Database, format!("the {label} pool is of no use: {error}"));
        let Place { database, role, server } =
            db.patiently(crate::store::db::PATIENCE, asked).await.map_err(unusable)?;
        let row = db.run(Query::new(PLACE)).await?.pop().ok_or_else(|| StoreError::Unreadable("no database".into()))?;
        let read = || Ok::<(String, SystemTime), StoreError>((row.try_get("database")?, row.try_get("server")?));
        let (own, own_server) = read()?;
        if (&own, own_server) == (&database, server) {
            return Ok(role);
        }
        let elsewhere = if own_server == server { "" } else { " of another server" };
        Err(EngineError::configuration(format!(
            "the {label} pool is on the database {database:?}{elsewhere}, but the engine is on {own:?}; a step's writes \
             and its checkpoint can only commit together in one database"
        )))
    }

    /// Refuses a `role` that cannot write a checkpoint.
    pub async fn check_role(&self, db: &Db, role: &str) -> Result<(), EngineError> {
        const SQL: &str = "
            select has_schema_privilege($1::name, $2, 'usage') and has_table_privilege($1::name, '{s}.entries', 'insert')
                   and has_table_privilege($1::name, '{s}.runs', 'select') and has_table_privilege($1::name, '{s}.runs', 'update')
                   as may_write, pg_has_role($1::name, 'usage') as may_be_ended";
        let (label, schema) = (self.label, db.schema.name());
        for row in db.run(Query::new(SQL).bind(role).bind(schema)).await? {
            if !row.try_get::<_, bool>("may_write").map_err(StoreError::from)? {
                return Err(EngineError::configuration(format!(
                    "the role {role:?} of the {label} pool cannot write checkpoints; grant it what the engine's role has \
                     on the schema {schema:?}"
                )));
            }
            if !row.try_get::<_, bool>("may_be_ended").map_err(StoreError::from)? {
                tracing::warn!(
                    role,
                    "the engine cannot end the sessions of the {label} pool's role, so a cancelled step or a frozen \
                     executor can keep its locks; grant that role to the engine's"
                );
            }
        }
        Ok(())
    }
}
