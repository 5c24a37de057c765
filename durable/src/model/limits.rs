//! The stated limits, each refused by name.

use crate::codec::Payload;
use crate::error::EngineError;

/// The most bytes in an id, a name, a topic or a key. The SQL function `check_name` has the same rule.
pub(crate) const MAX_NAME: usize = 255;

/// The highest that the payload limit can be set.
pub(crate) const PAYLOAD_CEILING: usize = 256 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub payload_bytes: usize,
    pub operations: u32,
    pub depth: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self { payload_bytes: 16 << 20, operations: 100_000, depth: 64 }
    }
}

impl Limits {
    /// `what` names the value for the error, and is only called then.
    pub fn check_payload(&self, payload: &Payload, what: impl FnOnce() -> String) -> Result<(), EngineError> {
        self.check_size(payload.size(), what)
    }

    pub fn check_size(&self, bytes: usize, what: impl FnOnce() -> String) -> Result<(), EngineError> {
        if bytes <= self.payload_bytes {
            return Ok(());
        }
        Err(EngineError::invalid(format!(
            "{} is {} bytes, over the payload size limit of {}; store it elsewhere and pass a reference, or raise \
             max_payload_size",
            what(),
            bytes,
            self.payload_bytes
        )))
    }
}

/// Refuses an empty, overlong or unprintable `text`. `what` is its role, such as "workflow id".
pub(crate) fn check_name(what: &str, text: &str) -> Result<(), EngineError> {
    let problem = if text.is_empty() {
        "is empty".to_owned()
    } else if text.len() > MAX_NAME {
        format!("is {} bytes long, over the length limit of {MAX_NAME}", text.len())
    } else if text.contains(char::is_control) {
        format!("{text:?} contains a control character")
    } else {
        return Ok(());
    };
    Err(EngineError::invalid(format!("the {what} {problem}")))
}

pub(crate) fn check_id(id: &str) -> Result<(), EngineError> {
    check_name("workflow id", id)
}

/// The id of a run that another one starts: the starter's id, cut to fit, and a digest of that id and `place`.
pub(crate) fn derived_id(starter: &str, place: &[u8]) -> String {
    let scope = uuid::Uuid::new_v5(&uuid::Uuid::NAMESPACE_OID, starter.as_bytes());
    let (digest, _) = uuid::Uuid::new_v5(&scope, place).as_u64_pair();
    format!("{}.{digest:016x}", &starter[..starter.floor_char_boundary(MAX_NAME - 17)])
}
