//! The private Postgres for development.

mod download;
mod server;
