//! Why the command failed, and the exit code that says so.

use std::process::ExitCode;

use durable::{EngineError, ErrorKind};

pub type Result<T = ()> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug)]
pub enum Exit {
    Failed = 1,
    Usage = 2,
    NotFound = 3,
    Conflict = 4,
    Unsuccessful = 5,
    Declined = 6,
}

#[derive(Debug)]
pub struct Error {
    pub exit: Exit,
    pub message: String,
}

impl Error {
    pub fn new(exit: Exit, message: impl ToString) -> Self {
        Self { exit, message: without_passwords(&message.to_string()) }
    }
}

impl From<EngineError> for Error {
    fn from(error: EngineError) -> Self {
        let exit = match error.kind() {
            ErrorKind::InvalidInput => Exit::Usage,
            ErrorKind::NotFound => Exit::NotFound,
            ErrorKind::Conflict => Exit::Conflict,
            _ => Exit::Failed,
        };
        Self::new(exit, error)
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        (exit as u8).into()
    }
}

/// Errors quote arguments, and a connection string can be typed in the wrong place.
fn without_passwords(message: &str) -> String {
    let mask = |line: &str| {
        let mut line = line.to_owned();
        // A password may hold any character, so this hides too much rather than too little.
        if let Some(start) = line.to_ascii_lowercase().find("password=") {
            line.replace_range(start + "password=".len().., "***");
        }
        let colon = line.find("://").and_then(|scheme| Some(scheme + 3 + line[scheme + 3..].find(':')?));
        if let Some((colon, at)) = colon.zip(line.rfind('@')).filter(|(colon, at)| colon < at) {
            line.replace_range(colon + 1..at, "***");
        }
        line
    };
    message.lines().map(mask).collect::<Vec<_>>().join("\n")
}
