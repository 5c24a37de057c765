//! Committing the transaction with its checkpoint, or rolling it back and judging whether that was an attempt.

use tokio::sync::oneshot;

use super::{Connection, KeptOpen};
use crate::engine::Core;
use crate::error::{EngineError, Error};
use crate::replay::State;
use crate::store::is_a_spell;
use crate::store::transaction::StepConnection;
use crate::workflow::step::Step;
use crate::workflow::step::attempt::Attempted;

/// How often an aborted transaction is tried again when the step's own error type hides what Postgres said.
const BLIND_TRIES: u32 = 10;

impl<R, T, E> Step<R, T, E> {
    pub async fn commit(&mut self, connection: Connection, _: KeptOpen) {
        let Some((core, connection)) = connection.0 else { return };
        let state = self.transaction.get_or_insert_default();
        let (attempted, returned) = (state.attempted.take(), state.returned);
        // From here on the connection is committed, rolled back or closed without the workflow's help.
        let is_recalled = state.loan.take().is_some_and(|loan| loan.is_recalled());
        match attempted {
            _ if is_recalled => drop(connection),
            None => Box::pin(self.commit_plain(&core, connection)).await,
            Some(Attempted::Final(outcome)) if outcome.state == State::Ok => {
                Box::pin(self.checkpoint(&core, connection, outcome)).await
            }
            Some(failed) => {
                let error = match &failed {
                    Attempted::Final(outcome) | Attempted::Again(outcome) => outcome.error().cloned(),
                    Attempted::Fatal(_) => None,
                };
                let connection = returned.then_some(connection);
                let is_passing = match connection {
                    Some(connection) => Box::pin(self.rolled_back_in_passing(&core, connection, error)).await,
                    None => false,
                };
                if !is_passing {
                    self.settle(failed).await;
                }
            }
        }
        self.transaction.get_or_insert_default().working = None;
    }

    async fn checkpoint(&mut self, core: &Core, connection: StepConnection, outcome: crate::replay::Outcome) {
        let Some(recorded) = &mut self.recorded else { return };
        let (operation, started_at) = (&recorded.operation, outcome.started_at);
        let (report, mut refusal) = oneshot::channel();
        operation.run.extras.lock().transactions.insert(operation.op.id(), (connection, report));
        operation.op.submit_alone(outcome);
        self.transaction.get_or_insert_default().working = None;
        operation.op.written().await;
        let Ok(error) = refusal.try_recv() else { return recorded.submitted = true };
        let is_passing = match error.code() {
            code if self.has_made_itself_read_only(code) => false,
            // The body went on after a failed statement, which may have been a conflict.
            Some("25P02") => self.may_try_blind(core),
            _ => error.is_conflict() || error.is_disconnect() || error.is_a_spell(),
        };
        if is_passing {
            return self.try_again(error).await;
        }
        let error = Error::untraced(error.to_string()).context("the step's transaction could not commit");
        self.settle(self.judge_error(error, started_at)).await;
    }

    /// Whether only its checkpoints are refused, again and again. A server that has turned read-only shows that when the
    /// next transaction begins, or refuses the body's writes first.
    fn has_made_itself_read_only(&mut self, sqlstate: Option<&str>) -> bool {
        let (state, is_refused) = (self.transaction.get_or_insert_default(), sqlstate == Some("25006"));
        state.read_only_tries = if is_refused { state.read_only_tries + 1 } else { 0 };
        state.read_only_tries > 3
    }

    async fn commit_plain(&mut self, core: &Core, connection: StepConnection) {
        let failure = self
            .plain
            .as_ref()
            .and_then(|returned| (self.returns.shape.view)(returned).err().map(self.returns.describe));
        if failure.is_some() {
            if self.rolled_back_in_passing(core, connection, failure).await {
                self.plain = None;
            }
            return;
        }
        match connection.commit_plain().await {
            Ok(()) => {}
            Err(error) if error.is_conflict() => {
                self.plain = None;
                self.transaction.get_or_insert_default().backoff.pause().await;
            }
            Err(error) => self.fail_plain(EngineError::from(error).into()),
        }
    }

    /// Rolls back after the body's `error`. If that says nothing about the step itself, pauses and returns true.
    async fn rolled_back_in_passing(
        &mut self,
        core: &Core,
        mut connection: StepConnection,
        error: Option<Error>,
    ) -> bool {
        let must_wait = error.as_ref().and_then(Error::sqlstate).is_some_and(is_a_spell);
        if let Some(error) = error.as_ref().filter(|_| self.recorded.is_some() && must_wait) {
            connection.distrust();
            drop(connection);
            self.wait_for_writes(core, format!("{error:#}")).await;
            return true;
        }
        let op = self.recorded.as_ref().map(|recorded| &recorded.operation.op);
        let rollback = tokio::spawn(connection.roll_back());
        let aborted = Self::io(op, None, rollback).await.ok().and_then(Result::ok);
        let passing = match (error.as_ref().map(Error::sqlstate), aborted) {
            (None, _) => false,
            (Some(Some("40001" | "40P01")), _) => true,
            (_, None) => self.recorded.is_some(),
            (Some(None), Some(true)) => self.may_try_blind(core),
            _ => false,
        };
        if passing {
            self.pause().await;
        }
        passing
    }

    fn may_try_blind(&mut self, core: &Core) -> bool {
        let state = self.transaction.get_or_insert_default();
        state.blind_tries += u32::from(core.db.spell().is_none() || self.recorded.is_none());
        state.blind_tries <= BLIND_TRIES
    }

    async fn settle(&mut self, attempted: Attempted) {
        let Some(recorded) = &mut self.recorded else { return };
        if let Some(fatal) = recorded.settle(self.def, attempted) {
            fatal.await
        }
    }
}
