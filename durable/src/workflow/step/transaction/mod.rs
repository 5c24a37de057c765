//! `#[step(transaction)]`: the step's writes and its checkpoint commit together or not at all.
//!
//! A try that is rolled back over a conflict, a lost connection or a spell without writes has had no effect, so it uses
//! no attempt.

mod begin;
mod end;

use std::sync::Arc;

use tokio_postgres::Transaction;

use super::Step;
use super::attempt::Attempted;
use crate::engine::Core;
use crate::engine::run::Loan;
use crate::error::Error;
use crate::replay::{Op, Working};
use crate::store::transaction::StepConnection;
use crate::store::{Backoff, StoreError};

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

    async fn wait_for_writes(&mut self, core: &Core, why: String) {
        if self.transaction.get_or_insert_default().backoff.tries() == 0 {
            tracing::warn!(step = self.def.name, why, "the database takes no writes; the step waits until it does");
        }
        core.db.note_spell(why);
        self.pause().await;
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

    fn fail_plain(&mut self, error: Error) {
        match self.returns.lift {
            Some(lift) => self.plain = Some((self.returns.shape.join)(Err(lift(error)))),
            None => panic!("the transactional step {:?} failed, and its type cannot say so: {error:#}", self.def.name),
        }
    }
}
