//! Taking a connection and beginning the transaction.

use std::any::Any;
use std::future::poll_fn;
use std::pin::pin;

use tokio_postgres::Transaction;

use super::Connection;
use crate::engine::Core;
use crate::engine::run::{Loan, Scope};
use crate::error::Error;
use crate::model::{Incarnation, Isolation, Notice, Server, WarningKind};
use crate::replay::Halt;
use crate::store::StoreResult;
use crate::store::driver::DriverId;
use crate::store::transaction::Begun;
use crate::workflow::operation::Operation;
use crate::workflow::step::Step;

/// After so many tries on another server, that is no passing effect of a failover.
const STRAYS: u32 = 16;

impl<R, T, E> Step<R, T, E> {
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
}
