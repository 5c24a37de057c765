//! What started a run.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// What started a run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "by", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Trigger {
    /// A call from outside any workflow.
    #[default]
    Call,
    /// Another workflow called it.
    #[non_exhaustive]
    Parent {
        /// The parent's id.
        id: String,
    },
    /// A tick of a schedule.
    #[non_exhaustive]
    Schedule {
        /// The schedule's name.
        name: String,
        /// The time that the tick was due, however late the run starts.
        #[serde(with = "super::time::rfc3339")]
        at: SystemTime,
    },
    /// It is the `on_error` workflow of a run that failed.
    #[non_exhaustive]
    Error {
        /// The id of the run that failed.
        id: String,
    },
    /// It is a re-run.
    #[non_exhaustive]
    Rerun {
        /// The id of the run that it was made from.
        id: String,
    },
}
