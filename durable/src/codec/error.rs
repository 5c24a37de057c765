//! What goes wrong between values and bytes.

use std::any::type_name;

use super::Codec;

/// A value could not be stored, or a stored one could not be read as the type asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CodecError(String);

impl CodecError {
    pub(super) fn unserializable<T: ?Sized>(why: &str) -> Self {
        Self(format!("cannot store a value of type `{}`: its `Serialize` failed: {why}", type_name::<T>()))
    }

    pub(super) fn inexact<T: ?Sized>(refusals: &[String], codec: Codec) -> Self {
        let or = if codec == Codec::Json { ", or remove `codec = \"json\"`" } else { "" };
        Self(format!(
            "cannot store a value of type `{}` so that it comes back exactly ({}); change how the type is serialized{or}",
            type_name::<T>(),
            refusals.join("; "),
        ))
    }

    pub(super) fn unreadable<T>(why: &str) -> Self {
        Self(format!("cannot read the stored value as `{}`: {why}", type_name::<T>()))
    }

    pub(super) fn not_arguments(why: &str) -> Self {
        Self(format!("the input is not a set of named arguments, such as {{\"name\": \"value\"}}: {why}"))
    }

    pub(super) fn missing_argument<T>(name: &str) -> Self {
        Self(format!(
            "argument `{name}` of type `{}` is missing from the input; supply it, or make it an `Option`",
            type_name::<T>()
        ))
    }

    pub(super) fn in_argument(self, name: &str) -> Self {
        Self(format!("argument `{name}`: {self}"))
    }
}
