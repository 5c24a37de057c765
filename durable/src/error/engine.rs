//! Why the engine refused or could not do what it was asked.

use serde::{Deserialize, Serialize};

/// An error from the engine itself, as opposed to one from a workflow.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}{}", if *uncertain { "; the request may or may not have taken effect" } else { "" })]
pub struct EngineError {
    kind: ErrorKind,
    message: String,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    uncertain: bool,
}

/// The sort of an [`EngineError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument is malformed or over a limit.
    InvalidInput,
    /// There is no run, workflow, step or schedule by that name.
    NotFound,
    /// The request does not fit the present state, such as an id that another workflow has.
    Conflict,
    /// The engine, the registry or the schema is set up wrongly.
    Configuration,
    /// The database could not be reached, or refused a statement.
    Database,
    /// A stored value does not decode as the type asked for.
    Decode,
    /// The engine has shut down. Runs that it started go on elsewhere.
    ShutDown,
    /// The run that was asked has ended, continued as new or dropped the request, without replying.
    NoReply,
    /// No reply came within the timeout.
    TimedOut,
}

impl EngineError {
    /// The sort of error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether the request may have taken effect all the same, because its answer was lost. If not, it has had none.
    pub fn may_have_taken_effect(&self) -> bool {
        self.uncertain
    }

    pub(crate) fn new(kind: ErrorKind, message: impl ToString) -> Self {
        Self { kind, message: message.to_string(), uncertain: false }
    }

    pub(crate) fn uncertain_if(self, uncertain: bool) -> Self {
        Self { uncertain, ..self }
    }

    pub(crate) fn invalid(message: impl ToString) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub(crate) fn conflict(message: impl ToString) -> Self {
        Self::new(ErrorKind::Conflict, message)
    }

    pub(crate) fn configuration(message: impl ToString) -> Self {
        Self::new(ErrorKind::Configuration, message)
    }

    pub(crate) fn no_such_run(id: &str) -> Self {
        Self::new(ErrorKind::NotFound, format!("there is no workflow with id {id:?}"))
    }

    pub(crate) fn no_such_step<N: AsRef<str>>(
        step: impl std::fmt::Display,
        known: impl IntoIterator<Item = N>,
    ) -> Self {
        let known: Vec<String> = known.into_iter().take(200).map(|name| name.as_ref().to_owned()).collect();
        Self::new(ErrorKind::NotFound, format!("no step matches \"{step}\"; the steps are: {}", known.join(", ")))
    }

    pub(crate) fn shut_down() -> Self {
        Self::new(ErrorKind::ShutDown, "the engine has shut down; started workflows go on under another executor")
    }
}
