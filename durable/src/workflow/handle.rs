//! A reference to a run, for getting its result.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;

use super::child::{self, Ending};
use super::operation::Operation;
use super::request::{Request, request};
use crate::codec::Fingerprint;
use crate::engine::{Core, Until};
use crate::error::{EngineError, ErrorKind};
use crate::model::limits::check_id;
use crate::model::{RunError, RunKey, Status};
use crate::registry::{Decoders, decode_typed};
use crate::replay::OperationKind;
use crate::store::persist;
use crate::store::runs::{self, Seen};

/// A run that has been started. Dropping the handle does not stop it.
pub struct Handle<T, E = crate::Error> {
    /// Absent in an offline replay.
    core: Option<Arc<Core>>,
    id: String,
    link: Link,
    decoders: Decoders<T, E>,
}

/// What is known of the run besides its id.
#[derive(Clone, Copy)]
pub(crate) enum Link {
    Unknown,
    Key(RunKey),
    /// It reports its end to the run that holds the handle.
    Child,
}

impl<T, E> Handle<T, E> {
    pub(crate) fn new(core: Option<Arc<Core>>, id: String, link: Link, decoders: Decoders<T, E>) -> Self {
        Self { core, id, link, decoders }
    }

    /// The run's id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Waits for the run to end, wherever it executes, and through any database outage. A paused run has not ended.
    ///
    /// ```no_run
    /// # async fn example(engine: durable::Durable) -> durable::Result<()> {
    /// match engine.handle::<String>("order-17").result().await {
    ///     Ok(receipt) => println!("{receipt}"),
    ///     Err(durable::RunError::Cancelled(_)) => println!("cancelled"),
    ///     Err(error) => return Err(error.into()),
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// A [`RunError`] says how the run ended. [`RunError::Engine`] is [`NotFound`](crate::ErrorKind::NotFound) if there
    /// is no such run, [`Decode`](crate::ErrorKind::Decode) if its value is not a `T`, or
    /// [`ShutDown`](crate::ErrorKind::ShutDown).
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput) for a malformed id.
    ///
    /// # Cancel safety
    ///
    /// Dropping it does not affect the run, and the result can be awaited again.
    #[track_caller]
    pub fn result(&self) -> impl Future<Output = Result<T, RunError<E>>> + Send + use<T, E> {
        let (ending, decoders) = (ending(&self.core, &self.id, self.link), self.decoders);
        async move {
            let ending = ending.await?;
            let recorded = ending.recorded.clone();
            let (misfit, recorded) = match (decode(ending, decoders), recorded) {
                (Err(RunError::Engine(misfit)), Some(recorded)) => (misfit, recorded),
                (decoded, _) => return decoded,
            };
            recorded.halt(misfit).await
        }
    }

    /// Waits until the run has ended or is `PAUSED`, and returns its status.
    pub fn settled(&self) -> impl Future<Output = Result<Status, EngineError>> + Send + '_ {
        let settled = |_| async {
            Ok(wait(self.core.clone(), self.id.clone(), self.link, Until::FinishedOrPaused).await?.status)
        };
        request(self.core.as_ref(), Request::read("settled", &self.id), settled)
    }

    /// Reads the workflow's error as its own type `F` instead of as text.
    pub fn error_type<F: DeserializeOwned>(self) -> Handle<T, F> {
        Handle::new(self.core, self.id, self.link, Decoders { value: self.decoders.value, error: decode_typed })
    }
}

impl<T: DeserializeOwned> Handle<T> {
    pub(crate) fn untyped(core: &Arc<Core>, id: String, key: Option<RunKey>) -> Self {
        Self::new(Some(core.clone()), id, key.map_or(Link::Unknown, Link::Key), Decoders::untyped())
    }
}

#[track_caller]
fn ending(core: &Option<Arc<Core>>, id: &str, link: Link) -> BoxFuture<'static, Result<Ending, EngineError>> {
    match Operation::call_with(OperationKind::Join, "result", || Fingerprint::of(id)) {
        Some(operation) => {
            Box::pin(child::join(operation, check_id(id).map(|()| id.to_owned()), matches!(link, Link::Child)))
        }
        None => {
            let seen = wait(core.clone(), id.to_owned(), link, Until::Finished);
            Box::pin(async { Ok(seen.await?.into()) })
        }
    }
}

async fn wait(core: Option<Arc<Core>>, id: String, link: Link, until: Until) -> Result<Seen, EngineError> {
    let core = core.ok_or_else(EngineError::shut_down)?;
    let key = match link {
        Link::Key(key) => key,
        Link::Unknown | Link::Child => {
            check_id(&id)?;
            let look = Box::pin(core.unless_stopped(persist("look up a run", || runs::see(&core.db, &id))));
            match look.await??.ok_or_else(|| EngineError::no_such_run(&id))? {
                seen if seen.status.is_finished() => return Ok(seen),
                seen => seen.key,
            }
        }
    };
    core.await_run(key, &id, until).await?.ok_or_else(|| EngineError::no_such_run(&id))
}

pub(super) fn decode<T, E>(Ending { output, failure, .. }: Ending, decoders: Decoders<T, E>) -> Result<T, RunError<E>> {
    let undecodable =
        |why: String| EngineError::new(ErrorKind::Decode, format!("the workflow's result does not decode: {why}"));
    match failure {
        None => {
            let output = output.ok_or_else(|| undecodable("none was stored".into()))?;
            Ok((decoders.value)(&output).map_err(|error| undecodable(error.to_string()))?)
        }
        Some(failure) if failure.returned && failure.status == Status::Error => {
            let error = (decoders.error)(output.as_ref(), &failure.error);
            Err(RunError::Returned { error: error.map_err(|why| undecodable(format!("{why} ({failure})")))?, failure })
        }
        Some(failure) => Err(RunError::stopped(failure)),
    }
}

impl<T, E> Clone for Handle<T, E> {
    fn clone(&self) -> Self {
        Self::new(self.core.clone(), self.id.clone(), self.link, self.decoders)
    }
}

impl<T, E> std::fmt::Debug for Handle<T, E> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Handle").field("id", &self.id).finish_non_exhaustive()
    }
}
