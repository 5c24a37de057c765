//! Sleeping, messages, events, children, stopping and failing, each with a crash in the middle.

mod children;
mod failing;
mod messages;
mod stopping;
mod time;
