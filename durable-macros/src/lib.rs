//! The attribute macros of `durable-pg`.
