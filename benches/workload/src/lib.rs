//! What every subject shares: the work, the counters that watch it, and the loop that obeys the runner.

mod load;
pub mod payload;
pub mod probe;
pub mod protocol;
mod subject;

pub use subject::{Subject, serve};

/// The queue that queued work goes through.
pub const QUEUE: &str = "bench";
