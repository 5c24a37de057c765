//! A step's own transaction, in which its writes and its checkpoint commit together.

use std::any::Any;
use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::join;
use serde::Deserialize;
use tokio_postgres::{IsolationLevel, Transaction};

use super::checkout::{Checkout, Condition};
use super::control::fence;
use super::db::PATIENCE;
use super::driver::{DriverPool, DriverTransaction};
use super::leases::mark;
use super::{Db, Query, StoreError, StoreResult, entries, persist};
use crate::model::time::rfc3339;
use crate::model::{Fence, Incarnation, Isolation};
use crate::replay::Entry;

/// The connection of one attempt. Unless its transaction is ended here, that is rolled back and its statement ended.
pub struct StepConnection {
    link: Link,
    /// What its holder may keep for as long as it has the connection.
    _rights: Box<dyn Send + Sync>,
}

enum Link {
    Own(Checkout),
    /// It comes with its transaction begun.
    Driver(DriverTransaction),
}

/// A step's transaction, as the server knows it.
#[derive(Clone, Copy, Deserialize)]
pub(crate) struct Begun {
    #[serde(with = "rfc3339")]
    pub server: SystemTime,
    pub is_read_only: bool,
    backend: i32,
    #[serde(with = "rfc3339")]
    began: SystemTime,
}

/// Marks a transaction as one of the incarnation `$1`, and gives its [`Begun`].
pub(super) const MARK: &str = concat!(
    "select pg_catalog.pg_postmaster_start_time() as server,
            pg_catalog.current_setting('transaction_read_only')::boolean as is_read_only,
            pg_catalog.pg_backend_pid() as backend, pg_catalog.transaction_timestamp() as began, ",
    mark!()
);

impl StepConnection {
    /// A connection of the pool. If that is used up, a new one as soon as `stand_in` gives the right to it.
    pub(crate) async fn open<R: Send + Sync + 'static>(
        db: &Db,
        stand_in: impl Future<Output = R>,
    ) -> StoreResult<Self> {
        let right = async {
            db.connections.until_used_up().await;
            stand_in.await
        };
        let (mut pooled, rights): (_, Box<dyn Send + Sync>) = tokio::select! {
            biased;
            pooled = db.connections.pooled() => (pooled?, Box::new(())),
            right = right => (db.connections.own().await?, Box::new(right)),
        };
        pooled.condition = Condition::Unsound;
        Ok(Self { link: Link::Own(pooled), _rights: rights })
    }

    /// Likewise from a driver's pool.
    pub(crate) async fn open_on<R: Send + Sync + 'static>(
        db: &Arc<Db>,
        pool: &DriverPool,
        terms: (Incarnation, Isolation),
        stand_in: impl Future<Output = R>,
    ) -> StoreResult<Self> {
        let (transaction, right) = DriverTransaction::begin(db, pool, terms, stand_in).await?;
        Ok(Self { link: Link::Driver(transaction), _rights: Box::new(right) })
    }

    pub(crate) fn keeping(self, right: impl Send + Sync + 'static) -> Self {
        Self { link: self.link, _rights: Box::new((self._rights, right)) }
    }

    /// Gives back a connection that no step has used.
    pub(crate) fn put_back(mut self) {
        self.link.set_idle();
    }

    /// It may lead to a former primary, so it will not be used again. One of the engine's own never is once it is dropped.
    pub(crate) fn distrust(&mut self) {
        if let Link::Driver(transaction) = &mut self.link {
            transaction.is_unsound = true;
        }
    }

    /// The transaction that has come with a driver's connection.
    pub(crate) fn begun(&self) -> Option<Begun> {
        if let Link::Driver(transaction) = &self.link { Some(transaction.begun) } else { None }
    }

    pub(crate) fn as_any(&mut self) -> Option<&mut (dyn Any + Send)> {
        if let Link::Driver(transaction) = &mut self.link { transaction.as_any() } else { None }
    }

    /// Begins on one of the engine's own connections.
    pub(crate) async fn begin(
        &mut self,
        db: &Db,
        (owner, isolation): (Incarnation, Isolation),
    ) -> StoreResult<(Transaction<'_>, Begun)> {
        let Link::Own(pooled) = &mut self.link else { unreachable!("a driver begins its own transactions") };
        let level = match isolation {
            Isolation::ReadCommitted => IsolationLevel::ReadCommitted,
            Isolation::RepeatableRead => IsolationLevel::RepeatableRead,
            Isolation::Serializable => IsolationLevel::Serializable,
        };
        let transaction = pooled.client_mut().build_transaction().isolation_level(level).start().await?;
        let row = Query::new(MARK).bind(owner.0).run_on(&transaction, &db.schema).await?.pop();
        let row = row.ok_or_else(|| StoreError::Unreadable("a transaction could not be marked".into()))?;
        let (server, is_read_only) = (row.try_get("server")?, row.try_get("is_read_only")?);
        let begun = Begun { server, is_read_only, backend: row.try_get("backend")?, began: row.try_get("began")? };
        Ok((transaction, begun))
    }

    /// Rolls back, and tells whether a statement had failed in the transaction. An error means the connection is lost.
    pub(crate) async fn roll_back(mut self) -> StoreResult<bool> {
        let (probe, rolled_back) = match &mut self.link {
            Link::Driver(transaction) => (transaction.probe().await, transaction.end(false).await),
            Link::Own(pooled) => join(script(pooled, "select 1"), script(pooled, "rollback")).await,
        };
        rolled_back?;
        self.link.set_idle();
        Ok(probe.is_err())
    }

    /// Commits with no checkpoint, for a step called outside a workflow.
    pub(crate) async fn commit_plain(mut self) -> StoreResult<()> {
        // A commit of a failed transaction would roll back without a word.
        match &mut self.link {
            Link::Own(pooled) => script(pooled, "select 1; commit").await?,
            Link::Driver(transaction) => {
                transaction.probe().await?;
                transaction.end(true).await?;
            }
        }
        self.link.set_idle();
        Ok(())
    }

    /// Commits the step's writes with `entry`, under the fence. On an error, neither is committed.
    pub(crate) async fn commit(mut self, db: &Db, held: Fence, entry: &Entry) -> StoreResult<()> {
        if let Err(error) = db.patiently(PATIENCE, self.link.checkpoint(db, held, entry)).await {
            if !error.is_disconnect() {
                let _ = self.roll_back().await;
            }
            return Err(error);
        }
        // Sent only now that the run's row is locked, so that the lock settles a commit whose answer is lost.
        let commit = db.patiently(PATIENCE, self.link.commit()).await;
        if !commit.as_ref().is_err_and(StoreError::is_disconnect) {
            self.link.set_idle();
        }
        drop(self);
        match commit {
            Err(error) if error.is_disconnect() => {
                let committed = persist("settle a commit", || is_stored(db, held, entry.seq)).await?;
                if committed { Ok(()) } else { Err(error) }
            }
            known => known,
        }
    }
}

impl Link {
    fn set_idle(&mut self) {
        if let Self::Own(pooled) = self {
            pooled.condition = Condition::Idle;
        }
    }

    async fn checkpoint(&mut self, db: &Db, held: Fence, entry: &Entry) -> StoreResult<()> {
        match self {
            Self::Driver(transaction) => transaction.checkpoint(held, entry).await,
            Self::Own(pooled) => {
                entries::insert_fenced(&db.seal, held, entry).run_on(pooled.client(), &db.schema).await.map(drop)
            }
        }
    }

    async fn commit(&mut self) -> StoreResult<()> {
        match self {
            Self::Driver(transaction) => transaction.end(true).await,
            Self::Own(pooled) => script(pooled, "commit").await,
        }
    }
}

async fn script(pooled: &Checkout, sql: &str) -> StoreResult<()> {
    Ok(pooled.client().batch_execute(sql).await?)
}

/// Rolls a step's transaction back from outside, by ending its session.
pub(crate) async fn end(db: &Db, begun: Begun) -> StoreResult<()> {
    const SQL: &str = "select pg_terminate_backend(pid) from pg_stat_activity where pid = $1 and xact_start = $2";
    db.run(Query::new(SQL).bind(begun.backend).bind(begun.began)).await.map(drop)
}

async fn is_stored(db: &Db, held: Fence, seq: i32) -> StoreResult<bool> {
    let find = Query::new("select 1 from {s}.entries where run_key = $1 and seq = $2").bind(held.key.0).bind(seq);
    Ok(!db.run_all(&[fence(Some(held)), find]).await?[1].is_empty())
}
