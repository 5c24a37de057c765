//! The journal of one run and the driver that replays it. Nothing here does I/O.
//!
//! An operation takes its identity when it is called. Results are offered to the workflow one at a time, earliest
//! commit first, live and on replay alike; at most one operation is ever ready, so polling order cannot matter.

mod bell;
mod blame;
mod branches;
mod directives;
mod driver;
mod earlier;
mod entry;
pub(crate) mod graph;
mod journal;
mod op;
#[cfg(test)]
mod property;
mod record;
mod reuse;

pub(crate) use branches::BranchId;
pub use directives::StepRef;
pub(crate) use directives::{Destination, Directives, Pin, ReuseRules};
pub(crate) use driver::{Replay, Turn};
pub(crate) use entry::{Detail, Entry, Outcome, State};
pub use entry::{OperationKind, Origin};
pub(crate) use journal::{Calling, Halt, Journal, OpId, Write};
pub(crate) use op::{Op, Working};
pub use reuse::Reason;
pub(crate) use reuse::{Adopted, Reuse};
