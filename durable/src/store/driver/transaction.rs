//! A step's transaction on the application's driver.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::time::timeout;

use super::DriverPool;
use super::session::{OwnedSession, ask};
use crate::model::{Fence, Incarnation, Isolation};
use crate::replay::Entry;
use crate::store::transaction::{self, Begun, MARK};
use crate::store::{Db, Query, StoreError, StoreResult, entries};

/// How long a rollback may take before a statement is taken to be in its way, and how long ending that one may.
const GRACE: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(5);

/// How long a step waits for the pool before it also looks for a stand-in.
const WAIT: Duration = Duration::from_millis(100);

/// Unless it is ended here, it is rolled back, and its statement does not outlive it.
pub(crate) struct DriverTransaction {
    session: Option<Box<dyn OwnedSession>>,
    db: Arc<Db>,
    pub begun: Begun,
    /// Its connection may lead to a former primary, and must not be used again.
    pub is_unsound: bool,
}

impl DriverTransaction {
    /// Begins on `pool` or, if that is slow to give a connection, on a stand-in once `right` gives the right to one.
    pub async fn begin<R>(
        db: &Arc<Db>,
        pool: &DriverPool,
        (owner, isolation): (Incarnation, Isolation),
        right: impl Future<Output = R>,
    ) -> StoreResult<(Self, Option<R>)> {
        let stand_in = async {
            tokio::time::sleep(WAIT).await;
            let right = right.await;
            let Some(beginning) = (pool.begin_on_a_stand_in)(isolation) else { return std::future::pending().await };
            (beginning.await, Some(right))
        };
        let (session, right) = tokio::select! {
            biased;
            session = (pool.begin)(isolation) => (session, None),
            stood_in = stand_in => stood_in,
        };
        let mut session = session?;
        let mark = ask(&mut *session, &db.schema, Query::new(MARK).bind(owner.0));
        let begun = db.patiently(crate::store::db::PATIENCE, mark).await?;
        Ok((Self { session: Some(session), db: db.clone(), begun, is_unsound: false }, right))
    }

    pub fn as_any(&mut self) -> Option<&mut (dyn Any + Send)> {
        Some(self.session.as_deref_mut()?)
    }

    async fn ask<T: DeserializeOwned>(&mut self, query: Query<'_>) -> StoreResult<T> {
        let session = self.session.as_deref_mut().ok_or_else(|| StoreError::Connect("it has ended".into()))?;
        let answer = ask(session, &self.db.schema, query).await;
        answer.inspect_err(|error| self.is_unsound |= error.is_a_spell())
    }

    /// Fails if a statement has failed in the transaction.
    pub async fn probe(&mut self) -> StoreResult<()> {
        self.ask::<IgnoredAny>(Query::new("select 1")).await.map(drop)
    }

    pub async fn checkpoint(&mut self, held: Fence, entry: &Entry) -> StoreResult<()> {
        let insert = entries::insert_fenced(&self.db.seal, held, entry);
        self.ask::<IgnoredAny>(insert).await.map(drop)
    }

    pub async fn end(&mut self, commit: bool) -> StoreResult<()> {
        self.session.take().ok_or_else(|| StoreError::Connect("it has ended".into()))?.end(commit).await
    }
}

impl Drop for DriverTransaction {
    fn drop(&mut self) {
        if let (Some(session), Ok(runtime)) = (self.session.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(abandon(session, self.db.clone(), self.begun, self.is_unsound));
        }
    }
}

/// It keeps the connection out of its pool until it is done, so that it cannot end another's transaction.
async fn abandon(mut session: Box<dyn OwnedSession>, db: Arc<Db>, begun: Begun, is_unsound: bool) {
    if is_unsound {
        // The engine's own connections may lead to another server, and a pool only drops a connection that is broken.
        let hang_up = "select pg_catalog.pg_terminate_backend(pg_catalog.pg_backend_pid())::pg_catalog.text";
        for sql in ["rollback", hang_up] {
            let _ = timeout(PATIENCE, session.run(sql, &[])).await;
        }
        return;
    }
    let mut rollback = session.end(false);
    if timeout(GRACE, &mut rollback).await.is_err() {
        let _ = timeout(PATIENCE, transaction::end(&db, begun)).await;
        let _ = timeout(PATIENCE, rollback).await;
    }
}
