//! A step's own transaction, in which its writes and its checkpoint commit together.

use std::time::SystemTime;

use futures_util::future::join3;
use tokio_postgres::{IsolationLevel, Transaction};

use super::checkout::{Checkout, Condition};
use super::control::fence;
use super::leases::mark;
use super::{Db, Query, StoreError, StoreResult, entries, persist};
use crate::model::{Basis, Fence, Incarnation, Server};
use crate::replay::Entry;

/// The connection of one attempt. Unless its transaction is ended here, its statement is cancelled and it is closed.
pub struct StepConnection {
    pooled: Checkout,
    /// What its holder may keep for as long as it has the connection.
    _rights: Box<dyn Send + Sync>,
}

/// A step's transaction, as the server knows it.
#[derive(Clone, Copy)]
pub(crate) struct Begun {
    pub server: Server,
    pub is_read_only: bool,
    backend: i32,
    at: SystemTime,
}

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
        Ok(Self { pooled, _rights: rights })
    }

    pub(crate) fn keeping(self, right: impl Send + Sync + 'static) -> Self {
        Self { pooled: self.pooled, _rights: Box::new((self._rights, right)) }
    }

    /// Gives back a connection on which nothing has been sent.
    pub(crate) fn put_back(mut self) {
        self.pooled.condition = Condition::Idle;
    }

    pub(crate) async fn begin(
        &mut self,
        db: &Db,
        owner: Incarnation,
        level: IsolationLevel,
    ) -> StoreResult<(Transaction<'_>, Begun)> {
        const MARK: &str = concat!(
            "select pg_catalog.pg_postmaster_start_time() as server,
                    pg_catalog.current_setting('transaction_read_only') as read_only,
                    pg_catalog.pg_backend_pid() as backend, pg_catalog.transaction_timestamp() as began, ",
            mark!()
        );
        let transaction = self.pooled.client_mut().build_transaction().isolation_level(level).start().await?;
        let row = Query::new(MARK).bind(owner.0).run_on(&transaction, &db.schema).await?.pop();
        let row = row.ok_or_else(|| StoreError::Unreadable("a transaction could not be marked".into()))?;
        let (server, is_read_only) = (Server(row.try_get("server")?), row.try_get::<_, &str>("read_only")? == "on");
        Ok((transaction, Begun { server, is_read_only, backend: row.try_get("backend")?, at: row.try_get("began")? }))
    }

    /// Rolls back, and tells whether a statement had failed in the transaction. An error means the connection is lost.
    pub(crate) async fn roll_back(mut self) -> StoreResult<bool> {
        let client = self.pooled.client();
        let (probe, rolled_back) = tokio::join!(client.batch_execute("select 1"), client.batch_execute("rollback"));
        rolled_back?;
        self.pooled.condition = Condition::Idle;
        Ok(probe.is_err())
    }

    /// Commits with no checkpoint, for a step called outside a workflow.
    pub(crate) async fn commit_plain(mut self) -> StoreResult<()> {
        // A commit of a failed transaction would roll back without a word.
        self.pooled.client().batch_execute("select 1; commit").await?;
        self.pooled.condition = Condition::Idle;
        Ok(())
    }

    /// Commits the step's writes with `entry`, under the fence. On an error, neither is committed.
    pub(crate) async fn commit(mut self, db: &Db, held: Fence, entry: &Entry) -> StoreResult<()> {
        let client = self.pooled.client();
        // The server was checked at the beginning, and the step's snapshot may not show later entries.
        let (check, insert) =
            (fence(Some(Fence { basis: Basis::default(), ..held })), entries::insert(held.key, entry));
        let limit = client.batch_execute("set local idle_in_transaction_session_timeout = 5000");
        let checkpoint = async {
            let (limited, checked, inserted) =
                join3(limit, check.run_on(client, &db.schema), insert.run_on(client, &db.schema)).await;
            limited.map_err(StoreError::from).and(checked).and(inserted)
        };
        if let Err(error) = db.patiently(super::db::PATIENCE, checkpoint).await {
            if !error.is_disconnect() {
                let _ = self.roll_back().await;
            }
            return Err(error);
        }
        // Sent only now that the run's row is locked, so that the lock settles a commit whose answer is lost.
        let commit = db.patiently(super::db::PATIENCE, async { Ok(client.batch_execute("commit").await?) }).await;
        if !commit.as_ref().is_err_and(StoreError::is_disconnect) {
            self.pooled.condition = Condition::Idle;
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

/// Rolls a step's transaction back from outside, by ending its session.
pub(crate) async fn end(db: &Db, begun: Begun) -> StoreResult<()> {
    const SQL: &str = "select pg_terminate_backend(pid) from pg_stat_activity where pid = $1 and xact_start = $2";
    db.run(Query::new(SQL).bind(begun.backend).bind(begun.at)).await.map(drop)
}

async fn is_stored(db: &Db, held: Fence, seq: i32) -> StoreResult<bool> {
    let find = Query::new("select 1 from {s}.entries where run_key = $1 and seq = $2").bind(held.key.0).bind(seq);
    Ok(!db.run_all(&[fence(Some(held)), find]).await?[1].is_empty())
}
