//! What a run's labels may be. The SQL function `check_labels` has the same rules.

use super::limits::check_name;
use crate::error::EngineError;

/// The most labels on one run.
pub(crate) const MOST: usize = 20;

pub(crate) fn check(name: &str, value: &str) -> Result<(), EngineError> {
    check_name("name of a label", name)?;
    check_name(&format!("value of the label {name:?}"), value)?;
    if name.contains('=') {
        return Err(EngineError::invalid(format!("the name of the label {name:?} cannot contain \"=\"")));
    }
    Ok(())
}

pub(crate) fn check_count(labels: usize) -> Result<(), EngineError> {
    if labels > MOST { Err(EngineError::invalid(format!("a run can have at most {MOST} labels"))) } else { Ok(()) }
}

/// Reads `name=value`.
pub fn parse(text: &str) -> Result<(String, String), EngineError> {
    let misshapen = || EngineError::invalid(format!("{text:?} is not a label; write NAME=VALUE"));
    let (name, value) = text.split_once('=').ok_or_else(misshapen)?;
    check(name, value).map(|()| (name.to_owned(), value.to_owned()))
}
