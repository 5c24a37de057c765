//! What the runner and a subject's process say to each other, one JSON line at a time.

use serde::{Deserialize, Serialize};
use std::{ops::Range, time::Duration};

/// The first line that a subject reads. It answers once its engine has launched.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settings {
    pub url: String,
    /// `None` leaves the subject's default.
    pub pool: Option<u32>,
    /// Take work from the queue. Off elsewhere, so that a peer's short poll interval costs it nothing there.
    pub serve_queue: bool,
    /// Enqueue and send, but execute nothing.
    pub client_only: bool,
    /// A fleet-wide limit on the queue's concurrency.
    pub queue_limit: Option<u32>,
    /// The step with this index never returns, so that the process can be killed at a known point.
    pub hold_at: Option<u32>,
    /// Leave on the ping that `sqlx` sends before each use of a connection.
    pub stock_pool: bool,
    /// Make the table and the second pool that [`Work::Transactions`] needs.
    #[serde(default)]
    pub transactions: bool,
    /// Let the queue run one at a time for each key.
    #[serde(default)]
    pub keyed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Codec {
    Json,
    Bincode,
}

/// A kind of workflow. Each takes a number and adds one to it per step, so every result can be checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Work {
    /// No-op steps, one after another.
    Chain { steps: u32 },
    /// Ten steps, each of which returns records that are this long as JSON.
    Payload { bytes: usize, codec: Codec },
    /// No-op steps, all at once.
    FanSteps { width: u32 },
    /// One-step children, all at once.
    FanChildren { width: u32 },
    /// Steps that each insert a row in the transaction of their checkpoint.
    Transactions { steps: u32, on_sqlx: bool },
    /// Waits for a message, then runs one step.
    Waiter,
    /// Replies to each request with its number plus one, for ever.
    Echo,
}

impl Work {
    /// The usual workload.
    pub const TEN_STEPS: Self = Self::Chain { steps: 10 };
    /// The workload of the queue scenarios.
    pub const THREE_STEPS: Self = Self::Chain { steps: 3 };

    pub fn steps(self) -> u64 {
        match self {
            Self::Chain { steps: n }
            | Self::Transactions { steps: n, .. }
            | Self::FanSteps { width: n }
            | Self::FanChildren { width: n } => n.into(),
            Self::Payload { .. } => crate::payload::STEPS.into(),
            Self::Waiter => 1,
            Self::Echo => 0,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    /// Each caller runs workflows back to back until the time is up, and at least one. Answers [`Measured`].
    Run { work: Work, callers: u32, time: Duration },
    /// Starts one workflow per number, without waiting for results.
    Start { work: Work, numbers: Range<u64> },
    /// Enqueues one workflow per number.
    Enqueue { work: Work, numbers: Range<u64> },
    /// Each caller starts workflows as fast as they are accepted, until the process ends. Answers at once.
    Flood { work: Work, callers: u32 },
    /// Sends a message to the [`Work::Waiter`] that was started with this number.
    Wake { number: u64 },
    /// Asks the [`Work::Echo`] that was started with this number, one request after another. Answers [`Measured`].
    Ask { number: u64, time: Duration },
    /// Lists a page of the newest runs, or of the newest successful ones. Answers how many came back.
    List { successful: bool },
    /// Lists a page of the runs that have all of these. Answers how many came back.
    Find(Vec<Criterion>),
    /// Answers [`Counts`] once the event has happened this many times in the process.
    Await { event: Event, count: u64 },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Criterion {
    Label(String, String),
    FailedStep(String),
    Error(String),
    EndedWithin(Duration),
    EndedEarlierThan(Duration),
    AppVersion(String),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Event {
    /// A workflow's body was entered.
    Begun,
    /// A step's body ran.
    Stepped,
    /// A step reached [`Settings::hold_at`].
    Held,
    /// A workflow's body reached its end with the right value.
    Ended,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Counts {
    pub begun: u64,
    pub stepped: u64,
    pub ended: u64,
    /// Starts that [`Command::Flood`] has had acknowledged.
    pub accepted: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Measured {
    pub runs: u64,
    pub elapsed: Duration,
    pub p50: Duration,
    pub p99: Duration,
}
