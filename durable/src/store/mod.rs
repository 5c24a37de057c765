//! All SQL, one file per subject.
//!
//! A prepared plan outlives the statistics that it was made with, so hot statements leave the planner no choice. An
//! update joins `runs` with `key between k and k`: with `=`, a table that looks empty is read whole for each batch.

pub(crate) mod claims;
pub(crate) mod connect;
pub(crate) mod control;
mod db;
pub(crate) mod endings;
pub(crate) mod entries;
mod error;
pub(crate) mod hints;
pub(crate) mod inbox;
pub(crate) mod leases;
pub(crate) mod listing;
pub(crate) mod migrate;
pub(crate) mod overview;
pub(crate) mod published;
mod query;
pub(crate) mod retention;
#[cfg(feature = "testing")]
pub(crate) mod rig;
pub(crate) mod runs;
pub(crate) mod schedules;
mod schema;
pub(crate) mod search;
pub(crate) mod starts;
pub(crate) mod telemetry;
pub(crate) mod transaction;
pub(crate) mod warnings;
pub(crate) mod writer;

pub(crate) use db::{Db, Line, Open, Source};
pub(crate) use error::{Backoff, StoreError, StoreResult, is_a_spell, persist};
pub(crate) use query::Query;
pub(crate) use schema::Schema;
