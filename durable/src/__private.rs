//! What the macros' expansions, the `durable` command and this project's tests call. None of it is public API.

pub use std::any::TypeId;
pub use std::time::Duration;

pub use {inventory, serde};

#[cfg(feature = "admin")]
pub use crate::admin::start::calls_from_json;
pub use crate::codec::text::{decode_text, oversized_integer, reorders_text};
pub use crate::codec::{ArgumentReader, Arguments, Codec, CodecError, Payload, Storable};
pub use crate::model::Isolation;
pub use crate::model::adjustment::parse_rate;
pub use crate::model::labels::parse as parse_label;
pub use crate::registry::stored_error::{Derived, EmptySlot, OtherSlot, StaticSlot};
pub use crate::registry::{
    Backoff, CronDef, Instance, Probe, Registered, StepDef, StepName, ToolDef, WorkflowDef, WorkflowResult, instance,
    probes, receiver, schemas,
};
pub use crate::store::driver::{DriverId, Lend, lend};
pub use crate::workflow::step::{Inputs, KeptOpen, Repeatable, Step, again, keep_open};
pub use crate::workflow::{call, erase};
pub use crate::{__capture as capture, __identify as identify, __returns as returns};

#[deprecated = "a replay skips a step's body, so what it changes through this `&mut` argument is lost after a restart; \
                return the new value, or put `#[allow(deprecated)]` on the step if the workflow never looks at it"]
#[allow(non_upper_case_globals, reason = "the name is read in a warning")]
pub const mutable_argument: () = ();

/// Every change of status that is legal.
pub fn transitions() -> impl Iterator<Item = (crate::Status, crate::Status)> {
    crate::Status::ALL.iter().flat_map(|&from| from.successors().iter().map(move |&to| (from, to)))
}

/// What to tell somebody who sends a message to a run with this status, if it has ended.
pub fn why_unread(status: crate::Status) -> Option<String> {
    let unless = if status == crate::Status::Success { "" } else { " unless the run is retried" };
    status.is_finished().then(|| format!("the run has ended as {status}, so nobody will read the message{unless}"))
}
