//! The serializable error that `?` reaches from any other.

use std::error::Error as StdError;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::trace::Trace;

/// A `Result` whose error is [`Error`] unless you name another.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A serializable error: a message, its chain of causes and a backtrace.
///
/// `?` converts any standard error, `anyhow::Error` or string into it. Only text survives the conversion, so use an
/// enum of your own, with serde or [`StoredError`](crate::StoredError), where a workflow must tell errors apart. `{}`
/// prints the message, `{:#}` adds the causes.
///
/// Like `anyhow::Error`, it cannot itself implement [`std::error::Error`]; [`into_std`](Self::into_std) gives one
/// that does. Backtraces are captured unless `RUST_LIB_BACKTRACE` (or else `RUST_BACKTRACE`) is `0`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Error(Box<Parts>);

#[derive(Clone, Serialize, Deserialize)]
struct Parts {
    message: String,
    #[serde(default)]
    causes: Vec<String>,
    #[serde(default)]
    backtrace: Option<Trace>,
    /// The Postgres error code behind it, which tells a transactional step whether to go again.
    #[serde(skip)]
    sqlstate: Option<String>,
    /// The token of the call that gave it to the workflow, which tells a retry what failed the run.
    #[serde(skip)]
    origin: Option<i64>,
}

impl Error {
    /// An error with this message and no cause.
    pub fn msg(message: impl fmt::Display) -> Self {
        let mut error = Self::untraced(message.to_string());
        error.0.backtrace = Trace::capture();
        error
    }

    /// Puts `message` in front; the present message becomes the first cause.
    #[must_use]
    pub fn context(mut self, message: impl fmt::Display) -> Self {
        let inner = std::mem::replace(&mut self.0.message, message.to_string());
        self.0.causes.insert(0, inner);
        self
    }

    /// The outermost message.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The messages of the causes, outermost first.
    pub fn causes(&self) -> &[String] {
        &self.0.causes
    }

    /// Where the error was made: up to 32 frames, without those of this library, Tokio and the standard library.
    pub fn backtrace(&self) -> Option<&str> {
        self.0.backtrace.as_ref().map(Trace::text)
    }

    /// The same message and causes as a standard error.
    pub fn into_std(self) -> Box<dyn StdError + Send + Sync> {
        Box::new(self.into_link())
    }

    fn into_link(self) -> Link {
        let Parts { message, causes, origin, .. } = *self.0;
        let link = |source, message| Some(Box::new(Link { message, source, origin }));
        Link { message, source: causes.into_iter().rev().fold(None, link), origin }
    }

    /// For the engine's own reports, where a backtrace would show only the engine.
    pub(crate) fn untraced(message: impl Into<String>) -> Self {
        Self(Box::new(Parts {
            message: message.into(),
            causes: Vec::new(),
            backtrace: None,
            sqlstate: None,
            origin: None,
        }))
    }

    pub(crate) fn from_std(error: &(dyn StdError + 'static)) -> Self {
        let mut made = Self::untraced_from(error);
        made.0.backtrace = Trace::capture();
        made
    }

    pub(crate) fn untraced_from(error: &(dyn StdError + 'static)) -> Self {
        let chain = || std::iter::successors(Some(error), |&error| error.source());
        let mut made = Self::untraced(error.to_string());
        made.0.causes = chain().skip(1).map(ToString::to_string).collect();
        made.0.sqlstate = super::sqlstate::of(error);
        made.0.origin = chain().find_map(|error| error.downcast_ref::<Link>()?.origin);
        made
    }

    /// The same error as one that wraps it words it, with a backtrace if it had none.
    pub(crate) fn reworded(mut self, message: String) -> Self {
        self.0.backtrace = self.0.backtrace.or_else(Trace::capture);
        if !message.contains(self.message()) {
            return self.context(message);
        }
        self.0.message = message;
        self
    }

    /// Adds an innermost cause.
    pub(crate) fn because(mut self, cause: String) -> Self {
        self.0.causes.push(cause);
        self
    }

    /// Cuts it down to what is surely small enough to store.
    pub(crate) fn shortened(mut self) -> Self {
        self.0.causes.truncate(8);
        for text in self.0.causes.iter_mut().chain([&mut self.0.message]).filter(|text| text.len() > 1000) {
            text.replace_range(text.floor_char_boundary(1000).., "…");
        }
        self
    }

    pub(crate) fn or_sqlstate(mut self, sqlstate: impl FnOnce() -> Option<String>) -> Self {
        self.0.sqlstate = self.0.sqlstate.or_else(sqlstate);
        self
    }

    pub(crate) fn with_backtrace_of(mut self, other: &Self) -> Self {
        self.0.backtrace = other.0.backtrace.clone().or(self.0.backtrace);
        self
    }

    pub(crate) fn sqlstate(&self) -> Option<&str> {
        self.0.sqlstate.as_deref()
    }

    pub(crate) fn forget_backtrace(&mut self) {
        self.0.backtrace = None;
    }

    pub(crate) fn origin(&self) -> Option<i64> {
        self.0.origin
    }

    pub(crate) fn set_origin(&mut self, token: i64) {
        self.0.origin = Some(token);
    }
}

impl<E: Into<Box<dyn StdError + Send + Sync>>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::from_std(&*error.into())
    }
}

impl From<Error> for anyhow::Error {
    fn from(error: Error) -> Self {
        Self::new(error.into_link())
    }
}

impl From<Error> for Box<dyn StdError> {
    fn from(error: Error) -> Self {
        error.into_std()
    }
}

impl From<Error> for String {
    fn from(error: Error) -> Self {
        format!("{error:#}")
    }
}

/// Errors are equal when their messages and causes are.
impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        self.0.message == other.0.message && self.0.causes == other.0.causes
    }
}

impl Eq for Error {}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        if f.alternate() {
            self.0.causes.iter().try_for_each(|cause| write!(f, ": {cause}"))?;
        }
        Ok(())
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:#}")?;
        match self.backtrace() {
            Some(backtrace) if f.alternate() => write!(f, "\n{backtrace}"),
            _ => Ok(()),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
struct Link {
    message: String,
    source: Option<Box<Link>>,
    origin: Option<i64>,
}
