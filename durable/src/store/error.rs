//! Database errors, and which of them to wait out.

use std::time::Duration;

use tokio_postgres::error::SqlState;

use crate::error::{EngineError, ErrorKind};

pub(crate) type StoreResult<T> = Result<T, StoreError>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("cannot connect to the database: {0}")]
    Connect(String),
    #[error("the database gave no answer in {0:?}")]
    Silent(Duration),
    #[error("{}", describe(.0))]
    Postgres(#[from] tokio_postgres::Error),
    /// From the application's driver.
    #[error("{message}{}", code.as_ref().map(|code| format!(" (SQLSTATE {code})")).unwrap_or_default())]
    Driver { code: Option<String>, message: String },
    #[error("what is stored {0}")]
    Sealed(String),
    #[error("a stored row is unreadable: {0}")]
    Unreadable(String),
}

fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(db), _) => format!("the database answered: {} (SQLSTATE {})", db.message(), db.code().code()),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

/// Whether the SQLSTATE says that the server is read-only, or its disk full.
pub(crate) fn is_a_spell(code: &str) -> bool {
    matches!(code, "25006" | "53100")
}

impl StoreError {
    pub fn code(&self) -> Option<&str> {
        match self {
            Self::Postgres(error) => error.code().map(SqlState::code),
            Self::Driver { code, .. } => code.as_deref(),
            _ => None,
        }
    }

    fn in_class(&self, classes: &[&str]) -> bool {
        self.code().is_some_and(|code| classes.iter().any(|class| code.starts_with(class)))
    }

    /// The connection is no use any more, and what was sent on it may or may not have committed.
    pub fn is_disconnect(&self) -> bool {
        match self {
            Self::Connect(_) | Self::Silent(_) => true,
            // 25006: after a failover, the old primary answers as a read-only standby.
            Self::Postgres(_) | Self::Driver { .. } => {
                self.code().is_none() || self.in_class(&["08", "57P", "25P03", "25006"])
            }
            Self::Unreadable(_) | Self::Sealed(_) => false,
        }
    }

    /// The transaction was rolled back over a deadlock or a serialization failure.
    pub fn is_conflict(&self) -> bool {
        self.in_class(&["40001", "40P01"])
    }

    /// What was sent may have committed.
    pub fn is_uncertain(&self) -> bool {
        self.is_disconnect() && !matches!(self, Self::Connect(_)) && !self.in_class(&["25"])
    }

    pub fn is_lock_timeout(&self) -> bool {
        self.code() == Some("55P03")
    }

    /// The pool hands on only the text of a refusal.
    pub fn is_about_too_many_connections(&self) -> bool {
        matches!(self, Self::Connect(why) if why.contains("(SQLSTATE 53300)"))
    }

    /// The SQL function `same_server` refused.
    pub fn is_another_server(&self) -> bool {
        self.code() == Some("DU002")
    }

    /// The server takes no writes for now.
    pub fn is_a_spell(&self) -> bool {
        self.code().is_some_and(is_a_spell)
    }

    /// The fault is in the values, so trying again cannot help.
    pub fn is_about_the_data(&self) -> bool {
        matches!(self, Self::Unreadable(_) | Self::Sealed(_)) || self.in_class(&["22", "23", "54", "P0", "25P02"])
    }

    /// The SQL function `fence` refused.
    pub fn is_fenced(&self) -> bool {
        self.code() == Some("DU001")
    }
}

impl From<deadpool_postgres::PoolError> for StoreError {
    fn from(error: deadpool_postgres::PoolError) -> Self {
        Self::Connect(match error {
            deadpool_postgres::PoolError::Backend(error) => describe(&error),
            other => other.to_string(),
        })
    }
}

impl From<serde_json::Error> for StoreError {
    fn from(error: serde_json::Error) -> Self {
        Self::Unreadable(error.to_string())
    }
}

impl From<StoreError> for EngineError {
    fn from(error: StoreError) -> Self {
        let kind = match &error {
            StoreError::Unreadable(_) => ErrorKind::Decode,
            StoreError::Sealed(_) => ErrorKind::Configuration,
            error if error.is_about_the_data() => ErrorKind::InvalidInput,
            _ => ErrorKind::Database,
        };
        let uncertain = error.is_uncertain();
        Self::new(kind, error).uncertain_if(uncertain)
    }
}

/// Pauses between tries. The longest is short, since a lease has to be back within a second of its database.
#[derive(Default)]
pub(crate) struct Backoff {
    tries: u32,
}

impl Backoff {
    pub async fn pause(&mut self) {
        let longest = Duration::from_millis((2u64 << self.tries.min(8)).min(250));
        self.tries = self.tries.saturating_add(1);
        tokio::time::sleep(longest.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }

    /// Logs an error that will be tried again, ever more rarely.
    pub fn report(&self, doing: &str, error: &StoreError) {
        if self.tries == 0 || (self.tries >= 64 && self.tries.is_power_of_two()) {
            tracing::warn!(%error, "could not {doing}; trying again");
        }
    }

    pub async fn after(&mut self, doing: &str, error: &StoreError) {
        self.report(doing, error);
        self.pause().await;
    }

    pub fn tries(&self) -> u32 {
        self.tries
    }

    pub fn reset(&mut self) {
        self.tries = 0;
    }
}

/// Repeats `attempt` through any outage. It must be safe to repeat after a commit whose outcome is unknown.
pub(crate) async fn persist<T, F: Future<Output = StoreResult<T>>>(
    doing: &str,
    mut attempt: impl FnMut() -> F,
) -> StoreResult<T> {
    let mut backoff = Backoff::default();
    loop {
        match attempt().await {
            Err(error) if error.is_about_the_data() || error.is_fenced() || error.is_another_server() => {
                return Err(error);
            }
            // Whole fleets of runs wait here in an outage; the lease and the writer report it.
            Err(error) if error.is_disconnect() => backoff.pause().await,
            Err(error) => backoff.after(doing, &error).await,
            done => return done,
        }
    }
}
