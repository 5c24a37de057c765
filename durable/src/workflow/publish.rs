//! Values and streams for outsiders to read.

use serde::Serialize;

use super::operation::storable;
use super::request::{self, Asker, Request};
use crate::codec::{self, CodecError, Fingerprint, Payload};
use crate::engine::run::Scope;
use crate::error::EngineError;
use crate::model::limits::check_name;
use crate::store::published;

/// Sets the value that [`Durable::published`](crate::Durable::published) reads under `name`, such as a progress
/// figure. It works from a workflow and from a step; outside any run it does nothing.
///
/// ```no_run
/// # async fn example() -> durable::Result<()> {
/// durable::publish("stage", "packed").await;
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// If it is dropped once it has been polled, the value may have been set.
#[track_caller]
pub fn publish<T: Serialize + ?Sized>(name: &str, value: &T) -> impl Future<Output = ()> + Send + use<T> {
    write(Request::overwrite("publish"), name, codec::encode_ref(value), false)
}

/// Adds an item to the stream that [`Durable::follow`](crate::Durable::follow) reads under `name`.
///
/// From a workflow's body each item is added exactly once. From a step it is added at once and is not an operation,
/// which suits model tokens; if the step runs again, what it added before stays. Outside any run it does nothing.
///
/// ```no_run
/// # async fn example() -> durable::Result<()> {
/// durable::append("answer", "Hello").await;
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// If it is dropped once it has been polled, the item may have been added.
#[track_caller]
pub fn append<T: Serialize + ?Sized>(name: &str, item: &T) -> impl Future<Output = ()> + Send + use<T> {
    let encoded = codec::encode_ref(item);
    let arguments = Scope::of_workflow().map(|_| Fingerprint::of(&(name, item))).unwrap_or_default();
    let what =
        Request::change("append", arguments).with_json(|| serde_json::to_value((name, encoded.as_ref().ok()?)).ok());
    write(what, name, encoded, true)
}

#[track_caller]
fn write(
    what: Request,
    name: &str,
    encoded: Result<Payload, CodecError>,
    append: bool,
) -> impl Future<Output = ()> + Send + use<> {
    let (scope, operation) = (Scope::current(), what.call(Some(std::panic::Location::caller())));
    let name = name.to_owned();
    async move {
        let Some(Scope { run, .. }) = scope else { return };
        let payload = check_name("published name", &name)
            .and_then(|()| storable(&run, &format!("the value of {name:?}"), encoded).map_err(EngineError::invalid));
        let (run, name, fence) = (&run, &name, run.fence());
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
