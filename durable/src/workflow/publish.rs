//! Values and streams for outsiders to read.

use serde::Serialize;

use super::operation::{Operation, storable};
use super::request::{self, Asker};
use crate::codec::{self, CodecError, Payload};
use crate::engine::run::Scope;
use crate::error::EngineError;
use crate::model::limits::check_name;
use crate::replay::OperationKind;
use crate::store::published;

/// Sets the value that [`Durable::published`](crate::Durable::published) reads under `name`, such as a progress
/// figure. It works from a workflow and from a step; outside any run it does nothing.
pub fn publish<T: Serialize + ?Sized>(name: &str, value: &T) -> impl Future<Output = ()> + Send + use<T> {
    write("publish", name, codec::encode_ref(value), false)
}

/// Adds an item to the stream that [`Durable::follow`](crate::Durable::follow) reads under `name`.
///
/// From a workflow's body each item is added exactly once. From a step it is added at once and is not an operation,
/// which suits model tokens; if the step runs again, what it added before stays. Outside any run it does nothing.
pub fn append<T: Serialize + ?Sized>(name: &str, item: &T) -> impl Future<Output = ()> + Send + use<T> {
    write("append", name, codec::encode_ref(item), true)
}

fn write(
    verb: &'static str,
    name: &str,
    encoded: Result<Payload, CodecError>,
    append: bool,
) -> impl Future<Output = ()> + Send + use<> {
    // Setting a value again does no harm, and keeps it from being left at an older one.
    let arguments = || serde_json::to_value((name, encoded.as_ref().ok().filter(|_| append)?)).ok();
    let (scope, operation) = (Scope::current(), Operation::call_with(OperationKind::Request, verb, arguments));
    let name = name.to_owned();
    async move {
        let Some(Scope { run, .. }) = scope else { return };
        let payload = check_name("published name", &name)
            .and_then(|()| storable(&run, &format!("the value of {name:?}"), encoded).map_err(EngineError::invalid));
        let (run, name, fence) = (&run, &name, run.facts.fence);
        let ask = |asker: Asker| {
            let payload = payload.as_ref().map_err(Clone::clone);
            async move {
                match asker.once.filter(|_| append) {
                    Some(once) => published::append(&run.core().db, fence, name, payload?, &once).await?,
                    None => published::set(&run.core().db, fence, name, payload?).await?,
                }
                run.core().announce(&[fence.key]);
                Ok(())
            }
        };
        if let Err(error) = request::from_run(run, operation, ask).await {
            request::fail(run, error).await
        }
    }
}
