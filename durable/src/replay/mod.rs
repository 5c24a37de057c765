//! The journal of one run and the driver that replays it. Nothing here does I/O.
//!
//! An operation takes its identity when it is called. Results are offered to the workflow one at a time, earliest
//! commit first, live and on replay alike; at most one operation is ever ready, so polling order cannot matter.

mod blame;
mod branches;
mod calling;
mod directives;
mod drift;
mod driver;
mod entry;
pub(crate) mod graph;
mod journal;
mod loops;
mod notifier;
mod op;
mod outbox;
#[cfg(test)]
mod property;
mod record;
pub(crate) mod retry;
mod reuse;
mod rider;
mod site;

pub(crate) use blame::Blamed;
pub(crate) use branches::{BranchId, name_digest};
pub(crate) use calling::{Calling, Effect};
pub use directives::StepRef;
pub(crate) use directives::{Destination, Directives, Pin, ReuseRules};
pub(crate) use driver::{Phase, Replay, Turn};
pub(crate) use entry::{Detail, Entry, Outcome, State, numbered};
pub use entry::{OperationKind, Origin};
pub(crate) use journal::{Halt, Journal, OpId};
pub(crate) use notifier::BodyWaker;
pub(crate) use op::{Op, PollBody, Working};
pub(crate) use outbox::Write;
pub use reuse::Reason;
pub(crate) use reuse::{Adopted, Reuse};
pub(crate) use rider::{CallbackChange, Rider};
pub(crate) use site::{Site, Source};
