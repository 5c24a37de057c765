//! What workflows and their callers use.

mod branch;
mod call;
pub(crate) mod callback;
mod child;
mod context;
mod flow;
mod handle;
mod label;
mod messages;
mod operation;
mod progress;
mod publish;
mod receive;
pub(crate) mod request;
mod state;
#[allow(missing_docs, reason = "only public to the macros")]
pub(crate) mod step;
mod time;
mod topics;
mod values;

pub use branch::{Undone, branch, compensate};
pub use call::{Call, call, erase};
pub use callback::{Callback, callback};
pub use context::{Context, context};
pub use flow::{call_tool, continue_as_new, patched};
pub use handle::Handle;
pub(crate) use handle::Link;
pub use label::label;
pub(crate) use messages::Outgoing;
pub use messages::{recv, send, wait_for_event};
pub use publish::{append, publish};
pub use state::{state, with_state};
pub use time::{Condition, sleep, sleep_until, wait_until};
pub use topics::{Ask, Request, Responder, Tell, Topic, ask, tell};
pub use values::{now, random, uuid};
