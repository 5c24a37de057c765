//! `#[step(transaction)]`: the step's writes and its checkpoint commit together or not at all.
//!
//! A try that is rolled back over a conflict, a lost connection or a spell without writes has had no effect, so it uses
//! no attempt.

use std::sync::Arc;

use tokio::sync::oneshot;
use tokio_postgres::{IsolationLevel, Transaction};

use super::Step;
use super::attempt::Attempted;
use crate::engine::Core;
use crate::engine::run::Scope;
use crate::error::Error;
use crate::registry::Isolation;
use crate::replay::{State, Working};
use crate::store::transaction::StepConnection;
use crate::store::{Backoff, StoreError, is_a_spell};

/// How often an aborted transaction is tried again when the step's own error type hides what Postgres said.
const BLIND_TRIES: u32 = 10;

#[derive(Default)]
pub(super) struct Attempt {
    pub attempted: Option<Attempted>,
    /// The body returned, rather than timing out or panicking with a statement perhaps still running.
    pub returned: bool,
    working: Option<Working>,
    backoff: Backoff,
    blind_tries: u32,
}

pub struct Connection(Option<(Arc<Core>, StepConnection)>);

/// Proof that the transaction was left open on its connection.
pub struct KeptOpen(());

/// Ends the borrow of the connection without the rollback that dropping would send.
pub fn keep_open(transaction: Transaction<'_>) -> KeptOpen {
    std::mem::forget(transaction);
    KeptOpen(())
}

impl<R, T, E> Step<R, T, E> {
    /// Awaits `work` as part of the step's body.
    async fn io<F: Future>(operation: Option<&crate::replay::Op>, work: F) -> F::Output {
        match operation {
            Some(op) => op.work(Box::pin(work)).await,
            None => Box::pin(work).await,
        }
    }

    pub async fn connect(&mut self) -> Connection {
        self.transaction.get_or_insert_default();
        let operation = self.recorded.as_ref().map(|recorded| &recorded.operation);
        let run = operation.map(|operation| operation.run.clone()).or_else(|| Some(Scope::current()?.run));
        let core = match run.map_or_else(Core::only, |run| Ok(run.core().clone())) {
            Ok(core) => core,
            Err(error) => {
                self.fail_plain(error.into());
                return Connection(None);
            }
        };
        let op = operation.map(|operation| &operation.op);
        let turn = Self::io(op, core.transactions.take()).await;
        if let Some(op) = op {
            op.permit().await;
        }
        let opened = Self::io(op, StepConnection::open(&core.db, turn)).await;
        self.transaction.get_or_insert_default().working = op.map(|op| op.working());
        match opened {
            Ok(connection) => Connection(Some((core, connection))),
            Err(error) => {
                self.try_again(error).await;
                Connection(None)
            }
        }
    }

    pub async fn begin<'c>(&mut self, connection: &'c mut Connection) -> Option<Transaction<'c>> {
        let (core, connection) = connection.0.as_mut()?;
        let level = match self.def.isolation {
            Isolation::ReadCommitted => IsolationLevel::ReadCommitted,
            Isolation::RepeatableRead => IsolationLevel::RepeatableRead,
            Isolation::Serializable => IsolationLevel::Serializable,
        };
        let operation = self.recorded.as_ref().map(|recorded| &recorded.operation);
        let owner = operation.map(|operation| operation.run.facts.fence.owner).unwrap_or_default();
        let error =
            match Self::io(operation.map(|operation| &operation.op), connection.begin(&core.db, owner, level)).await {
                Ok(transaction) => return Some(transaction),
                Err(error) => error,
            };
        self.try_again(error).await;
        None
    }

    pub async fn commit(&mut self, connection: Connection, _: KeptOpen) {
        let Some((_, connection)) = connection.0 else { return };
        let state = self.transaction.get_or_insert_default();
        let (attempted, returned) = (state.attempted.take(), state.returned);
        match attempted {
            None => Box::pin(self.commit_plain(connection)).await,
            Some(Attempted::Final(outcome)) if outcome.state == State::Ok => {
                Box::pin(self.checkpoint(connection, outcome)).await
            }
            Some(failed) => {
                let error = match &failed {
                    Attempted::Final(outcome) | Attempted::Again(outcome) => outcome.error().cloned(),
                    Attempted::Fatal(_) => None,
                };
                if !returned || !Box::pin(self.rolled_back_in_passing(connection, error)).await {
                    self.settle(failed).await;
                }
            }
        }
        self.transaction.get_or_insert_default().working = None;
    }

    async fn checkpoint(&mut self, connection: StepConnection, outcome: crate::replay::Outcome) {
        let Some(recorded) = &mut self.recorded else { return };
        let (operation, started_at) = (&recorded.operation, outcome.started_at);
        let (report, mut refusal) = oneshot::channel();
        operation.run.extras.lock().transactions.insert(operation.op.id(), (connection, report));
        operation.op.submit_alone(outcome);
        self.transaction.get_or_insert_default().working = None;
        operation.op.written().await;
        match refusal.try_recv() {
            Err(_) => recorded.submitted = true,
            Ok(error) if error.is_conflict() || error.is_disconnect() || error.is_a_spell() => {
                self.try_again(error).await
            }
            // The body went on after a failed statement, which may have been a conflict.
            Ok(error) if error.code() == Some("25P02") && self.may_try_blind() => self.try_again(error).await,
            Ok(error) => {
                let error = Error::untraced(error.to_string()).context("the step's transaction could not commit");
                self.settle(self.judge_error(error, started_at)).await;
            }
        }
    }

    async fn commit_plain(&mut self, connection: StepConnection) {
        let failure = self
            .plain
            .as_ref()
            .and_then(|returned| (self.returns.shape.view)(returned).err().map(self.returns.describe));
        if failure.is_some() {
            if self.rolled_back_in_passing(connection, failure).await {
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
            Err(error) => self.fail_plain(Error::untraced(error.to_string())),
        }
    }

    /// Rolls back after the body's `error`. If that says nothing about the step itself, pauses and returns true.
    async fn rolled_back_in_passing(&mut self, connection: StepConnection, error: Option<Error>) -> bool {
        if let Some(error) =
            error.as_ref().filter(|error| self.recorded.is_some() && error.sqlstate().is_some_and(is_a_spell))
        {
            // It may lead to a former primary.
            drop(connection);
            if self.transaction.get_or_insert_default().backoff.tries() == 0 {
                tracing::warn!(step = self.def.name, %error, "the database takes no writes; the step waits until it does");
            }
            self.pause().await;
            return true;
        }
        let op = self.recorded.as_ref().map(|recorded| &recorded.operation.op);
        let aborted = Self::io(op, connection.roll_back()).await;
        let passing = match (error.as_ref().map(Error::sqlstate), aborted) {
            (None, _) => false,
            (Some(Some("40001" | "40P01")), _) => true,
            (_, Err(_)) => self.recorded.is_some(),
            (Some(None), Ok(true)) => self.may_try_blind(),
            _ => false,
        };
        if passing {
            self.pause().await;
        }
        passing
    }

    fn may_try_blind(&mut self) -> bool {
        let state = self.transaction.get_or_insert_default();
        state.blind_tries += 1;
        state.blind_tries <= BLIND_TRIES
    }

    /// A workflow waits out database trouble; a plain call gets it as its error.
    async fn try_again(&mut self, error: StoreError) {
        if self.recorded.is_none() {
            return self.fail_plain(Error::untraced(error.to_string()));
        }
        if !error.is_conflict() {
            self.transaction.get_or_insert_default().backoff.report("run a step's transaction", &error);
        }
        self.pause().await;
    }

    async fn pause(&mut self) {
        let state = self.transaction.get_or_insert_default();
        Self::io(self.recorded.as_ref().map(|recorded| &recorded.operation.op), state.backoff.pause()).await;
        state.working = None;
    }

    async fn settle(&mut self, attempted: Attempted) {
        let Some(recorded) = &mut self.recorded else { return };
        if let Some(cause) = recorded.settle(self.def, attempted) {
            recorded.operation.fail(*cause).await
        }
    }

    fn fail_plain(&mut self, error: Error) {
        match self.returns.lift {
            Some(lift) => self.plain = Some((self.returns.shape.join)(Err(lift(error)))),
            None => panic!("the transactional step {:?} failed, and its type cannot say so: {error:#}", self.def.name),
        }
    }
}
