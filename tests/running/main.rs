//! Calling workflows and steps: ids, options, errors, limits and replay.

mod calls;
mod manual;
mod replay;
mod schema;
mod steps;
