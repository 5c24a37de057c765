//! Histories, retries, re-runs and tools.

mod history;
mod model;
mod rerun;
mod retry;
mod tools;
