//! Changes to other tables that commit together with an entry.

use std::time::SystemTime;

use crate::codec::Payload;

/// It is not stored with its entry, and does no harm if it is made twice.
#[derive(Clone, Debug)]
pub(crate) enum Rider {
    /// To the request that came as this letter.
    Reply {
        letter: i64,
        payload: Payload,
    },
    Callback {
        digest: String,
        change: CallbackChange,
        until: Option<SystemTime>,
    },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum CallbackChange {
    Open = 0,
    /// It has an answer of the right shape.
    Accept = 1,
    /// It has timed out or been dropped.
    Close = 2,
}

impl Rider {
    pub fn callback(digest: &str, change: CallbackChange, until: Option<SystemTime>) -> Self {
        Self::Callback { digest: digest.to_owned(), change, until }
    }

    pub(super) fn size(&self) -> usize {
        match self {
            Self::Reply { payload, .. } => payload.size(),
            Self::Callback { .. } => 0,
        }
    }
}
