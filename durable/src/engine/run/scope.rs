//! Tells user code which run, branch and step it is in, without a context parameter.

use std::cell::RefCell;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::Run;
use crate::replay::BranchId;

#[derive(Clone)]
pub(crate) struct Scope {
    pub run: Arc<Run>,
    pub branch: BranchId,
    /// Present inside a step, where everything is a plain function.
    pub attempt: Option<Arc<Attempt>>,
}

/// One execution of a step's body.
#[derive(Default)]
pub(crate) struct Attempt {
    pub token: i64,
    pub number: u32,
    pub metadata: Mutex<serde_json::Map<String, serde_json::Value>>,
    pub cancellation: OnceLock<CancellationToken>,
}

thread_local! {
    static CURRENT: RefCell<Option<Scope>> = const { RefCell::new(None) };
}

impl Scope {
    pub fn root(run: &Arc<Run>) -> Self {
        Self { run: run.clone(), branch: BranchId::ROOT, attempt: None }
    }

    pub fn current() -> Option<Self> {
        CURRENT.with_borrow(Clone::clone)
    }

    /// The scope, if calls made now are operations of a workflow.
    pub fn of_workflow() -> Option<Self> {
        CURRENT.with_borrow(|scope| scope.as_ref().filter(|scope| scope.attempt.is_none()).cloned())
    }

    pub fn enter<T>(&self, code: impl FnOnce() -> T) -> T {
        struct Restore(Option<Scope>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.replace(self.0.take());
            }
        }
        let _restore = Restore(CURRENT.replace(Some(self.clone())));
        code()
    }

    /// Polls `future` in this scope.
    pub async fn around<F: Future>(&self, mut future: std::pin::Pin<&mut F>) -> F::Output {
        std::future::poll_fn(|cx| self.enter(|| future.as_mut().poll(cx))).await
    }
}
