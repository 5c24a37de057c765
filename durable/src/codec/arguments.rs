//! A workflow's arguments, stored by name so that its signature can change under stored runs.
//!
//! If every argument is JSON, the payload is one JSON object. Otherwise it is, for each argument: the name, the codec
//! tag (two bytes) and the value. A name or value follows its length (eight bytes). Numbers are little-endian.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use super::payload::{self, JSON, MIXED};
use super::{Codec, CodecError, Fingerprint, Payload, Storable, encode};

/// Gathers the arguments of a call. The first that cannot be stored is reported by [`finish`](Self::finish).
#[derive(Debug)]
#[must_use]
pub struct Arguments(Result<Vec<(&'static str, Payload)>, CodecError>, Fingerprint);

impl Default for Arguments {
    fn default() -> Self {
        Self::new()
    }
}

impl Arguments {
    /// No arguments yet.
    pub fn new() -> Self {
        Self(Ok(Vec::new()), Fingerprint::default())
    }

    /// Adds one argument.
    pub fn with<T: Storable>(self, name: &'static str, value: &T, codec: Codec) -> Self {
        let arguments = self.0.and_then(|mut arguments| {
            arguments.push((name, encode(value, codec).map_err(|error| error.in_argument(name))?));
            Ok(arguments)
        });
        Self(arguments, self.1.with(value))
    }

    pub(crate) fn take_fingerprint(&mut self) -> Fingerprint {
        std::mem::take(&mut self.1)
    }

    /// All the arguments as one payload.
    pub fn finish(self) -> Result<Payload, CodecError> {
        let arguments = self.0?;
        let mut bytes =
            Vec::with_capacity(2 + arguments.iter().map(|(name, value)| name.len() + value.size() + 18).sum::<usize>());
        if arguments.iter().all(|(_, value)| value.tag() == JSON) {
            bytes.push(b'{');
            for (index, (name, value)) in arguments.iter().enumerate() {
                if index > 0 {
                    bytes.push(b',');
                }
                serde_json::to_writer(&mut bytes, name)
                    .map_err(|error| CodecError::not_arguments(&error.to_string()))?;
                bytes.push(b':');
                bytes.extend_from_slice(value.bytes());
            }
            bytes.push(b'}');
            return Ok(Payload::from_parts(JSON, bytes));
        }
        for (name, value) in &arguments {
            put_sized(&mut bytes, name.as_bytes());
            bytes.extend_from_slice(&value.tag().to_le_bytes());
            put_sized(&mut bytes, value.bytes());
        }
        Ok(Payload::from_parts(MIXED, bytes))
    }
}

type Entries<'a> = BTreeMap<String, (i16, &'a [u8])>;

/// Reads stored arguments by name. Those never asked for are ignored.
#[derive(Debug)]
pub struct ArgumentReader<'a>(Entries<'a>);

impl<'a> ArgumentReader<'a> {
    /// Finds the arguments in a payload, without decoding them. JSON `null` counts as no arguments.
    pub fn new(payload: &'a Payload) -> Result<Self, CodecError> {
        let entries = match payload.tag() {
            JSON => split_json(payload.bytes()).map_err(|error| error.to_string()),
            MIXED => split_mixed(payload.bytes()).ok_or_else(|| "its bytes are damaged".to_owned()),
            _ => Err(format!("it is {payload}")),
        };
        entries.map(Self).map_err(|why| CodecError::not_arguments(&why))
    }

    /// Decodes one argument. A missing one reads as `null`, so a workflow can gain an `Option` argument.
    pub fn get<T: Storable>(&self, name: &str) -> Result<T, CodecError> {
        match self.0.get(name) {
            Some(&(tag, bytes)) => {
                payload::read(tag, bytes).map_err(|why| CodecError::unreadable::<T>(&why).in_argument(name))
            }
            None => payload::read(JSON, b"null").map_err(|_| CodecError::missing_argument::<T>(name)),
        }
    }

    /// The names of the stored arguments, in alphabetical order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = (&str, i16, &[u8])> {
        self.0.iter().map(|(name, &(tag, bytes))| (name.as_str(), tag, bytes))
    }
}

fn split_json(bytes: &[u8]) -> serde_json::Result<Entries<'_>> {
    let object: Option<BTreeMap<String, &RawValue>> = serde_json::from_slice(bytes)?;
    Ok(object.into_iter().flatten().map(|(name, value)| (name, (JSON, value.get().as_bytes()))).collect())
}

fn split_mixed(mut bytes: &[u8]) -> Option<Entries<'_>> {
    let mut entries = Entries::new();
    while !bytes.is_empty() {
        let (name, rest) = take_sized(bytes)?;
        let (tag, rest) = rest.split_first_chunk()?;
        let (value, rest) = take_sized(rest)?;
        entries.insert(str::from_utf8(name).ok()?.to_owned(), (i16::from_le_bytes(*tag), value));
        bytes = rest;
    }
    Some(entries)
}

fn put_sized(bytes: &mut Vec<u8>, part: &[u8]) {
    bytes.extend_from_slice(&(part.len() as u64).to_le_bytes());
    bytes.extend_from_slice(part);
}

fn take_sized(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(usize::try_from(u64::from_le_bytes(*length)).ok()?)
}
