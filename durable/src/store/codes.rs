//! The numbers and tags that columns hold. A statement names one as `{Slot::Strict}`, which [`lookup`] fills in.

use crate::replay::{OperationKind, Origin, State};

/// `runs.slot`: how long a run counts against its limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slot {
    None = 0,
    /// Until it leaves its executor.
    Ordinary = 1,
    /// Until it ends.
    Strict = 2,
}

/// `inbox.kind`.
#[derive(Clone, Copy)]
pub(super) enum InboxKind {
    Message = 0,
    Event = 1,
    Child = 2,
    /// A message that is only kept for its idempotency key.
    Spent = 3,
}

impl InboxKind {
    pub fn from_code(code: i16) -> Option<Self> {
        [Self::Message, Self::Event, Self::Child, Self::Spent].into_iter().find(|&kind| kind as i16 == code)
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
        InboxKind: Message Event Child Spent;
        OperationKind: Receive Event Patch;
        Origin: Reused;
        State: Ok Err FailedAttempt;
    };
    Some(number.to_string())
}
