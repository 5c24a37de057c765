//! Tells user code which run, branch and step it is in, without a context parameter.

use std::cell::RefCell;
use std::collections::HashMap;
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::Run;
use crate::codec::{Digest, mix};
use crate::replay::{BranchId, name_digest};

#[derive(Clone)]
pub(crate) struct Scope {
    pub run: Arc<Run>,
    pub branch: BranchId,
    /// Present inside a step, where everything is a plain function.
    pub attempt: Option<Arc<Attempt>>,
    /// Present inside a step that another step has called.
    pub nested: Option<Arc<Caller>>,
}

/// A step's call, as the steps that it calls see it.
#[derive(Default)]
pub(crate) struct Caller {
    /// What its idempotency key derives from.
    pub token: i64,
    /// How often this execution of it has made each call, by name and arguments.
    calls: Mutex<HashMap<u64, u32>>,
    /// The limits of which it, or a step around it, has a share.
    pub limits: Vec<&'static str>,
}

/// One execution of a step's body.
#[derive(Default)]
pub(crate) struct Attempt {
    pub caller: Caller,
    pub number: u32,
    pub metadata: Mutex<serde_json::Map<String, serde_json::Value>>,
    pub cancellation: OnceLock<CancellationToken>,
    /// Absent for the body of a condition or a request.
    pub step: Option<StepFacts>,
    pub reported_at: Mutex<Option<SystemTime>>,
    /// It has failed or been dropped.
    pub is_given_up: AtomicBool,
}

pub(crate) struct StepFacts {
    pub name: &'static str,
    pub branch: BranchId,
    pub started_at: SystemTime,
    pub has_a_transaction: bool,
    pub limit: Option<&'static str>,
}

thread_local! {
    static CURRENT: RefCell<Option<Scope>> = const { RefCell::new(None) };
}

impl Attempt {
    pub fn new(token: i64, number: u32, step: Option<StepFacts>) -> Self {
        let limits = step.iter().filter_map(|step| step.limit).collect();
        Self { caller: Caller { token, limits, ..Caller::default() }, number, step, ..Self::default() }
    }

    pub fn has_a_transaction(&self) -> bool {
        self.step.as_ref().is_some_and(|step| step.has_a_transaction)
    }
}

impl Scope {
    pub fn root(run: &Arc<Run>) -> Self {
        Self { run: run.clone(), branch: BranchId::ROOT, attempt: None, nested: None }
    }

    pub fn current() -> Option<Self> {
        CURRENT.with_borrow(Clone::clone)
    }

    /// The scope, if calls made now are operations of a workflow.
    pub fn of_workflow() -> Option<Self> {
        CURRENT.with_borrow(|scope| scope.as_ref().filter(|scope| scope.attempt.is_none()).cloned())
    }

    /// The call of the innermost step.
    pub fn caller(&self) -> Option<&Caller> {
        self.nested.as_deref().or(self.attempt.as_ref().map(|attempt| &attempt.caller))
    }

    /// The scope of a call of the step `name` from inside this one.
    ///
    /// A step's body need not be deterministic, so the call is known by its arguments, and by its order only among
    /// equal calls.
    pub fn nest(&self, name: &str, limit: Option<&'static str>, arguments: Option<Digest>) -> Self {
        let Some(caller) = self.caller() else { return self.clone() };
        let limits = caller.limits.iter().copied().chain(limit).collect();
        let inside =
            |token| Self { nested: Some(Arc::new(Caller { token, limits, ..Caller::default() })), ..self.clone() };
        if !self.run.facts.era.keys_nested_steps() {
            return inside(caller.token);
        }
        let call = mix(name_digest(name), arguments.map_or(0, |digest| digest.0 as u64));
        let nth = *caller.calls.lock().entry(call).and_modify(|calls| *calls += 1).or_insert(1);
        inside(mix(mix(caller.token as u64, call), nth.into()) as i64)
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

/// A body that is polled in its scope, and dropped in it too: what its destructors call is no operation of the run.
pub(crate) struct Confined<F> {
    scope: Scope,
    body: Option<Pin<Box<F>>>,
}

impl<F> Confined<F> {
    pub fn new(scope: Scope, body: Pin<Box<F>>) -> Self {
        Self { scope, body: Some(body) }
    }
}

impl<F: Future> Future for Confined<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut std::task::Context<'_>) -> std::task::Poll<F::Output> {
        let Self { scope, body } = self.get_mut();
        scope.enter(|| {
            let output = std::task::ready!(body.as_mut().expect("polled after its end").as_mut().poll(cx));
            *body = None;
            output.into()
        })
    }
}

impl<F> Drop for Confined<F> {
    fn drop(&mut self) {
        if let Some(body) = self.body.take() {
            self.scope.enter(|| drop(body));
        }
    }
}
