//! `#[step(transaction)]`: the step's writes and its checkpoint commit together or not at all.
//!
//! A try that is rolled back over a conflict, a lost connection or a spell without writes has had no effect, so it uses
//! no attempt.

use std::any::Any;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;

use tokio::sync::oneshot;
use tokio_postgres::Transaction;

use super::Step;
use super::attempt::Attempted;
use crate::engine::Core;
use crate::engine::run::{Loan, Scope};
use crate::error::{EngineError, Error};
use crate::model::{Incarnation, Isolation, Notice, Server, WarningKind};
use crate::replay::{Halt, Op, State, Working};
use crate::store::driver::DriverId;
use crate::store::transaction::{Begun, StepConnection};
use crate::store::{Backoff, StoreError, StoreResult, is_a_spell};
use crate::workflow::operation::Operation;

/// How often an aborted transaction is tried again when the step's own error type hides what Postgres said.
const BLIND_TRIES: u32 = 10;

/// After so many tries on another server, that is no passing effect of a failover.
const STRAYS: u32 = 16;

#[derive(Default)]
pub(super) struct Attempt {
    pub attempted: Option<Attempted>,
    /// The body returned, rather than timing out or panicking with a statement perhaps still running.
    pub returned: bool,
    pub loan: Option<Arc<Loan>>,
    working: Option<Working>,
    backoff: Backoff,
    blind_tries: u32,
    read_only_tries: u32,
}

pub struct Connection(Option<(Arc<Core>, StepConnection)>);

/// Proof that the transaction was left open on its connection.
pub struct KeptOpen(());

impl KeptOpen {
    /// A driver's transaction is only lent to the step.
    pub fn by_driver() -> Self {
        Self(())
    }
}

/// Ends the borrow of the connection without the rollback that dropping would send.
pub fn keep_open(transaction: Transaction<'_>) -> KeptOpen {
    std::mem::forget(transaction);
    KeptOpen(())
}

impl<R, T, E> Step<R, T, E> {
    /// Awaits `work` as part of the step's body.
    async fn io<F: Future>(op: Option<&Op>, loan: Option<&Loan>, work: F) -> F::Output {
        let mut work = Box::pin(work);
        let Some(op) = op else { return work.await };
        let (_working, waker) = (op.working(), op.body_waker(false));
        loan.inspect(|loan| loan.watch(&waker));
        op.drive_with(waker, work.as_mut()).await
    }

    /// Takes a connection of the `driver`'s pool, or else of the engine's.
    pub async fn connect(&mut self, driver: Option<DriverId>) -> Connection {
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
        let Some(lender) = core.lenders.of(driver).cloned() else {
            self.lack_a_pool(driver.map_or("", |driver| driver.name)).await;
            return Connection(None);
        };
        let (op, terms) = (operation.map(|operation| &operation.op), self.terms());
        let is_nested = self.is_in_a_transaction();
        let loan = Loan::new(&core, lender, self.def.name, operation.map(|operation| &*operation.run));
        let opened = Self::io(op, Some(&loan), poll_fn(|cx| loan.poll_connection(cx, terms, is_nested))).await;
        let may_start = match op {
            Some(op) => futures_util::poll!(pin!(op.permit())).is_ready(),
            None => true,
        };
        match opened {
            // It asks again when it has its permit, so as not to keep the connection until then.
            Ok(connection) if !may_start => connection.put_back(),
            Ok(connection) => {
                let state = self.transaction.get_or_insert_default();
                (state.working, state.loan) = (op.map(|op| op.working()), Some(loan));
                return Connection(Some((core, connection)));
            }
            Err(error) => self.try_again(error).await,
        }
        Connection(None)
    }

    /// Whether a transactional step has called it, which earns a warning.
    fn is_in_a_transaction(&self) -> bool {
        let is_transactional = |scope: &&Scope| scope.attempt.as_ref().is_some_and(|outer| outer.has_a_transaction());
        let Some(Scope { run, .. }) = self.nested.as_deref().filter(is_transactional) else { return false };
        let message = format!(
            "the transactional step {:?} was called by another, and commits by itself, once for each try of that one; to \
             share the transaction, make it a plain function that takes it",
            self.def.name
        );
        run.warn(Notice::new(WarningKind::NestedTransaction, self.def.name, message));
        true
    }

    async fn lack_a_pool(&mut self, driver: &str) {
        let why = format!(
            "the step {:?} takes a `{driver}`, but its engine has no pool for that; give it one with \
             Durable::builder().sqlx(…) or .driver(…)",
            self.def.name
        );
        match &self.recorded {
            None => self.fail_plain(Error::untraced(why)),
            Some(recorded) => {
                recorded.operation.run.replay.halt(Halt::Stuck(format!("cannot go on: {why}, then resume it"))).await
            }
        }
    }

    /// Whose transaction it is, and at which level.
    fn terms(&self) -> (Incarnation, Isolation) {
        let fence = self.recorded.as_ref().map(|recorded| recorded.operation.run.facts.fence);
        (fence.unwrap_or_default().owner, self.def.isolation)
    }

    pub async fn begin<'c>(&mut self, connection: &'c mut Connection) -> Option<Transaction<'c>> {
        let (core, connection) = connection.0.as_mut()?;
        let (loan, terms) = (self.transaction.get_or_insert_default().loan.clone()?, self.terms());
        let op = self.recorded.as_ref().map(|recorded| &recorded.operation.op);
        let (transaction, begun) = match Self::io(op, Some(&loan), connection.begin(&core.db, terms)).await {
            Ok((transaction, begun)) => (Some(transaction), Ok(begun)),
            Err(error) => (None, Err(error)),
        };
        let may_go_on = self.admit(core, &loan, begun).await;
        transaction.filter(|_| may_go_on)
    }

    pub async fn begin_on_driver<'c>(&mut self, connection: &'c mut Connection) -> Option<&'c mut (dyn Any + Send)> {
        let (core, connection) = connection.0.as_mut()?;
        let (loan, begun) = (self.transaction.get_or_insert_default().loan.clone()?, connection.begun()?);
        if self.admit(core, &loan, Ok(begun)).await {
            return connection.as_any();
        }
        connection.distrust();
        None
    }

    /// Whether the body may run in the transaction that has just begun.
    async fn admit(&mut self, core: &Core, loan: &Loan, begun: StoreResult<Begun>) -> bool {
        match (begun, self.recorded.as_ref().map(|recorded| &recorded.operation)) {
            _ if loan.is_recalled() => {}
            (Ok(begun), Some(_)) if begun.is_read_only => self.wait_for_writes(core, "it is read-only".into()).await,
            (Ok(begun), Some(Operation { run, .. })) if run.fence().basis.server != Some(Server(begun.server)) => {
                run.doubt_the_server();
                // A driver's pool may go on leading to another server than the engine's connections do.
                if self.transaction.get_or_insert_default().backoff.tries() == STRAYS {
                    tracing::warn!(
                        step = self.def.name,
                        "the step's connections keep leading to another server than the engine's"
                    );
                }
                self.pause().await;
            }
            (Ok(begun), _) => {
                loan.begin(begun);
                return true;
            }
            (Err(error), _) => self.try_again(error).await,
        }
        let state = self.transaction.get_or_insert_default();
        (state.working, state.loan) = (None, None);
        false
    }

    async fn wait_for_writes(&mut self, core: &Core, why: String) {
        if self.transaction.get_or_insert_default().backoff.tries() == 0 {
            tracing::warn!(step = self.def.name, why, "the database takes no writes; the step waits until it does");
        }
        core.db.note_spell(why);
        self.pause().await;
    }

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
        let op = self.recorded.as_ref().map(|recorded| &recorded.operation.op);
        Self::io(op, state.loan.as_deref(), state.backoff.pause()).await;
        state.working = None;
    }

    async fn settle(&mut self, attempted: Attempted) {
        let Some(recorded) = &mut self.recorded else { return };
        if let Some(fatal) = recorded.settle(self.def, attempted) {
            fatal.await
        }
    }

    fn fail_plain(&mut self, error: Error) {
        match self.returns.lift {
            Some(lift) => self.plain = Some((self.returns.shape.join)(Err(lift(error)))),
            None => panic!("the transactional step {:?} failed, and its type cannot say so: {error:#}", self.def.name),
        }
    }
}
