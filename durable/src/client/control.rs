//! Cancelling, pausing, resuming and recovering.

use std::time::{Duration, Instant};

use serde_json::Value;

use super::find;
use crate::codec::Fingerprint;
use crate::engine::{Durable, recover_on_demand};
use crate::error::EngineError;
use crate::model::limits::check_id;
use crate::model::{ActionKind, Cause, Status};
use crate::store::Backoff;
use crate::store::control::{self, Under};
use crate::workflow::Handle;
use crate::workflow::request::{Asker, Request, request};

/// How long a cancel waits for children whose rows are locked.
const LOCKED_CHILDREN: Duration = Duration::from_secs(30);

impl Durable {
    /// Cancels the run and its children that are not detached, wherever they are. Steps in flight are dropped.
    ///
    /// A run without compensations is `CANCELLED` when this returns; one with them is once an executor has run them.
    /// A large family is stopped in batches, which executors finish if this is interrupted. A run that has ended is left
    /// as it is.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// engine.cancel("order-17").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such run; [`Database`](crate::ErrorKind::Database) if
    /// the database cannot be reached.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, the run has been cancelled or not; if so, executors see to its children. It can be repeated.
    pub async fn cancel(&self, id: impl AsRef<str>) -> Result<(), EngineError> {
        let id = id.as_ref();
        request(Some(&self.core), Request::change("cancel", Fingerprint::of(id)), |asker| self.stop(asker, id, false))
            .await
    }

    /// Like [`cancel`](Self::cancel), but runs no compensations, and so needs no executor.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// engine.terminate("order-17").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`cancel`](Self::cancel).
    ///
    /// # Cancel safety
    ///
    /// As for [`cancel`](Self::cancel).
    pub async fn terminate(&self, id: impl AsRef<str>) -> Result<(), EngineError> {
        let id = id.as_ref();
        request(Some(&self.core), Request::change("terminate", Fingerprint::of(id)), |asker| self.stop(asker, id, true))
            .await
    }

    async fn stop(&self, asker: Asker, id: &str, force: bool) -> Result<(), EngineError> {
        let key = find(&self.core, id).await?.key;
        let cause = Cause::msg(if force { "terminated on request" } else { "cancelled on request" });
        let stopped =
            control::stop(&self.core.db, (asker.fence, Some(&self.actor)), key, Status::Cancelled, &cause, force)
                .await?;
        self.core.announce_stopped(&stopped);
        // The run is stopped now, so this must not fail. Executors finish whatever it leaves.
        let (mut backoff, mut last_progress) = (Backoff::default(), Instant::now());
        while let Ok((stopped, any_left)) = control::cascade(&self.core.db, key).await {
            if !stopped.is_empty() {
                self.core.announce(&stopped);
                self.core.announce_work();
                (backoff, last_progress) = (Backoff::default(), Instant::now());
            }
            if !any_left || last_progress.elapsed() > LOCKED_CHILDREN {
                self.core.announce_work();
                break;
            }
            if stopped.is_empty() {
                backoff.pause().await;
            }
        }
        Ok(())
    }

    /// Holds the run as `PAUSED` until it is resumed. A step in flight is dropped, and runs again then. Its children
    /// go on, its messages are kept, and its deadline does not move.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// engine.pause("order-17").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such run; [`Conflict`](crate::ErrorKind::Conflict) if it
    /// has ended; [`Database`](crate::ErrorKind::Database) if the database cannot be reached.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, it has taken effect whole or not at all, and can be repeated.
    pub async fn pause(&self, id: impl AsRef<str>) -> Result<(), EngineError> {
        let id = id.as_ref();
        let pause = |asker: Asker| async move {
            let key = find(&self.core, id).await?.key;
            if !control::pause(&self.core.db, self.by(asker.fence), key).await? {
                return Err(EngineError::conflict(format!("workflow {id:?} has ended, so it cannot be paused")));
            }
            self.core.announce(&[key]);
            self.core.announce_work();
            Ok(())
        };
        request(Some(&self.core), Request::change("pause", Fingerprint::of(id)), pause).await
    }

    /// Continues a run that is `PAUSED`, `CRASHED` or `MAX_RECOVERY_ATTEMPTS_EXCEEDED`, or whose executor has died.
    /// One that is going on anyway is left as it is; for one that has failed, see [`retry`](Self::retry).
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// engine.resume("order-17").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`NotFound`](crate::ErrorKind::NotFound) if there is no such run; [`Conflict`](crate::ErrorKind::Conflict) if it
    /// has ended in another way, or crashed after its compensations began; [`Database`](crate::ErrorKind::Database) if
    /// the database cannot be reached.
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id.
    ///
    /// # Cancel safety
    ///
    /// If it is dropped, it has taken effect whole or not at all, and can be repeated.
    pub async fn resume(&self, id: impl AsRef<str>) -> Result<(), EngineError> {
        let id = id.as_ref();
        request(Some(&self.core), Request::change("resume", Fingerprint::of(id)), |asker| {
            self.take_up(asker, id, false)
        })
        .await
    }

    /// Like [`resume`](Self::resume), but frees the run from its app version: the next executor that has the workflow
    /// takes it. This also moves a suspended or enqueued run off a version that is gone.
    pub async fn resume_on_any_version(&self, id: impl AsRef<str>) -> Result<(), EngineError> {
        let id = id.as_ref();
        request(Some(&self.core), Request::change("resume", Fingerprint::of(id)), |asker| self.take_up(asker, id, true))
            .await
    }

    async fn take_up(&self, asker: Asker, id: &str, any_version: bool) -> Result<(), EngineError> {
        check_id(id)?;
        let _room = self.core.room_to_read(id).await?;
        let transaction = control::begin(&self.core.db, asker.fence, id).await?;
        let run = control::lock_with(&transaction, id, &self.core.db.seal.for_show()).await?;
        let mut run = run.ok_or_else(|| EngineError::no_such_run(id))?;
        let under = if any_version { Under::Any } else { Under::Original };
        match run.verdict.status {
            Status::Paused => {
                run.directives.destination = None;
                control::resume(&transaction, &run, under).await?;
            }
            Status::Pending if run.orphaned => control::resume(&transaction, &run, under).await?,
            Status::Enqueued | Status::Suspended if any_version => control::unpin(&transaction, run.key).await?,
            Status::Enqueued | Status::Suspended | Status::Pending => return Ok(transaction.commit().await?),
            Status::Crashed | Status::MaxRecoveryAttemptsExceeded => {
                super::retry::refuse_compensated(&run)?;
                control::revive(&transaction, &run, under).await?;
            }
            ended => {
                let advice = if ended == Status::Success { "re-run" } else { "retry" };
                return Err(EngineError::conflict(format!(
                    "workflow {id:?} has ended as {ended}; {advice} it instead"
                )));
            }
        }
        transaction.run(self.by(asker.fence).noting(ActionKind::Resume, &[run.key])).await?;
        transaction.commit().await?;
        self.core.announce_work();
        Ok(())
    }

    /// Takes over now the `PENDING` runs of these executor ids whose processes are gone, and returns their handles.
    ///
    /// It works whatever [`Recovery`](crate::Recovery)'s `enabled` and `auto_resume` say. It waits about a second to be
    /// sure of a fresh death, never takes a live executor's runs, and leaves those whose workflow or app version this
    /// executor lacks.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// for handle in engine.recover_pending_workflows(&["web-2"]).await? {
    ///     println!("{} is recovered", handle.id());
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id;
    /// [`Configuration`](crate::ErrorKind::Configuration) on a client-only engine;
    /// [`ShutDown`](crate::ErrorKind::ShutDown). It waits out a database outage.
    ///
    /// # Cancel safety
    ///
    /// From its first poll on, the recovery goes on whether or not it is awaited.
    pub async fn recover_pending_workflows(
        &self,
        executor_ids: &[impl AsRef<str>],
    ) -> Result<Vec<Handle<Value>>, EngineError> {
        let executor_ids: Vec<String> = executor_ids.iter().map(|id| id.as_ref().to_owned()).collect();
        executor_ids.iter().try_for_each(|id| crate::model::limits::check_name("executor id", id))?;
        let recovered = recover_on_demand(&self.core, &executor_ids).await?;
        Ok(recovered.into_iter().map(|(key, id)| Handle::untyped(&self.core, id, Some(key))).collect())
    }
}
