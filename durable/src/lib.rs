//! Durable execution on Postgres.
//!
//! Put [`#[workflow]`](workflow) and [`#[step]`](step) on ordinary async functions. Each step's output is committed
//! before the workflow sees it; after a crash the workflow is invoked again, and carries on from its last checkpoint.
//!
//! ```no_run
//! use durable::{Durable, step, workflow};
//!
//! #[step(max_attempts = 3, backoff = "1s")]
//! async fn charge(cents: u64) -> durable::Result<String> {
//!     Ok(format!("charged {cents} with key {}", durable::context().idempotency_key()))
//! }
//!
//! #[workflow]
//! async fn checkout(cents: u64) -> durable::Result<String> {
//!     let receipt = charge(cents).await?;
//!     durable::sleep(std::time::Duration::from_secs(3)).await;
//!     Ok(receipt)
//! }
//!
//! #[tokio::main]
//! async fn main() -> durable::Result<()> {
//!     let engine = Durable::builder().launch().await?;
//!     println!("{}", checkout(4200).id("order-17").await?);
//!     engine.shutdown().await;
//!     Ok(())
//! }
//! ```
//!
//! | To | See |
//! |---|---|
//! | launch and configure | [`Durable`], [`Builder`], [`Recovery`], [`Queue`], [`Limit`], [`Schedule`], [`Retention`] |
//! | call a workflow | [`Call`], [`Handle`], [`RunError`] |
//! | wait | [`sleep`], [`recv`], [`wait_for_event`], [`wait_until`] |
//! | talk to a run | [`Topic`], [`callback()`], [`Context::progress`], [`publish`], [`append`], [`Durable::follow_events`] |
//! | stay deterministic | [`now`], [`uuid()`], [`random`], [`branch`], [`patched`] |
//! | handle failure | [`Error`], [`StoredError`], [`compensate`], [`Failure`], [`Durable::retry`], [`Rerun`] |
//! | look at runs | [`Durable::list`], [`label`], [`Durable::failures`], [`History`], [`Observer`] |
//! | steer many | [`Durable::bulk`], [`Durable::adjust`], [`Durable::start_all`] |
//!
//! | Feature | Adds |
//! |---|---|
//! | `bincode` (default) | the codec for values that JSON cannot hold exactly |
//! | `ring` (default), `aws-lc-rs` | the rustls provider; with both, `aws-lc-rs` is used |
//! | `sqlx` | transactional steps, `start_in` and `send_in` on sqlx 0.9 |
//! | `drivers` | `start_in` and `send_in` on any other [`Driver`] |
//! | `encryption` | encryption of what runs store |
//! | `local` | a private Postgres for development |
//! | `testing` | the test kit |
//! | `opentelemetry` | trace context that follows a run through queues, children and recovery |
//! | `admin` | the HTTP API, the dashboard, and routes for callbacks and streams |
//! | `schemars` | JSON Schemas of [tools](Tool) |

#![warn(missing_docs)]

#[doc(hidden)]
pub mod __private;
#[cfg(feature = "admin")]
pub mod admin;
mod client;
mod codec;
mod crypto;
mod engine;
mod error;
#[cfg(feature = "admin")]
pub mod http;
#[cfg(feature = "local")]
pub mod local;
mod model;
#[allow(missing_docs, reason = "most of it is only public to the macros")]
mod registry;
mod replay;
mod store;
#[cfg(feature = "testing")]
pub mod testing;
mod workflow;

pub use durable_pg_macros::{StoredError, step, workflow, workflows};
pub use tokio_postgres::Transaction;
pub use {deadpool_postgres, tokio_postgres};

pub use crate::client::{
    Adjust, Bulk, FailedAttempt, History, Operation, OperationStatus, Page, Plan, PlannedOperation, Prune, Rerun,
    Retry, RetryAll, RetryReport, Schedule,
};
#[cfg(feature = "encryption")]
pub use crate::codec::Keys;
pub use crate::codec::{CodecError, Payload, Storable};
pub use crate::engine::{Builder, Durable, Observer, Recovery, RunEvent, StepEvent};
pub use crate::error::{EngineError, Error, ErrorKind, Result};
pub use crate::model::{
    AbandonedStep, Action, ActionKind, Adjustment, BulkAction, BulkPlan, BulkProgress, ExecutorInfo,
    FailedCompensation, Failure, FailureGroup, Filter, Incident, Isolation, Limit, LimitInfo, Missed, Overlap, Period,
    PruneReport, Publication, Queue, QueueInfo, Retention, RunError, RunSummary, RunningStep, ScheduleInfo, Status,
    StatusCount, StoredMessage, Stranded, StreamEvent, Target, Trigger, Waiting, Warning, WarningKind, WorkflowInfo,
};
pub use crate::registry::{Configured, IntoInstance, Tool, ToolError, register, tools};
pub use crate::replay::{OperationKind, Origin, Reason, StepRef};
pub use crate::store::driver::{Driver, InTransaction};
pub use crate::workflow::{
    Ask, Call, Callback, Condition, Context, Handle, Request, Responder, Tell, Topic, Undone, append, ask, branch,
    call_tool, callback, compensate, context, continue_as_new, label, now, patched, publish, random, recv, send, sleep,
    sleep_until, state, tell, uuid, wait_for_event, wait_until, with_state,
};
