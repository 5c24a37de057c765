//! The keys for encryption at rest.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chacha20poly1305::aead::{Aead, Generate, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305, XNonce};

use super::sealed;
use crate::error::EngineError;

const NONCE: usize = 24;

/// Keys of 32 bytes, each with an id. The first encrypts, and all of them decrypt. The cipher is XChaCha20-Poly1305.
///
/// It parses from `id:base64` entries with commas or white space between them, as `openssl rand -base64 32` makes a key.
///
/// ```
/// # fn example(new: [u8; 32], old: [u8; 32]) -> durable::Result<()> {
/// let keys = durable::Keys::new("2026-12", new)?.and("2026-06", old)?;
/// let keys: durable::Keys = std::env::var("DURABLE_KEYS")?.parse()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Keys(Vec<(String, XChaCha20Poly1305)>);

impl Keys {
    /// The key that encrypts.
    ///
    /// # Errors
    ///
    /// [`Configuration`](crate::ErrorKind::Configuration) unless `id` has 1 to 32 letters, digits, `-`, `_` or `.`.
    pub fn new(id: &str, key: [u8; 32]) -> Result<Self, EngineError> {
        Self(Vec::new()).and(id, key)
    }

    /// Adds a key that only decrypts.
    ///
    /// # Errors
    ///
    /// Those of [`new`](Self::new), and if the id is taken.
    pub fn and(mut self, id: &str, key: [u8; 32]) -> Result<Self, EngineError> {
        // It is not quoted: it may be a key in the wrong place.
        if !(1..=32).contains(&id.len()) || !id.bytes().all(|c| c.is_ascii_alphanumeric() || b"-_.".contains(&c)) {
            let nth = self.0.len() + 1;
            let why = format!("the id of encryption key {nth} must have 1 to 32 letters, digits, '-', '_' or '.'");
            return Err(EngineError::configuration(why));
        }
        if self.0.iter().any(|(other, _)| other == id) {
            return Err(EngineError::configuration(format!("two encryption keys have the id {id:?}")));
        }
        self.0.push((id.to_owned(), XChaCha20Poly1305::new(&key.into())));
        Ok(self)
    }

    pub(crate) fn encrypt(&self, plain: &[u8]) -> Vec<u8> {
        let ((id, cipher), nonce) = (&self.0[0], XNonce::generate());
        let header = sealed::header(id);
        let encrypted = cipher.encrypt(&nonce, Payload { msg: plain, aad: &header }).expect("it is under 256 GiB");
        [&header[..], &nonce, &encrypted].concat()
    }

    /// The error is the rest of a sentence about `sealed`.
    pub(crate) fn decrypt(&self, sealed: &[u8]) -> Result<Vec<u8>, String> {
        let found = sealed::key_id(sealed).and_then(|(id, at)| Some((self.0.iter().find(|key| key.0 == id)?, at)));
        let ((_, cipher), at) = found.ok_or_else(|| sealed::missing_key(sealed))?;
        let (aad, rest) = sealed.split_at(at);
        let opened =
            rest.split_first_chunk::<NONCE>().map(|(nonce, msg)| cipher.decrypt(nonce.into(), Payload { msg, aad }));
        opened.and_then(Result::ok).ok_or_else(|| {
            format!("is {}, but this process has another key under that id, or it is damaged", sealed::describe(sealed))
        })
    }
}

impl FromStr for Keys {
    type Err = EngineError;

    fn from_str(text: &str) -> Result<Self, EngineError> {
        let is_separator = |c: char| c == ',' || c == '\u{feff}' || c.is_whitespace();
        let mut keys = Self(Vec::new());
        for (entry, nth) in text.split(is_separator).filter(|entry| !entry.is_empty()).zip(1..) {
            let read =
                entry.split_once(':').and_then(|(id, key)| Some((id, STANDARD.decode(key).ok()?.try_into().ok()?)));
            let malformed =
                format!("encryption key {nth} must be an id, a colon and 32 bytes in base64, with no space");
            let (id, key) = read.ok_or_else(|| EngineError::configuration(malformed))?;
            keys = keys.and(id, key)?;
        }
        if keys.0.is_empty() {
            Err(EngineError::configuration("the list of encryption keys is empty"))
        } else {
            Ok(keys)
        }
    }
}

/// Shows only the ids.
impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Keys").field(&self.0.iter().map(|(id, _)| id).collect::<Vec<_>>()).finish()
    }
}
