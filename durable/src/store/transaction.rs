//! A step's own transaction, in which its writes and its checkpoint commit together.

use futures_util::future::join3;
use tokio::sync::OwnedSemaphorePermit;
use tokio_postgres::{IsolationLevel, Transaction};

use super::control::fence;
use super::db::Checkout;
use super::leases::step_seal;
use super::{Db, Query, StoreError, StoreResult, entries, persist};
use crate::model::{Fence, Incarnation};
use crate::replay::Entry;

/// The connection of one attempt. Unless its transaction is ended here, it is closed, which rolls that back.
pub struct StepConnection {
    pooled: Checkout,
    _turn: OwnedSemaphorePermit,
}

impl StepConnection {
    pub(crate) async fn open(db: &Db, turn: OwnedSemaphorePermit) -> StoreResult<Self> {
        let mut pooled = db.checkout().await?;
        pooled.sound = false;
        Ok(Self { pooled, _turn: turn })
    }

    /// The advisory locks mark the backend as `owner`'s, for whoever declares `owner` dead to end. The second tells the
    /// first from an application's lock with the same numbers.
    pub(crate) async fn begin(
        &mut self,
        db: &Db,
        owner: Incarnation,
        level: IsolationLevel,
    ) -> StoreResult<Transaction<'_>> {
        const MARK: &str = concat!(
            "select pg_catalog.pg_advisory_xact_lock_shared('{s}.entries'::pg_catalog.regclass::pg_catalog.oid::integer, $1),
                    pg_catalog.pg_advisory_xact_lock_shared(", step_seal!(), ")"
        );
        let transaction = self.pooled.client_mut().build_transaction().isolation_level(level).start().await?;
        Query::new(MARK).bind(owner.0).run_on(&transaction, &db.schema).await?;
        Ok(transaction)
    }

    /// Rolls back, and tells whether a statement had failed in the transaction. An error means the connection is lost.
    pub(crate) async fn roll_back(mut self) -> StoreResult<bool> {
        let client = self.pooled.client();
        let (probe, rolled_back) = tokio::join!(client.batch_execute("select 1"), client.batch_execute("rollback"));
        rolled_back?;
        self.pooled.sound = true;
        Ok(probe.is_err())
    }

    /// Commits with no checkpoint, for a step called outside a workflow.
    pub(crate) async fn commit_plain(mut self) -> StoreResult<()> {
        // A commit of a failed transaction would roll back without a word.
        self.pooled.client().batch_execute("select 1; commit").await?;
        self.pooled.sound = true;
        Ok(())
    }

    /// Commits the step's writes with `entry`, under the fence. On an error, neither is committed.
    pub(crate) async fn commit(mut self, db: &Db, held: Fence, entry: &Entry) -> StoreResult<()> {
        let client = self.pooled.client();
        let (check, insert) = (fence(Some(held)), entries::insert(held.key, entry));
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
        self.pooled.sound = !commit.as_ref().is_err_and(StoreError::is_disconnect);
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

async fn is_stored(db: &Db, held: Fence, seq: i32) -> StoreResult<bool> {
    let find = Query::new("select 1 from {s}.entries where run_key = $1 and seq = $2").bind(held.key.0).bind(seq);
    Ok(!db.run_all(&[fence(Some(held)), find]).await?[1].is_empty())
}
