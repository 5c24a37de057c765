//! What `#[derive(StoredError)]` expands to.

use std::marker::PhantomData;

use super::returns::{CatchAll, Never};
use crate::error::Error;

/// An enum with the derive.
pub trait Derived: std::error::Error + Sized + 'static {
    /// What the marked variant holds, if it is that.
    fn other(&self) -> Option<Error>;

    /// The code of a Postgres error in one of its fields, which need not be its `source`.
    fn sqlstate(&self) -> Option<String>;

    fn report(&self) -> Error {
        let report = self.other().map_or_else(|| Error::from_std(self), |inner| inner.reworded(self.to_string()));
        report.or_sqlstate(|| self.sqlstate())
    }
}

/// What a variant that cannot be stored is stored as.
pub fn as_text(error: &impl Derived) -> Error {
    Error::untraced_from(error)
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

/// Any other field, whose variant is never stored.
pub struct EmptySlot<F>(pub(super) PhantomData<fn() -> F>);

impl<F> EmptySlot<F> {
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
        let mut report = field.to_report();
        report.forget_backtrace();
        Some(report)
    }

    pub fn take(self, stored: Error) -> F {
        F::of_report(stored)
    }
}
