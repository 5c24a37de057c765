//! How a function's return type is stored, worked out where the type is known.

use std::marker::PhantomData;

use serde::{Deserialize, Serialize};

use super::WorkflowFuture;
use crate::codec::{self, Codec, CodecError, Payload, Storable};
use crate::error::Error;

/// A value or an error, ready to store.
pub struct Encoded {
    /// Absent for a catch-all error, of which the report is all there is.
    pub(crate) payload: Option<Payload>,
    pub(crate) error: Option<Error>,
}

/// What a function has returned cannot be stored.
pub enum Unstorable {
    Value(CodecError),
    /// With the error's own message, and why as its last cause.
    Error(Error),
}

impl Unstorable {
    /// `what` names the value, if it is one.
    pub(crate) fn into_error(self, what: &str) -> Error {
        match self {
            Self::Value(why) => Error::untraced(format!("{what} cannot be stored: {why}")),
            Self::Error(error) => error.shortened(),
        }
    }
}

/// The return type `R`, seen as a `Result<T, E>`.
pub struct Returns<R, T, E> {
    pub(crate) shape: Shape<R, T, E>,
    pub(crate) decoders: Decoders<T, E>,
    encode_value: fn(&T, Codec) -> Result<Payload, CodecError>,
    pub(crate) fits: Fits,
    encode_error: EncodeError<E>,
    pub(crate) describe: fn(&E) -> Error,
    /// Makes an `E` of the engine's own errors, such as a timeout.
    pub(crate) lift: Option<fn(Error) -> E>,
}

/// Whether a payload decodes as the value.
pub(crate) type Fits = fn(&Payload) -> Result<(), CodecError>;
type EncodeError<E> = fn(&E, Codec) -> Result<Option<Payload>, CodecError>;
type DecodeError<E> = fn(Option<&Payload>, &Error) -> Result<E, String>;

pub(crate) struct Decoders<T, E> {
    pub value: fn(&Payload) -> Result<T, CodecError>,
    pub error: DecodeError<E>,
}

impl<T, E> Clone for Decoders<T, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, E> Copy for Decoders<T, E> {}

impl<T: serde::de::DeserializeOwned> Decoders<T, Error> {
    pub fn untyped() -> Self {
        Self { value: Payload::decode, error: |_, report| Ok(report.clone()) }
    }
}

pub(crate) fn decode_typed<E: serde::de::DeserializeOwned>(payload: Option<&Payload>, _: &Error) -> Result<E, String> {
    payload.ok_or("the error was stored as text only")?.decode().map_err(|error| error.to_string())
}

impl<R, T, E> Returns<R, T, E> {
    pub(crate) fn encode(&self, returned: &R, codec: Codec) -> Result<Encoded, Unstorable> {
        let error = match (self.shape.view)(returned) {
            Ok(value) => {
                let payload = (self.encode_value)(value, codec).map_err(Unstorable::Value)?;
                return Ok(Encoded { payload: Some(payload), error: None });
            }
            Err(error) => error,
        };
        let report = (self.describe)(error);
        let report = match (self.encode_error)(error, codec) {
            Ok(payload) => return Ok(Encoded { payload, error: Some(report) }),
            Err(why) => report.because(format!("the error cannot be stored as itself: {why}")),
        };
        match self.lift.map(|lift| (self.encode_error)(&lift(report.clone()), codec)) {
            Some(Ok(payload)) => Ok(Encoded { payload, error: Some(report) }),
            _ => Err(Unstorable::Error(report)),
        }
    }

    pub(crate) fn decode(&self, payload: Option<&Payload>, error: Option<&Error>) -> Result<R, String> {
        Ok((self.shape.join)(match error {
            Some(report) => Err((self.decoders.error)(payload, report)?),
            None => Ok((self.decoders.value)(payload.ok_or("it has no value")?).map_err(|error| error.to_string())?),
        }))
    }

    pub fn workflow(self, codec: Codec, body: impl Future<Output = R> + Send + 'static) -> WorkflowFuture
    where
        Self: 'static,
    {
        // Not an async block, which would hold `body` twice.
        Box::pin(futures_util::FutureExt::map(body, move |returned| self.encode(&returned, codec)))
    }

    pub fn tool_output(self, returned: R) -> Result<serde_json::Value, Error> {
        match (self.shape.view)(&returned) {
            Ok(value) => {
                ((self.encode_value)(value, Codec::Json)?.to_json()).ok_or_else(|| Error::untraced("not JSON"))
            }
            Err(error) => Err((self.describe)(error)),
        }
    }
}

pub struct Shape<R, T, E> {
    pub(crate) view: fn(&R) -> Result<&T, &E>,
    pub(crate) join: fn(Result<T, E>) -> R,
}

impl<R, T, E> Shape<R, T, E> {
    pub fn error_probe(&self) -> Probe<E> {
        Probe::new()
    }

    pub fn complete(
        self,
        storage: Storage<E>,
        describe: fn(&E) -> Error,
        lift: Option<fn(Error) -> E>,
    ) -> Returns<R, T, E>
    where
        T: Storable,
    {
        let decoders = Decoders { value: Payload::decode, error: storage.decode };
        let fits = |payload: &Payload| payload.decode::<T>().map(drop);
        Returns {
            shape: self,
            decoders,
            fits,
            encode_value: codec::encode,
            encode_error: storage.encode,
            describe,
            lift,
        }
    }
}

pub struct Storage<E> {
    pub(super) encode: EncodeError<E>,
    pub(super) decode: DecodeError<E>,
}

impl<E> Storage<E> {
    pub fn checked(self) -> Self {
        self
    }
}

/// An error type that is stored as itself.
pub struct Typed<E>(pub(super) PhantomData<fn() -> E>);

#[diagnostic::on_unimplemented(
    message = "the error type `{Self}` cannot be stored",
    note = "put `#[derive(durable::StoredError)]` on your error enum, which may wrap any error; or derive `Serialize` \
            and `Deserialize`; or return `durable::Result`, which `?` reaches from any error"
)]
pub trait StorableError: Storable {}

#[diagnostic::do_not_recommend]
impl<E: Storable> StorableError for E {}

impl<E> Typed<E> {
    pub fn checked(self) -> Storage<E>
    where
        E: StorableError,
    {
        Storage { encode: |error, codec| codec::encode(error, codec).map(Some), decode: decode_typed }
    }
}

/// The error type of a function that returns no `Result`.
#[derive(Serialize, Deserialize)]
pub enum Never {}

#[diagnostic::on_unimplemented(
    message = "a workflow must return a `Result`, not `{Self}`",
    note = "return `durable::Result<{Self}>`"
)]
pub trait WorkflowResult {
    type Value;
    type Error;
}

impl<T, E> WorkflowResult for Result<T, E> {
    type Value = T;
    type Error = E;
}

pub struct Probe<T: ?Sized>(PhantomData<fn(&T)>);

impl<T: ?Sized> Probe<T> {
    #[expect(clippy::new_without_default, reason = "only the macros make one")]
    pub fn new() -> Self {
        Self(PhantomData)
    }

    pub fn of(_: &T) -> Self {
        Self::new()
    }
}

/// How to read an argument of type `A`.
pub struct Reader<A> {
    pub(crate) digest: fn(&A, &mut codec::Fingerprint),
    pub(crate) json: fn(&A) -> Option<serde_json::Value>,
}

/// Errors that can only be kept as text.
pub trait CatchAll: Sized {
    fn report(&self) -> Error;
    fn from_report(report: Error) -> Self;
}

impl CatchAll for Error {
    fn report(&self) -> Error {
        self.clone()
    }

    fn from_report(report: Error) -> Self {
        report
    }
}

impl CatchAll for anyhow::Error {
    fn report(&self) -> Error {
        Error::from_std(self.as_ref())
    }

    fn from_report(report: Error) -> Self {
        report.into()
    }
}

impl CatchAll for Box<dyn std::error::Error + Send + Sync> {
    fn report(&self) -> Error {
        Error::from_std(&**self)
    }

    fn from_report(report: Error) -> Self {
        report.into_std()
    }
}
