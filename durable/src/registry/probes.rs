//! Picks the most specific treatment that a type supports.
//!
//! The expansions import these traits, each of which is implemented at its own depth of reference. Method resolution
//! tries receivers with more `&` first.

use std::fmt::{Debug, Display};
use std::marker::PhantomData;

use serde::Serialize;

use super::returns::{CatchAll, Never, Probe, Reader, Shape, Storage, Typed};
use super::stored_error::{Derived, EmptySlot, SerdeSlot};
use crate::codec::Storable;
use crate::error::{Error, sqlstate};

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

probe!(DerivedStorage<E> for &&Probe<E> where [E: Derived], fn storage() -> Storage<E> {
    Storage { decode: E::decode, ..Typed(PhantomData).checked() }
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

probe!(DescribeDerived<E> for &&&&&&Probe<E> where [E: Derived], fn describe() -> fn(&E) -> Error { E::report });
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

probe!(SerdeField<F> for &Probe<F> where [F: Storable], fn slot() -> SerdeSlot<F> { SerdeSlot(PhantomData) });
probe!(OpaqueField<F> for Probe<F>, fn slot() -> EmptySlot<F> { EmptySlot::new() });

type Sqlstate<F> = fn(&F) -> Option<String>;
probe!(CodeOfDerived<F> for &&&Probe<F> where [F: Derived], fn sqlstate() -> Sqlstate<F> { F::sqlstate });
probe!(CodeOfCatchAll<F> for &&Probe<F> where [F: CatchAll], fn sqlstate() -> Sqlstate<F> {
    |field| field.report().sqlstate().map(str::to_owned)
});
probe!(CodeOfStd<F> for &Probe<F> where [F: std::error::Error + 'static], fn sqlstate() -> Sqlstate<F> {
    |field| sqlstate::of(field)
});
probe!(NoCode<F> for Probe<F>, fn sqlstate() -> Sqlstate<F> { |_| None });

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

#[doc(hidden)]
#[macro_export]
macro_rules! __returns {
    ($returned:ty) => {{
        #[allow(unused_imports)]
        use $crate::__private::probes::*;
        let shape = (&&$crate::__private::Probe::<$returned>::new()).shape();
        let error = shape.error_probe();
        shape.complete((&&&error).storage().checked(), (&&&&&&&error).describe(), (&&&error).lift())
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
