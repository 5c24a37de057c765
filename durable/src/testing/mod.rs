//! A kit for testing your own workflows, on a real Postgres.
//!
//! ```standalone_crate
//! use std::time::Duration;
//!
//! use durable::testing::TestEngine;
//!
//! #[durable::step]
//! async fn charge(cents: u64) -> durable::Result<String> {
//!     Err(durable::Error::msg(format!("no bank to take {cents} from")))
//! }
//!
//! #[durable::workflow]
//! async fn trial(cents: u64) -> durable::Result<String> {
//!     durable::sleep(Duration::from_secs(30 * 86_400)).await;
//!     charge(cents).await
//! }
//!
//! # #[tokio::main] async fn main() -> durable::Result<()> {
//! let engine = TestEngine::new().await;
//! engine.pin("charge", "receipt-1");
//! assert_eq!(trial(900).await?, "receipt-1");
//! engine.check_crashes(|| trial(900)).await?;
//! # Ok(()) }
//! ```
//!
//! | To | Use |
//! |---|---|
//! | get an isolated engine | [`TestEngine::new`], [`TestEngine::with`] |
//! | skip time | await a result, or [`TestEngine::advance`] |
//! | mock a step | [`TestEngine::pin`], [`Call::pin`](crate::Call::pin) |
//! | find nondeterminism | [`TestEngine::check_crashes`] |
//! | check old runs against new code | [`Replayer`] |

mod crashes;
mod engine;
mod journal;
mod replayer;
mod time;

pub use crashes::{CrashError, CrashReport};
pub use engine::TestEngine;
pub use replayer::{Mismatch, ReplayReport, Replayer};
