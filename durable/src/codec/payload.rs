//! A stored value: bytes, and a tag that says how to read them.

use std::fmt::{self, Write};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use smallvec::SmallVec;

use super::{ArgumentReader, CodecError, binary, sealed};

pub(super) const JSON: i16 = 0;
pub(super) const BINCODE: i16 = 1;
/// Named arguments, of which at least one is bincode.
pub(super) const MIXED: i16 = 2;
/// Encrypted, with its own tag after its bytes. A payload in memory has it only where the key is missing.
pub(crate) const SEALED: i16 = 3;

/// So many bytes need no allocation of their own.
const INLINE: usize = 16;

/// A value as it is stored: an input, an output, an error or a message.
///
/// It displays as its JSON text, or as a short description if it is binary or its key is missing. It serializes without loss, as
/// `{"codec": "json", "value": …}` or `{"codec": "bincode", "base64": "…"}`. Cloning it is cheap.
#[derive(Clone, PartialEq, Eq)]
pub struct Payload {
    tag: i16,
    bytes: Arc<SmallVec<[u8; INLINE]>>,
}

impl Payload {
    /// Takes a row as it is. A tag from a newer version fails only when the value is decoded.
    pub(crate) fn from_parts(tag: i16, bytes: Vec<u8>) -> Self {
        Self { tag, bytes: Arc::new(if bytes.len() <= INLINE { bytes.as_slice().into() } else { bytes.into() }) }
    }

    pub(crate) fn from_json(value: &serde_json::Value) -> Self {
        Self::from_parts(JSON, value.to_string().into_bytes())
    }

    #[cfg(feature = "admin")]
    pub(crate) fn from_raw_json(json: &RawValue) -> Self {
        Self::from_parts(JSON, json.get().into())
    }

    #[cfg(feature = "admin")]
    pub(crate) fn is_json(&self) -> bool {
        self.tag == JSON
    }

    pub(crate) fn tag(&self) -> i16 {
        self.tag
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Reads the value as a `T`.
    ///
    /// # Errors
    ///
    /// If what is stored is not a `T`.
    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, CodecError> {
        read(self.tag, &self.bytes).map_err(|why| CodecError::unreadable::<T>(&why))
    }

    /// The value as JSON, or `None` if it is binary, which cannot be read without its type.
    pub fn to_json(&self) -> Option<serde_json::Value> {
        (self.tag == JSON).then(|| serde_json::from_slice(&self.bytes).ok()).flatten()
    }

    /// The number of bytes stored.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}

pub(super) fn read<T: DeserializeOwned>(tag: i16, bytes: &[u8]) -> Result<T, String> {
    match tag {
        JSON => serde_json::from_slice(bytes).map_err(|error| error.to_string()),
        BINCODE => binary::read(bytes),
        MIXED => Err("it holds a workflow's arguments, some of them in bincode".to_owned()),
        SEALED => Err(format!("it {}", sealed::missing_key(bytes))),
        _ => Err(format!("codec {tag} is unknown to this version of durable-pg; upgrade it")),
    }
}

impl fmt::Display for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let arguments = (self.tag == MIXED).then(|| ArgumentReader::new(self).ok()).flatten();
        let Some(arguments) = arguments else { return describe(f, self.tag, &self.bytes) };
        f.write_char('{')?;
        for (index, (name, tag, bytes)) in arguments.entries().enumerate() {
            write!(f, "{}{name:?}:", if index == 0 { "" } else { "," })?;
            describe(f, tag, bytes)?;
        }
        f.write_char('}')
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Payload({self})")
    }
}

fn describe(f: &mut fmt::Formatter<'_>, tag: i16, bytes: &[u8]) -> fmt::Result {
    let size = bytes.len();
    match tag {
        JSON => match serde_json::from_slice::<&RawValue>(bytes) {
            Ok(json) => write_for_terminals(f, json.get()),
            Err(_) => write!(f, "<invalid JSON, {size} bytes>"),
        },
        BINCODE => write!(f, "<bincode, {size} bytes>"),
        SEALED => write!(f, "<{}>", sealed::describe(bytes)),
        _ => write!(f, "<codec {tag}, {size} bytes>"),
    }
}

/// JSON lets DEL and the C1 controls stand in a string, and terminals obey them.
fn write_for_terminals(f: &mut fmt::Formatter<'_>, json: &str) -> fmt::Result {
    json.chars().try_for_each(|character| match character {
        '\u{7f}'..='\u{9f}' => write!(f, "\\u{:04x}", u32::from(character)),
        '\t' | '\n' | '\r' => f.write_char(' '),
        _ => f.write_char(character),
    })
}
