//! Stored values: how they become bytes, and the proof that they come back.
//!
//! JSON is the first choice, because people can read it and types can gain fields under it. bincode holds what JSON
//! cannot. Every value is decoded once as it is encoded, so one that would replay differently fails on its first run.

mod arguments;
mod binary;
mod error;
mod export;
mod fingerprint;
#[cfg(feature = "encryption")]
mod keys;
mod payload;
pub(crate) mod sealed;
mod shape;
#[cfg(test)]
mod tests;
pub(crate) mod text;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use arguments::{ArgumentReader, Arguments};
pub use error::CodecError;
pub use fingerprint::Fingerprint;
pub(crate) use fingerprint::{Digest, Hashes, Words, mix, word_of_number, words_of};
#[cfg(feature = "encryption")]
pub use keys::Keys;
pub use payload::Payload;
pub(crate) use payload::SEALED;
use payload::{BINCODE, JSON};
use shape::Shape;

/// A type whose values can be written to the database and read back: any owned serde type.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be stored",
    label = "this is written to the database, and read back after a restart",
    note = "add `#[derive(serde::Serialize, serde::Deserialize)]` to the type, and make it own its data"
)]
pub trait Storable: Serialize + DeserializeOwned {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned> Storable for T {}

/// Which codec to try first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Codec {
    /// JSON if it holds the value exactly, else bincode.
    #[default]
    Auto,
    /// JSON and nothing else, so that what is stored is always readable.
    Json,
    /// bincode if it holds the value exactly, else JSON.
    Bincode,
}

impl Codec {
    fn formats(self) -> &'static [Format] {
        match self {
            Self::Auto => &[Format::Json, Format::Bincode],
            Self::Json => &[Format::Json],
            Self::Bincode => &[Format::Bincode, Format::Json],
        }
    }
}

#[derive(Clone, Copy)]
enum Format {
    Json,
    Bincode,
}

impl Format {
    fn name(self) -> &'static str {
        match self {
            Self::Json => "JSON",
            Self::Bincode => "bincode",
        }
    }

    fn write<T: Serialize + ?Sized>(self, value: &T, shape: &Shape) -> Result<Payload, String> {
        match self {
            Self::Json => {
                shape.fits_json()?;
                let mut bytes = Vec::with_capacity(shape.size_hint());
                serde_json::to_writer(&mut bytes, value).map_err(|error| error.to_string())?;
                Ok(Payload::from_parts(JSON, bytes))
            }
            Self::Bincode => {
                shape.fits_bincode()?;
                binary::write(value, shape.size_hint()).map(|bytes| Payload::from_parts(BINCODE, bytes))
            }
        }
    }
}

/// Encodes a value with the first allowed codec that brings it back exactly.
pub fn encode<T: Storable>(value: &T, codec: Codec) -> Result<Payload, CodecError> {
    round_trip(value, codec).map(|(payload, _)| payload)
}

/// As [`encode`], and also hands over the decoded copy that the check made.
pub fn round_trip<T: Storable>(value: &T, codec: Codec) -> Result<(Payload, T), CodecError> {
    first_that_works(value, codec, |payload, shape| {
        let copy: T =
            payload::read(payload.tag(), payload.bytes()).map_err(|why| format!("it cannot be read back: {why}"))?;
        if Shape::of(&copy)?.fingerprint == shape.fingerprint {
            Ok((payload, copy))
        } else {
            Err("it comes back as a different value".to_owned())
        }
    })
}

/// Encodes a value that cannot be decoded here, so only its shape can show that JSON would lose something.
pub fn encode_ref<T: Serialize + ?Sized>(value: &T) -> Result<Payload, CodecError> {
    first_that_works(value, Codec::Auto, |payload, _| Ok(payload))
}

fn first_that_works<T: Serialize + ?Sized, Checked>(
    value: &T,
    codec: Codec,
    check: impl Fn(Payload, &Shape) -> Result<Checked, String>,
) -> Result<Checked, CodecError> {
    let shape = Shape::of(value).map_err(|why| CodecError::unserializable::<T>(&why))?;
    let mut refusals = Vec::new();
    for format in codec.formats() {
        match format.write(value, &shape).and_then(|payload| check(payload, &shape)) {
            Ok(checked) => return Ok(checked),
            Err(why) => refusals.push(format!("as {}, {why}", format.name())),
        }
    }
    Err(CodecError::inexact::<T>(&refusals, codec))
}
