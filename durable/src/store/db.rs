//! Ordinary requests. Each is a transaction that sets what it needs, so nothing depends on the session's defaults.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures_util::future::{join3, try_join_all};
use parking_lot::Mutex;
use tokio_postgres::{Client, Row};
use tokio_util::task::AbortOnDropHandle;

use super::checkout::{Checkout, Condition};
use super::connect::Target;
use super::pool::{Connections, Source};
use super::tries::{Tries, WaitingRoom};
use super::{Query, Schema, Seal, StoreError, StoreResult};

/// How long a request may go unanswered before its connection is given up.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

/// How long after a refusal to write the database still counts as taking no writes. Writers try far more often.
const SPELL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Manner {
    /// One statement, with no transaction around it.
    Bare,
    ReadCommitted,
    RepeatableRead,
}

/// A frozen executor must not hold locks for long, and a table without statistics must not be scanned. The server gives
/// up before the client does, so that the outcome is known.
fn begin(manner: Manner, lock_timeout: Duration) -> String {
    let isolation = if manner == Manner::RepeatableRead { "repeatable read" } else { "read committed" };
    format!(
        "begin isolation level {isolation}; set local search_path = pg_catalog; set local jit = off; \
         set local enable_seqscan = off; set local idle_in_transaction_session_timeout = 5000; \
         set local statement_timeout = 55000; set local lock_timeout = {}",
        lock_timeout.as_millis()
    )
}

pub(crate) struct Db {
    this: Weak<Self>,
    pub schema: Schema,
    pub seal: Seal,
    pub(super) connections: Connections,
    pub(super) room: WaitingRoom,
    last_disconnect: Mutex<Option<Instant>>,
    last_refusal: Mutex<Option<(Instant, String)>>,
}

impl Db {
    pub fn new(source: Source, with_reserve: bool, schema: Schema, seal: Seal) -> StoreResult<Arc<Self>> {
        let (connections, (room, last_disconnect, last_refusal)) =
            (Connections::new(source, with_reserve)?, Default::default());
        Ok(Arc::new_cyclic(|this| Self {
            this: this.clone(),
            schema,
            seal,
            connections,
            room,
            last_disconnect,
            last_refusal,
        }))
    }

    pub(super) fn target(&self) -> Option<&Target> {
        self.connections.target.as_ref()
    }

    pub fn pool_size(&self) -> usize {
        self.connections.capacity()
    }

    /// Closes the idle connections, except those of the application's pool.
    pub fn hang_up(&self) {
        self.connections.hang_up();
    }

    /// Opens the reserve now, while the server has a connection to spare.
    pub async fn open_reserve(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(10), self.connections.reserve()).await;
    }

    /// Whether a commit of unknown outcome may have happened lately, or a known one may have been undone.
    pub fn disconnected_within(&self, span: Duration) -> bool {
        self.last_disconnect.lock().is_some_and(|at| at.elapsed() < span)
    }

    pub fn note_disconnect(&self) {
        *self.last_disconnect.lock() = Some(Instant::now());
    }

    /// Whether some request is waiting for a lock.
    pub fn has_blocked_requests(&self) -> bool {
        !self.room.is_empty()
    }

    /// The database has refused a write, being read-only or out of space.
    pub fn note_spell(&self, why: String) {
        *self.last_refusal.lock() = Some((Instant::now(), why));
    }

    /// Why the database takes no writes, if it has just refused one.
    pub fn spell(&self) -> Option<String> {
        self.last_refusal.lock().as_ref().filter(|(at, _)| at.elapsed() < SPELL).map(|(_, why)| why.clone())
    }

    pub(super) async fn checkout(&self) -> StoreResult<Checkout> {
        let none_free = || StoreError::Connect(format!("no connection was to be had in {PATIENCE:?}"));
        let checkout =
            tokio::time::timeout(PATIENCE, self.connections.any()).await.unwrap_or_else(|_| Err(none_free()));
        checkout.inspect_err(|error| self.note(error))
    }

    /// Runs one statement in a transaction of its own. Not for repeating after a disconnect, unless it is safe to.
    pub async fn run(&self, query: Query<'_>) -> StoreResult<Vec<Row>> {
        Ok(self.run_all(&[query]).await?.pop().unwrap_or_default())
    }

    /// Runs statements in one transaction and one round trip.
    pub async fn run_all(&self, queries: &[Query<'_>]) -> StoreResult<Vec<Vec<Row>>> {
        self.transact(Manner::ReadCommitted, queries).await
    }

    /// Like [`run`](Self::run), at about half the cost. For a call of a function that sets all it needs, and that fails
    /// rather than wait long for a lock or write at another isolation level. It is then run again as usual.
    pub async fn call(&self, query: Query<'_>) -> StoreResult<Vec<Row>> {
        Ok(self.transact(Manner::Bare, &[query]).await?.pop().unwrap_or_default())
    }

    /// Runs statements that only read, all as of one moment.
    pub async fn snapshot(&self, queries: &[Query<'_>]) -> StoreResult<Vec<Vec<Row>>> {
        self.transact(Manner::RepeatableRead, queries).await
    }

    /// In a task of its own, since its caller may go unpolled for long: in a stream whose consumer is busy, or in a run
    /// that waits to be confirmed. It would keep its connection, or its turn for one, from all others meanwhile.
    async fn transact(&self, manner: Manner, queries: &[Query<'_>]) -> StoreResult<Vec<Vec<Row>>> {
        let db = self.this.upgrade().expect("it is only ever made in an Arc");
        let queries = queries.iter().map(Query::to_owned).collect::<StoreResult<Vec<_>>>()?;
        match db.spawn_request(manner, queries).await {
            Ok(rows) => rows,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            Err(_) => Err(StoreError::Silent(Duration::ZERO)),
        }
    }

    fn spawn_request(
        self: Arc<Self>,
        manner: Manner,
        queries: Vec<Query<'static>>,
    ) -> AbortOnDropHandle<StoreResult<Vec<Vec<Row>>>> {
        AbortOnDropHandle::new(tokio::spawn(async move { self.request(manner, &queries).await }))
    }

    async fn request(&self, mut manner: Manner, queries: &[Query<'_>]) -> StoreResult<Vec<Vec<Row>>> {
        let mut tries = Tries::new(self);
        loop {
            let (mut connection, lock_timeout) = tries.next().await?;
            connection.condition = Condition::Busy;
            let is_bare = manner == Manner::Bare && self.room.is_empty();
            let (before, after) = if is_bare { (String::new(), "") } else { (begin(manner, lock_timeout), "commit") };
            let rows = self.send(connection.client(), &before, queries, after).await;
            let is_lost = rows.as_ref().is_err_and(StoreError::is_disconnect);
            connection.condition = if is_lost { Condition::Unsound } else { Condition::Idle };
            match rows {
                Err(error) if tries.goes_on_after(&error) || is_bare && !is_lost && !error.is_fenced() => {
                    manner = manner.max(Manner::ReadCommitted);
                }
                rows => return rows,
            }
        }
    }

    /// Opens a transaction of several round trips. Dropping it rolls it back.
    pub async fn begin(&self) -> StoreResult<Open<'_>> {
        self.begin_with(&[]).await
    }

    /// Likewise, once `locks` have run in it. Only they wait long for rows, and they keep no connection meanwhile.
    pub async fn begin_with(&self, locks: &[Query<'_>]) -> StoreResult<Open<'_>> {
        let mut tries = Tries::new(self);
        loop {
            let (mut connection, lock_timeout) = tries.next().await?;
            connection.condition = Condition::Unsound;
            let begin = begin(Manner::ReadCommitted, lock_timeout);
            let error = match self.send(connection.client(), &begin, locks, "set local lock_timeout = 5000").await {
                Ok(_) => return Ok(Open { db: self, connection }),
                Err(error) => error,
            };
            if !error.is_disconnect() && self.send(connection.client(), "", &[], "rollback").await.is_ok() {
                connection.condition = Condition::Idle;
            }
            if !tries.goes_on_after(&error) {
                return Err(error);
            }
        }
    }

    async fn send(
        &self,
        client: &Client,
        before: &str,
        queries: &[Query<'_>],
        after: &str,
    ) -> StoreResult<Vec<Vec<Row>>> {
        let statements = try_join_all(queries.iter().map(|query| query.run_on(client, &self.schema)));
        self.patiently(PATIENCE, between(client, before, statements, after)).await
    }

    pub(super) async fn patiently<T>(
        &self,
        patience: Duration,
        request: impl Future<Output = StoreResult<T>>,
    ) -> StoreResult<T> {
        let answer = tokio::time::timeout(patience, request).await.unwrap_or(Err(StoreError::Silent(patience)));
        answer.inspect_err(|error| self.note(error))
    }

    fn note(&self, error: &StoreError) {
        if error.is_disconnect() {
            self.note_disconnect();
        }
        if error.is_a_spell() {
            self.note_spell(error.to_string());
        }
    }
}

/// Sends `before`, `statements` and `after` at once. An empty one is left out.
pub(super) async fn between<T>(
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

pub(crate) struct Open<'a> {
    db: &'a Db,
    connection: Checkout,
}

impl Open<'_> {
    pub fn seal(&self) -> &Seal {
        &self.db.seal
    }

    pub async fn run(&self, query: Query<'_>) -> StoreResult<Vec<Row>> {
        self.db.patiently(PATIENCE, query.run_on(self.connection.client(), &self.db.schema)).await
    }

    /// Runs several statements that take no arguments.
    pub async fn script(&self, sql: &str) -> StoreResult<()> {
        Ok(self.connection.client().batch_execute(&self.db.schema.render(sql)).await?)
    }

    pub async fn commit(mut self) -> StoreResult<()> {
        self.db.patiently(PATIENCE, self.script("commit")).await?;
        self.connection.condition = Condition::Idle;
        Ok(())
    }
}
