//! Why there is no connection.

use std::error::Error;
use std::fmt::Display;

/// A connection string that cannot be used, or a server that cannot be reached. Never holds the password.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct ConnectError {
    message: String,
}

impl ConnectError {
    pub(super) fn invalid(problem: impl Display) -> Self {
        Self { message: format!("invalid Postgres connection string: {problem}") }
    }

    pub(super) fn failed(problem: impl Display) -> Self {
        Self { message: format!("cannot connect to Postgres {problem}") }
    }
}

/// The cause in one line. The driver's own `Display` gives only the kind of error, such as "db error".
pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) if refusal.code().code() == "53300" => format!("{} (SQLSTATE 53300)", refusal.message()),
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
