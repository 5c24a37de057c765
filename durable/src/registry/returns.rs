//! How a function's return type is stored, worked out where the type is known.
//!
//! Method resolution tries receivers with more `&` first, which lets [`returns!`](crate::__private::returns) pick the
//! most specific treatment that a type supports.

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
    pub(crate) fn encode(&self, returned: &R, codec: Codec) -> Result<Encoded, CodecError> {
        Ok(match (self.shape.view)(returned) {
            Ok(value) => Encoded { payload: Some((self.encode_value)(value, codec)?), error: None },
            Err(error) => Encoded { payload: (self.encode_error)(error, codec)?, error: Some((self.describe)(error)) },
        })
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
    encode: EncodeError<E>,
    decode: DecodeError<E>,
}

impl<E> Storage<E> {
    pub fn checked(self) -> Self {
        self
    }
}

/// An error type that is stored as itself.
pub struct Typed<E>(PhantomData<fn() -> E>);

#[diagnostic::on_unimplemented(
    message = "the error type `{Self}` cannot be stored",
    note = "derive `Serialize` and `Deserialize` for it, or return `durable::Result`, which `?` reaches from any error"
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

/// The traits that the expansions import, each implemented at its own depth of reference.
pub mod probes {
    use std::fmt::{Debug, Display};

    use super::{CatchAll, Error, Never, PhantomData, Probe, Reader, Serialize, Shape, Storage, Typed};

    macro_rules! probe {
        ($name:ident<$($generic:ident),*> for $probe:ty $(where [$($bounds:tt)*])?, fn $method:ident() -> $output:ty $body:block) => {
            pub trait $name<$($generic),*> {
                fn $method(&self) -> $output;
            }

            impl<$($generic),*> $name<$($generic),*> for $probe $(where $($bounds)*)? {
                fn $method(&self) -> $output $body
            }
        };
    }

    probe!(ResultShape<T, E> for &Probe<Result<T, E>>, fn shape() -> Shape<Result<T, E>, T, E> {
        Shape { view: Result::as_ref, join: |result| result }
    });
    probe!(PlainShape<R> for Probe<R>, fn shape() -> Shape<R, R, Never> {
        Shape { view: |value| Ok(value), join: |Ok(value)| value }
    });

    probe!(TextStorage<E> for &Probe<E> where [E: CatchAll], fn storage() -> Storage<E> {
        Storage { encode: |_, _| Ok(None), decode: |_, report| Ok(E::from_report(report.clone())) }
    });
    probe!(TypedStorage<E> for Probe<E>, fn storage() -> Typed<E> { Typed(PhantomData) });

    probe!(LiftCatchAll<E> for &&Probe<E> where [E: CatchAll], fn lift() -> Option<fn(Error) -> E> {
        Some(E::from_report)
    });
    probe!(LiftFrom<E> for &Probe<E> where [E: From<Error>], fn lift() -> Option<fn(Error) -> E> { Some(E::from) });
    probe!(NoLift<E> for Probe<E>, fn lift() -> Option<fn(Error) -> E> { None });

    probe!(DescribeCatchAll<E> for &&&&&Probe<E> where [E: CatchAll], fn describe() -> fn(&E) -> Error { E::report });
    probe!(DescribeStd<E> for &&&&Probe<E> where [E: std::error::Error + 'static], fn describe() -> fn(&E) -> Error {
        |error| Error::from_std(error)
    });
    probe!(DescribeDisplay<E> for &&&Probe<E> where [E: Display], fn describe() -> fn(&E) -> Error {
        |error| Error::msg(error)
    });
    probe!(DescribeDebug<E> for &&Probe<E> where [E: Debug], fn describe() -> fn(&E) -> Error {
        |error| Error::msg(format_args!("{error:?}"))
    });
    probe!(DescribeJson<E> for &Probe<E> where [E: Serialize], fn describe() -> fn(&E) -> Error {
        |error| Error::msg(serde_json::to_string(error).unwrap_or_else(|_| std::any::type_name::<E>().into()))
    });
    probe!(DescribeName<E> for Probe<E>, fn describe() -> fn(&E) -> Error { |_| Error::msg(std::any::type_name::<E>()) });

    pub trait IdentifyConfigured<A> {
        fn identify<'a>(&self, this: &'a A) -> Option<&'a str>;
    }

    impl<A: crate::registry::Configured> IdentifyConfigured<A> for &Probe<A> {
        fn identify<'a>(&self, this: &'a A) -> Option<&'a str> {
            Some(this.config_name())
        }
    }

    pub trait IdentifyStateless<A: ?Sized> {
        fn identify(&self, this: &A) -> Option<&'static str> {
            (size_of_val(this) == 0).then_some("")
        }
    }

    impl<A: ?Sized> IdentifyStateless<A> for Probe<A> {}

    probe!(CaptureSerde<A> for &Probe<A> where [A: Serialize], fn capture() -> Option<Reader<A>> {
        Some(Reader {
            digest: |argument, fingerprint| fingerprint.add(argument),
            json: |argument| crate::codec::encode_ref(argument).ok()?.to_json(),
        })
    });
    probe!(CaptureNothing<A> for Probe<A>, fn capture() -> Option<Reader<A>> { None });
}

#[doc(hidden)]
#[macro_export]
macro_rules! __returns {
    ($returned:ty) => {{
        #[allow(unused_imports)]
        use $crate::__private::probes::*;
        let shape = (&&$crate::__private::Probe::<$returned>::new()).shape();
        let error = shape.error_probe();
        shape.complete((&&error).storage().checked(), (&&&&&&error).describe(), (&&&error).lift())
    }};
}

/// How to read an argument, if it can be read.
#[doc(hidden)]
#[macro_export]
macro_rules! __capture {
    ($argument:expr) => {{
        #[allow(unused_imports)]
        use $crate::__private::probes::*;
        (&&$crate::__private::Probe::of(&$argument)).capture()
    }};
}

/// What tells a step's `self` from other values of its type, if anything does.
#[doc(hidden)]
#[macro_export]
macro_rules! __identify {
    ($this:expr) => {{
        #[allow(unused_imports)]
        use $crate::__private::probes::*;
        (&&$crate::__private::Probe::of(&$this)).identify(&$this)
    }};
}
