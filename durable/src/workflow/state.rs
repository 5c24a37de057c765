//! Values that the application gives its steps.

use std::any::{Any, TypeId, type_name};
use std::collections::HashMap;
use std::sync::Arc;

use crate::engine::Core;
use crate::engine::run::Scope;

tokio::task_local! {
    static GIVEN: HashMap<TypeId, Arc<dyn Any + Send + Sync>>;
}

/// The value of type `T` that was given to [`Builder::state`](crate::Builder::state) for the run's engine. Outside a run
/// it is that of [`with_state`], or else that of the process's one engine.
///
/// # Panics
///
/// If there is none, which ends a calling workflow as `ERROR`.
#[track_caller]
pub fn state<T: Send + Sync + 'static>() -> Arc<T> {
    let (wanted, name) = (TypeId::of::<T>(), type_name::<T>());
    let found = match Scope::current() {
        Some(scope) => Ok(scope.run.settings.state.get(&wanted).cloned()),
        None => match GIVEN.try_with(|given| given.get(&wanted).cloned()) {
            Ok(Some(given)) => Ok(Some(given)),
            _ => Core::only().map(|core| core.settings.state.get(&wanted).cloned()),
        },
    };
    match found.map(|value| value?.downcast().ok()) {
        Ok(Some(value)) => value,
        Ok(None) => panic!("the engine has no state of type {name}; give it one with Durable::builder().state(…)"),
        Err(error) => panic!("cannot get the state of type {name}: {error}; a unit test can use durable::with_state"),
    }
}

/// Awaits `steps` with `value` as their [`state::<T>()`](state), so that a unit test needs no engine and no database.
/// Nest it for several values. It reaches neither runs nor spawned tasks.
///
/// ```
/// struct Rate(u64);
///
/// #[durable::step]
/// async fn convert(cents: u64) -> u64 {
///     cents * durable::state::<Rate>().0
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// assert_eq!(durable::with_state(Rate(3), convert(100)).await, 300);
/// # }
/// ```
pub async fn with_state<T: Send + Sync + 'static, F: Future>(value: T, steps: F) -> F::Output {
    let mut given = GIVEN.try_with(Clone::clone).unwrap_or_default();
    given.insert(TypeId::of::<T>(), Arc::new(value));
    GIVEN.scope(given, steps).await
}
