//! An operation as it is being called.

use std::borrow::Cow;
use std::time::SystemTime;

use super::{BranchId, OperationKind, Source};
use crate::codec::Fingerprint;

pub(crate) struct Calling<'a> {
    pub branch: BranchId,
    pub kind: OperationKind,
    pub name: Cow<'static, str>,
    pub at: SystemTime,
    pub source: Option<Source>,
    pub effect: Effect,
    pub arguments: Fingerprint,
    pub version: u32,
    /// The arguments as JSON, if the journal [wants](super::Journal::wants_inputs) them or they are recorded.
    pub input: Option<&'a serde_json::Value>,
    /// Some arguments are missing from `input`.
    pub partial: bool,
    /// The address of the step's `self`, if that is all that cannot be read of its arguments.
    pub opaque_receiver: Option<usize>,
}

/// What it would do to the world if the operation ran twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Harm, perhaps.
    Once,
    /// Nothing: it reads or waits.
    Nothing,
    /// It sets a value, and must run again after a retry so that the value is not left at an older one.
    Overwrite,
}

impl Calling<'_> {
    /// A call without arguments.
    pub fn new(branch: BranchId, kind: OperationKind, name: Cow<'static, str>, at: SystemTime) -> Self {
        Self {
            branch,
            kind,
            name,
            at,
            source: None,
            effect: if kind.acts() { Effect::Once } else { Effect::Nothing },
            arguments: Fingerprint::default(),
            version: 0,
            input: None,
            partial: false,
            opaque_receiver: None,
        }
    }
}
