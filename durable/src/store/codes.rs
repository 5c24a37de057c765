//! The numbers and tags that columns hold. A statement names one as `{Slot::Strict}`, which [`lookup`] fills in.

use serde::{Deserialize, Serialize};

use crate::replay::{CallbackChange, OperationKind, Origin, State, numbered};

/// `runs.slot`: how long a run counts against its limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slot {
    None = 0,
    /// Until it leaves its executor.
    Ordinary = 1,
    /// Until it ends.
    Strict = 2,
}

numbered! {
    /// `inbox.kind`.
    pub(super) enum InboxKind {
        Message = 0,
        Event = 1,
        Child = 2,
        /// A message that is only kept for its idempotency key.
        Spent = 3,
        /// Word that a request has been answered; the topic is its tag.
        Reply = 4,
        /// An answer to a callback; the topic is its token's digest.
        Callback = 5,
    }
}

numbered! {
    /// `requests.refusal`: why a request has no reply.
    pub(crate) enum Refusal {
        Undecodable = 0,
        Dropped = 1,
        ContinuedAsNew = 2,
    }
}

/// The first character of `runs.dedupe_key`.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum KeyTag {
    /// The key is taken until the run ends.
    Dedupe = b'd',
    /// It is taken until the run starts, and each further call replaces the input.
    Debounce = b'b',
}

impl KeyTag {
    pub fn character(self) -> char {
        char::from(self as u8)
    }
}

/// The code of the variant `name`, as SQL.
pub(super) fn lookup(name: &str) -> Option<String> {
    macro_rules! numbers {
        ($($kind:ident: $($variant:ident)*;)*) => {
            match name {
                $($(concat!(stringify!($kind), "::", stringify!($variant)) => $kind::$variant as i16,)*)*
                "KeyTag::Debounce" => return Some(KeyTag::Debounce.character().into()),
                _ => return None,
            }
        };
    }
    let number = numbers! {
        Slot: None Ordinary Strict;
        InboxKind: Message Event Child Spent Reply Callback;
        Refusal: Undecodable Dropped ContinuedAsNew;
        CallbackChange: Open Accept Close;
        OperationKind: Step Receive Event Compensation Patch;
        Origin: Reused;
        State: Ok Err FailedAttempt;
    };
    Some(number.to_string())
}
