//! All SQL, one file per subject.
//!
//! A prepared plan outlives the statistics that it was made with, so hot statements leave the planner no choice. An
//! update joins `runs` with `key between k and k`: with `=`, a table that looks empty is read whole for each batch.
//!
//! Columns are read by name, except by `journals` and `writer`, which every step passes through.

pub(crate) mod actions;
pub(crate) mod activities;
pub(crate) mod adjustments;
pub(crate) mod bulk;
pub(crate) mod callbacks;
mod checkout;
pub(crate) mod claims;
pub(crate) mod codes;
pub(crate) mod connect;
pub(crate) mod control;
mod db;
mod dedicated;
#[allow(missing_docs, reason = "some of it is only public to the macros")]
pub(crate) mod driver;
pub(crate) mod endings;
pub(crate) mod entries;
mod error;
pub(crate) mod failures;
pub(crate) mod hints;
pub(crate) mod inbox;
pub(crate) mod journals;
pub(crate) mod labels;
pub(crate) mod leases;
pub(crate) mod listing;
pub(crate) mod migrate;
pub(crate) mod orphans;
pub(crate) mod overview;
#[cfg(feature = "admin")]
pub(crate) mod paging;
mod pool;
pub(crate) mod published;
mod query;
pub(crate) mod quota;
pub(crate) mod requests;
pub(crate) mod retention;
mod riders;
pub(crate) mod runs;
pub(crate) mod schedules;
mod schema;
mod seal;
pub(crate) mod search;
pub(crate) mod shares;
pub(crate) mod starts;
pub(crate) mod telemetry;
pub(crate) mod transaction;
mod tries;
pub(crate) mod turns;
pub(crate) mod warnings;
pub(crate) mod writer;

pub(crate) use db::{Db, Open};
pub(crate) use dedicated::DedicatedConnection;
pub(crate) use error::{Backoff, StoreError, StoreResult, is_a_spell, persist};
pub(crate) use pool::Source;
pub(crate) use query::Query;
pub(crate) use schema::Schema;
pub(crate) use seal::Seal;
