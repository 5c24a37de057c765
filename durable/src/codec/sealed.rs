//! The envelope of what is encrypted: a version, the length of the key's id, that id, and then what the cipher gave.

const VERSION: u8 = 1;

#[cfg(feature = "encryption")]
pub(super) fn header(key_id: &str) -> Vec<u8> {
    [&[VERSION, key_id.len() as u8], key_id.as_bytes()].concat()
}

/// The key's id, and the header's length.
pub(crate) fn key_id(sealed: &[u8]) -> Option<(&str, usize)> {
    let [VERSION, length, rest @ ..] = sealed else { return None };
    let id = str::from_utf8(rest.get(..usize::from(*length))?).ok()?;
    Some((id, 2 + id.len()))
}

/// What stands in for the contents.
pub(crate) fn describe(sealed: &[u8]) -> String {
    key_id(sealed).map_or("encrypted in an unknown way".into(), |(id, _)| format!("encrypted with the key {id:?}"))
}

/// Why it cannot be read, as the rest of a sentence about it.
pub(crate) fn missing_key(sealed: &[u8]) -> String {
    format!("is {}, which this process has not been given", describe(sealed))
}
