//! All SQL.

pub(crate) mod connect;
