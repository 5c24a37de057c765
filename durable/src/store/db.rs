//! Connections: a pool for ordinary requests, and lines of their own for the engine's loops.
//!
//! Nothing here depends on the session's defaults. A direct line sets what it needs once and prepares its statements;
//! anything else wraps each request in a transaction that sets them, and uses no named statement.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool::managed::Manager as _;
use deadpool_postgres::{ClientWrapper, Object, Pool};
use futures_util::TryStreamExt;
use futures_util::future::{join3, try_join_all};
use parking_lot::Mutex;
use tokio_postgres::{Client, Row, Statement};

use super::connect::{Target, is_direct};
use super::{Backoff, Query, Schema, StoreError, StoreResult};

/// How long a request may go unanswered before its connection is given up.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

/// A frozen executor must not hold locks for long, and a table without statistics must not be scanned.
const BEGIN: &str = "begin isolation level read committed; set local search_path = pg_catalog; set local jit = off; \
    set local enable_seqscan = off; set local idle_in_transaction_session_timeout = 5000";

/// The engine's loops reach every row by key, and a locked one is for the slow path to wait on.
const LINE_SETTINGS: [&str; 12] = [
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

pub(crate) enum Source {
    Url(Box<Target>, usize),
    Pool(Pool),
}

pub(crate) struct Db {
    pub schema: Schema,
    pool: Pool,
    target: Option<Target>,
    last_disconnect: Mutex<Option<Instant>>,
}

impl Db {
    pub fn new(source: Source, schema: Schema) -> StoreResult<Arc<Self>> {
        let (pool, target) = match source {
            Source::Pool(pool) => (pool, None),
            Source::Url(target, size) => {
                let pool = Pool::builder(target.manager()).max_size(size).build();
                (pool.map_err(|error| StoreError::Connect(error.to_string()))?, Some(*target))
            }
        };
        Ok(Arc::new(Self { schema, pool, target, last_disconnect: Mutex::new(None) }))
    }

    pub(super) fn target(&self) -> Option<&Target> {
        self.target.as_ref()
    }

    pub fn pool_size(&self) -> usize {
        self.pool.status().max_size
    }

    /// Closes the idle connections, unless the pool is the application's.
    pub fn hang_up(&self) {
        if self.target.is_some() {
            self.pool.retain(|_, _| false);
        }
    }

    /// Whether a commit of unknown outcome may have happened lately.
    pub fn disconnected_within(&self, span: Duration) -> bool {
        self.last_disconnect.lock().is_some_and(|at| at.elapsed() < span)
    }

    pub(super) async fn checkout(&self) -> StoreResult<Checkout> {
        self.patiently(PATIENCE, async { Ok(Checkout { client: Some(self.pool.get().await?), sound: true }) }).await
    }

    /// Runs one statement in a transaction of its own. Not for repeating after a disconnect, unless it is safe to.
    pub async fn run(&self, query: Query<'_>) -> StoreResult<Vec<Row>> {
        Ok(self.run_all(&[query]).await?.pop().unwrap_or_default())
    }

    /// Runs statements in one transaction and one round trip.
    pub async fn run_all(&self, queries: &[Query<'_>]) -> StoreResult<Vec<Vec<Row>>> {
        self.transact(BEGIN, queries).await
    }

    /// Runs statements that only read, all as of one moment.
    pub async fn snapshot(&self, queries: &[Query<'_>]) -> StoreResult<Vec<Vec<Row>>> {
        self.transact(&BEGIN.replace("read committed", "repeatable read"), queries).await
    }

    async fn transact(&self, begin: &str, queries: &[Query<'_>]) -> StoreResult<Vec<Vec<Row>>> {
        let mut backoff = Backoff::default();
        let mut conflicts = 0;
        loop {
            let mut pooled = self.checkout().await?;
            let statements = try_join_all(queries.iter().map(|query| query.run_on(pooled.client(), &self.schema)));
            let rows = self.patiently(PATIENCE, between(pooled.client(), begin, statements, "commit")).await;
            pooled.sound = !rows.as_ref().is_err_and(StoreError::is_disconnect);
            drop(pooled);
            match rows {
                Err(error) if error.is_conflict() && conflicts < 8 => conflicts += 1,
                rows => return rows,
            }
            backoff.pause().await;
        }
    }

    /// Opens a transaction of several round trips. Dropping it rolls it back.
    pub async fn begin(&self) -> StoreResult<Open<'_>> {
        let mut pooled = self.checkout().await?;
        pooled.sound = false;
        self.patiently(PATIENCE, async { Ok(pooled.client().batch_execute(BEGIN).await?) }).await?;
        Ok(Open { db: self, pooled })
    }

    pub(super) async fn patiently<T>(
        &self,
        patience: Duration,
        request: impl Future<Output = StoreResult<T>>,
    ) -> StoreResult<T> {
        let answer = tokio::time::timeout(patience, request).await.unwrap_or(Err(StoreError::Silent(patience)));
        if answer.as_ref().is_err_and(StoreError::is_disconnect) {
            *self.last_disconnect.lock() = Some(Instant::now());
        }
        answer
    }
}

/// Sends `before`, `statements` and `after` at once. An empty one is left out.
async fn between<T>(
    client: &Client,
    before: &str,
    statements: impl Future<Output = StoreResult<T>>,
    after: &str,
) -> StoreResult<T> {
    let simple = async |sql: &str| if sql.is_empty() { Ok(()) } else { client.batch_execute(sql).await };
    let (began, rows, ended) = join3(simple(before), statements, simple(after)).await;
    began?;
    let rows = rows?;
    ended?;
    Ok(rows)
}

/// A pooled connection, which is closed instead of returned unless it is `sound`.
pub(super) struct Checkout {
    client: Option<Object>,
    pub sound: bool,
}

impl Checkout {
    pub fn client(&self) -> &Client {
        self.client.as_ref().expect("present until dropped")
    }

    pub fn client_mut(&mut self) -> &mut Client {
        self.client.as_mut().expect("present until dropped")
    }
}

impl Drop for Checkout {
    fn drop(&mut self) {
        drop(self.client.take().filter(|_| !self.sound).map(Object::take));
    }
}

pub(crate) struct Open<'a> {
    db: &'a Db,
    pooled: Checkout,
}

impl Open<'_> {
    pub async fn run(&self, query: Query<'_>) -> StoreResult<Vec<Row>> {
        self.db.patiently(PATIENCE, query.run_on(self.pooled.client(), &self.db.schema)).await
    }

    /// Runs several statements that take no arguments.
    pub async fn script(&self, sql: &str) -> StoreResult<()> {
        Ok(self.pooled.client().batch_execute(&self.db.schema.render(sql)).await?)
    }

    pub async fn commit(mut self) -> StoreResult<()> {
        self.db.patiently(PATIENCE, self.script("commit")).await?;
        self.pooled.sound = true;
        Ok(())
    }
}

/// A connection outside the pool, so that nothing the application does can starve it. It connects when it needs to.
pub(crate) struct Line {
    db: Arc<Db>,
    patience: Duration,
    session: Option<Session>,
}

struct Session {
    client: ClientWrapper,
    direct: bool,
    begin: String,
    in_transaction: bool,
    prepared: HashMap<usize, Statement>,
}

impl Line {
    pub fn new(db: &Arc<Db>) -> Self {
        Self { db: db.clone(), patience: PATIENCE, session: None }
    }

    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    pub fn is_connected(&self) -> bool {
        self.session.as_ref().is_some_and(|session| !session.client.is_closed())
    }

    /// Connects if need be, and tells whether the session is the line's own rather than a pooler's.
    pub async fn connect(&mut self) -> StoreResult<bool> {
        if !self.is_connected() {
            self.session = None;
            self.session = Some(self.db.patiently(self.patience, Session::open(&self.db)).await?);
        }
        Ok(self.session.as_ref().is_some_and(|session| session.direct))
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
        let rows = self.db.patiently(self.patience, session.send(&self.db.schema, queries, commit)).await;
        if !rows.as_ref().is_err_and(|error| error.is_disconnect() || session.in_transaction) {
            self.session = Some(session);
        }
        rows
    }
}

impl Session {
    async fn open(db: &Db) -> StoreResult<Self> {
        let client = db.pool.manager().create().await.map_err(deadpool_postgres::PoolError::Backend)?;
        let direct = !db.target().is_some_and(Target::pooler) && is_direct(&client).await?;
        let set = |scope: &str| LINE_SETTINGS.map(|setting| format!("set {scope} {setting};")).concat();
        let mut begin = String::from("begin isolation level read committed;");
        if direct {
            client.batch_execute(&format!("set default_transaction_isolation = 'read committed'; {}", set(""))).await?;
        } else {
            begin += &set("local");
        }
        Ok(Self { client, direct, begin, in_transaction: false, prepared: HashMap::new() })
    }

    async fn send(&mut self, schema: &Schema, queries: &[Query<'_>], commit: bool) -> StoreResult<Vec<Vec<Row>>> {
        let mut statements = Vec::with_capacity(queries.len());
        for query in queries {
            statements.push(self.prepare(schema, query).await?);
        }
        let client: &Client = &self.client;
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
            self.prepared.insert(address, self.client.prepare_typed(&schema.render(sql), &query.types).await?);
        }
        Ok(self.prepared.get(&address).cloned())
    }
}
