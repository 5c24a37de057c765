//! Recognizing the calls that a retry in format 1 set aside, or that were recorded in it.

use crate::replay::{Calling, Entry};

/// The digest of a call whose arguments say nothing about which one it is.
const OPAQUE: i64 = 0;

/// Set in the digest of a call of which only some arguments are known.
const PARTIAL: i64 = 1;

/// The digest that format 1 gives `call`.
pub(super) fn digest(call: &Calling) -> Option<i64> {
    let says_nothing =
        |input: &&serde_json::Value| call.partial && input.as_object().is_some_and(|known| known.is_empty());
    let mut input = call.input.filter(|input| !says_nothing(input))?.clone();
    input.sort_all_objects();
    let text = format!("{} {} {:?} {input}", call.kind as i16, call.version, call.name);
    let (digest, _) = uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_OID, text.as_bytes()).as_u64_pair();
    Some((digest as i64) << 2 | 2 | if call.partial { PARTIAL } else { 0 })
}

/// The digest that `entry` has, if it is one of arguments. That of `uuid` and its kin is one of their place in the source.
pub(super) fn stored_digest(entry: &Entry) -> Option<i64> {
    entry.outcome.detail(|detail| detail.digest).filter(|&digest| entry.kind.acts() && digest != OPAQUE)
}
