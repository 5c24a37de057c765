//! What `#[derive(StoredError)]` expands to.

use std::collections::BTreeSet;
use std::marker::PhantomData;

use parking_lot::Mutex;

use super::returns::{CatchAll, Never, decode_typed};
use crate::codec::{Payload, Storable};
use crate::error::Error;

/// An enum with the derive.
pub trait Derived: std::error::Error + From<Error> + Storable + 'static {
    /// What the marked variant holds, if it is that.
    fn other(&self) -> Option<Error>;

    /// The code of a Postgres error in one of its fields, which need not be its `source`.
    fn sqlstate(&self) -> Option<String>;

    fn report(&self) -> Error {
        let report = self.other().map_or_else(|| Error::from_std(self), |inner| inner.reworded(self.to_string()));
        report.or_sqlstate(|| self.sqlstate())
    }

    /// The marked variant gets to know its call, as a `durable::Error` does.
    fn decode(payload: Option<&Payload>, report: &Error) -> Result<Self, String> {
        let error: Self = decode_typed(payload, report)?;
        let Some((mut inner, origin)) = error.other().zip(report.origin()) else { return Ok(error) };
        inner.set_origin(origin);
        inner.forget_backtrace();
        Ok(inner.into())
    }
}

/// A field of a serde type.
pub struct SerdeSlot<F>(pub(super) PhantomData<fn() -> F>);

impl<F> SerdeSlot<F> {
    pub fn put(self, field: &F) -> Option<&F> {
        Some(field)
    }

    pub fn take(self, stored: F) -> F {
        stored
    }
}

/// A `&'static str`. A program has only so many of those, so each one that is read back is kept for good, once.
pub struct StaticSlot;

impl StaticSlot {
    pub fn put(self, field: &&'static str) -> Option<&'static str> {
        Some(field)
    }

    pub fn take(self, stored: String) -> &'static str {
        static KEPT: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
        let mut kept = KEPT.lock();
        let text = kept.get(&*stored).copied().unwrap_or_else(|| stored.leak());
        kept.insert(text);
        text
    }
}

/// Any other field, whose variant is never stored.
pub struct EmptySlot<F>(PhantomData<fn() -> F>);

impl<F> EmptySlot<F> {
    #[expect(clippy::new_without_default, reason = "only the derive makes one")]
    pub fn new() -> Self {
        Self(PhantomData)
    }

    pub fn put(self, _: &F) -> Option<Never> {
        None
    }

    pub fn take(self, stored: Never) -> F {
        match stored {}
    }
}

#[diagnostic::on_unimplemented(
    message = "the variant marked `#[durable(other)]` cannot hold a `{Self}`",
    note = "give it a `durable::Error`, an `anyhow::Error`, a `Box<dyn Error + Send + Sync>` or a `String`"
)]
pub trait OtherField {
    fn to_report(&self) -> Error;
    fn of_report(report: Error) -> Self;
}

#[diagnostic::do_not_recommend]
impl<F: CatchAll> OtherField for F {
    fn to_report(&self) -> Error {
        self.report()
    }

    fn of_report(report: Error) -> Self {
        Self::from_report(report)
    }
}

impl OtherField for String {
    fn to_report(&self) -> Error {
        Error::untraced(self)
    }

    fn of_report(report: Error) -> Self {
        report.into()
    }
}

/// The field of the marked variant.
pub struct OtherSlot<F>(PhantomData<fn() -> F>);

impl<F> OtherSlot<F> {
    #[expect(clippy::new_without_default, reason = "only the derive makes one")]
    pub fn new() -> Self
    where
        F: OtherField,
    {
        Self(PhantomData)
    }
}

impl<F: OtherField> OtherSlot<F> {
    pub fn report(self, field: &F) -> Error {
        field.to_report()
    }

    /// The backtrace is stored beside the error, not in it.
    pub fn put(self, field: &F) -> Option<Error> {
        Some(Self::stored(field))
    }

    /// What a variant that cannot be stored is stored as.
    pub fn put_instead(self, error: &(impl std::error::Error + 'static)) -> Error {
        Self::stored(&F::of_report(Error::untraced_from(error)))
    }

    fn stored(field: &F) -> Error {
        let mut report = field.to_report();
        report.forget_backtrace();
        report
    }

    pub fn take(self, stored: Error) -> F {
        F::of_report(stored)
    }
}
