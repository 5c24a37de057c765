//! Encrypts what runs store, on its way into a column, and decrypts it on its way out.
//!
//! A payload gets the codec [`SEALED`]. A text or a JSON record becomes `{"sealed":"base64", …}`, where a record repeats
//! the fields that SQL reads or that a reader without the key should see.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt::Write;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::query::json;
use super::{StoreError, StoreResult};
#[cfg(feature = "encryption")]
use crate::codec::Keys;
use crate::codec::{Payload, SEALED, sealed};
use crate::model::Cause;
use crate::replay::retry::RetryState;
use crate::replay::{Detail, Directives};

const OPENING: &str = r#"{"sealed":""#;

/// Without the feature there are none.
#[cfg(not(feature = "encryption"))]
enum Keys {}

#[cfg(not(feature = "encryption"))]
impl Keys {
    fn encrypt(&self, _: &[u8]) -> Vec<u8> {
        match *self {}
    }

    fn decrypt(&self, _: &[u8]) -> Result<Vec<u8>, String> {
        match *self {}
    }
}

/// Without keys it stores everything as it is.
#[derive(Clone, Default)]
pub(crate) struct Seal {
    keys: Option<Arc<Keys>>,
    is_for_show: bool,
}

/// A JSON record that may hold the application's data.
pub(super) trait Record: Serialize + DeserializeOwned {
    /// The fields that stay in clear, in their order.
    const CLEAR: &[&str] = &[];
}

impl Record for Detail {
    const CLEAR: &[&str] = &["until", "version", "prompt", "message", "asked", "child", "reports"];
}

impl Record for Cause {
    const CLEAR: &[&str] = &["returned", "with_parent", "step", "attempts", "abandoned"];
}

impl Record for Directives {}

impl Record for RetryState {}

impl Seal {
    #[cfg(feature = "encryption")]
    pub fn new(keys: Keys) -> Self {
        Self { keys: Some(Arc::new(keys)), is_for_show: false }
    }

    pub fn is_on(&self) -> bool {
        self.keys.is_some()
    }

    /// For what is only shown, and never executed or written back: where a key is missing, it gives a stand-in that says
    /// so instead of an error.
    pub fn for_show(&self) -> Self {
        Self { is_for_show: true, ..self.clone() }
    }

    /// The codec and the bytes to store.
    pub(super) fn payload<'a>(&self, payload: &'a Payload) -> (i16, Cow<'a, [u8]>) {
        match self.keys.as_ref().filter(|_| payload.tag() != SEALED) {
            Some(keys) => (SEALED, keys.encrypt(&[payload.bytes(), &payload.tag().to_be_bytes()].concat()).into()),
            None => (payload.tag(), payload.bytes().into()),
        }
    }

    pub(super) fn text(&self, text: &str) -> String {
        let Some(keys) = &self.keys else { return text.to_owned() };
        format!(r#"{OPENING}{}"}}"#, STANDARD.encode(keys.encrypt(text.as_bytes())))
    }

    pub(super) fn record<T: Record>(&self, record: &T) -> String {
        let whole = json(record);
        let Some(keys) = &self.keys else { return whole };
        let fields: HashMap<&str, &RawValue> = serde_json::from_str(&whole).expect("a record is an object");
        if fields.keys().all(|name| T::CLEAR.contains(name)) {
            return whole;
        }
        let encrypted = keys.encrypt(whole.as_bytes());
        let mut stored = format!(r#"{OPENING}{}""#, STANDARD.encode(&encrypted));
        if fields.contains_key("error") {
            let _ =
                write!(stored, r#","error":{{"message":{}}}"#, json(&format!("<{}>", sealed::describe(&encrypted))));
        }
        for (name, value) in T::CLEAR.iter().filter_map(|name| Some((name, fields.get(name)?))) {
            let _ = write!(stored, r#","{name}":{value}"#);
        }
        stored + "}"
    }

    /// `None` if it is for show and cannot be opened.
    fn decrypt(&self, encrypted: &[u8]) -> StoreResult<Option<Vec<u8>>> {
        match self.keys.as_ref().map_or_else(|| Err(sealed::missing_key(encrypted)), |keys| keys.decrypt(encrypted)) {
            Ok(plain) => Ok(Some(plain)),
            Err(_) if self.is_for_show => Ok(None),
            Err(why) => Err(StoreError::Sealed(why)),
        }
    }

    pub(super) fn open_payload(&self, codec: i16, bytes: Vec<u8>) -> StoreResult<Payload> {
        let plain = if codec == SEALED { self.decrypt(&bytes)? } else { None };
        let Some(mut plain) = plain else { return Ok(Payload::from_parts(codec, bytes)) };
        let tag = plain.last_chunk().ok_or_else(|| StoreError::Unreadable("a payload has no codec".into()))?;
        let tag = i16::from_be_bytes(*tag);
        plain.truncate(plain.len() - 2);
        Ok(Payload::from_parts(tag, plain))
    }

    pub(super) fn open_text(&self, stored: &str) -> StoreResult<String> {
        let Some(encrypted) = encrypted_part(stored) else { return Ok(stored.to_owned()) };
        let stand_in = || format!("<{}>", sealed::describe(&encrypted));
        Ok(self.decrypt(&encrypted)?.map_or_else(stand_in, |plain| String::from_utf8_lossy(&plain).into_owned()))
    }

    pub(super) fn open_record<T: Record>(&self, stored: &str) -> StoreResult<T> {
        let plain = encrypted_part(stored).map(|encrypted| self.decrypt(&encrypted)).transpose()?.flatten();
        Ok(serde_json::from_slice(plain.as_deref().unwrap_or(stored.as_bytes()))?)
    }
}

fn encrypted_part(stored: &str) -> Option<Vec<u8>> {
    Some(STANDARD.decode(stored.strip_prefix(OPENING)?.split_once('"')?.0).unwrap_or_default())
}
