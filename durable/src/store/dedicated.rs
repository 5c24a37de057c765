//! The connections of the engine's loops.
//!
//! A direct one sets what it needs once and prepares its statements. Through a pooler it wraps each request in a
//! transaction that sets them, and uses no named statement.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use tokio_postgres::{Row, Statement};

use super::checkout::{Checkout, Condition};
use super::connect::{Target, is_direct};
use super::db::{PATIENCE, between};
use super::{Db, Query, Schema, Seal, StoreError, StoreResult};
use crate::model::Server;

/// The engine's loops reach every row by key, and a locked one is for the slow path to wait on.
const SETTINGS: [&str; 12] = [
    "search_path = pg_catalog",
    "jit = off",
    "enable_seqscan = off",
    "enable_bitmapscan = off",
    "enable_hashjoin = off",
    "enable_mergejoin = off",
    "enable_memoize = off",
    "max_parallel_workers_per_gather = 0",
    "plan_cache_mode = force_generic_plan",
    "idle_in_transaction_session_timeout = 3000",
    // Likewise for a frozen executor that has stopped reading a long answer.
    "tcp_user_timeout = 10000",
    "lock_timeout = 250",
];

/// A connection outside the pool, so that nothing the application does can starve it. It connects when it needs to.
pub(crate) struct DedicatedConnection {
    db: Arc<Db>,
    patience: Duration,
    session: Option<Session>,
}

struct Session {
    connection: Checkout,
    direct: bool,
    server: Server,
    begin: String,
    in_transaction: bool,
    prepared: HashMap<usize, Statement>,
}

impl DedicatedConnection {
    pub fn new(db: &Arc<Db>) -> Self {
        Self { db: db.clone(), patience: PATIENCE, session: None }
    }

    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    pub fn seal(&self) -> Seal {
        self.db.seal.clone()
    }

    pub fn is_connected(&self) -> bool {
        self.session.as_ref().is_some_and(|session| !session.connection.client().is_closed())
    }

    /// Connects if need be, and tells whether the session is its own rather than a pooler's.
    pub async fn connect(&mut self) -> StoreResult<bool> {
        if !self.is_connected() {
            self.session = None;
            self.session = Some(self.db.patiently(self.patience, Session::open(&self.db)).await?);
        }
        Ok(self.session.as_ref().is_some_and(|session| session.direct))
    }

    /// The server that it leads to, if it is connected and that cannot change.
    pub fn server(&self) -> Option<Server> {
        self.session.as_ref().filter(|session| session.direct).map(|session| session.server)
    }

    pub async fn run(&mut self, query: Query<'_>) -> StoreResult<Vec<Row>> {
        Ok(self.run_all(&[query]).await?.pop().unwrap_or_default())
    }

    /// Runs statements and commits them, with whatever [`hold`](Self::hold) ran before.
    pub async fn run_all(&mut self, queries: &[Query<'_>]) -> StoreResult<Vec<Vec<Row>>> {
        self.send(queries, true).await
    }

    /// Runs statements and leaves the transaction open. Any error ends it.
    pub async fn hold(&mut self, queries: &[Query<'_>]) -> StoreResult<Vec<Vec<Row>>> {
        self.send(queries, false).await
    }

    async fn send(&mut self, queries: &[Query<'_>], commit: bool) -> StoreResult<Vec<Vec<Row>>> {
        // Reconnecting in the middle of a transaction would go on without its locks.
        if !self.session.as_ref().is_some_and(|session| session.in_transaction) {
            self.connect().await?;
        }
        let Some(mut session) = self.session.take() else { return Err(StoreError::Connect("closed".into())) };
        session.connection.condition = Condition::Unsound;
        let rows = self.db.patiently(self.patience, session.send(&self.db.schema, queries, commit)).await;
        if !rows.as_ref().is_err_and(|error| error.is_disconnect() || session.in_transaction) {
            session.connection.condition = Condition::Idle;
            self.session = Some(session);
        }
        rows
    }
}

impl Session {
    async fn open(db: &Db) -> StoreResult<Self> {
        let connection = db.connections.own().await?;
        let client = connection.client();
        let started = client.query_typed_one("select pg_catalog.pg_postmaster_start_time()", &[]);
        let is_direct = async { Ok(!db.target().is_some_and(Target::pooler) && is_direct(client).await?) };
        let (started, direct) = tokio::try_join!(started, is_direct)?;
        let server = Server(started.try_get(0)?);
        let set = |scope: &str| SETTINGS.map(|setting| format!("set {scope} {setting};")).concat();
        let mut begin = String::from("begin isolation level read committed;");
        if direct {
            client.batch_execute(&format!("set default_transaction_isolation = 'read committed'; {}", set(""))).await?;
        } else {
            begin += &set("local");
        }
        Ok(Self { connection, direct, server, begin, in_transaction: false, prepared: HashMap::new() })
    }

    async fn send(&mut self, schema: &Schema, queries: &[Query<'_>], commit: bool) -> StoreResult<Vec<Vec<Row>>> {
        let mut statements = Vec::with_capacity(queries.len());
        for query in queries {
            statements.push(self.prepare(schema, query).await?);
        }
        let client = self.connection.client();
        let run = async |query: &Query<'_>, statement: Option<Statement>| match statement {
            Some(statement) => Ok(client.query_raw(&statement, query.values()).await?.try_collect().await?),
            None => query.run_on(client, schema).await,
        };
        let by_itself = self.direct && commit && queries.len() == 1 && !self.in_transaction;
        let before = if by_itself || self.in_transaction { "" } else { &self.begin };
        let after = if commit && !by_itself { "commit" } else { "" };
        self.in_transaction = !commit;
        let statements = try_join_all(queries.iter().zip(statements).map(|(query, statement)| run(query, statement)));
        between(client, before, statements, after).await
    }

    async fn prepare(&mut self, schema: &Schema, query: &Query<'_>) -> StoreResult<Option<Statement>> {
        let (true, Cow::Borrowed(sql)) = (self.direct, &query.sql) else { return Ok(None) };
        let address = sql.as_ptr().addr();
        if !self.prepared.contains_key(&address) {
            let statement = self.connection.client().prepare_typed(&schema.render(sql), &query.types).await?;
            self.prepared.insert(address, statement);
        }
        Ok(self.prepared.get(&address).cloned())
    }
}
