//! A retry as the API asks for it.

use serde::Deserialize;

use super::rerun::Pin;
use crate::{Durable, Retry};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct RetryRequest {
    app_version: Option<String>,
    pins: Vec<Pin>,
    again: Vec<String>,
    same_as: Vec<SameAs>,
    as_new: Vec<String>,
    by_arguments: Vec<String>,
    unless_superseded: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SameAs {
    step: String,
    candidate: u32,
}

impl RetryRequest {
    pub fn of(self, engine: &Durable, id: &str) -> Retry {
        let mut retry = self.app_version.into_iter().fold(engine.retry(id), Retry::app_version);
        retry = self.again.into_iter().fold(retry, Retry::again);
        retry = self.pins.into_iter().fold(retry, |retry, pin| retry.pin(pin.step, &pin.value));
        retry = self.same_as.into_iter().fold(retry, |retry, same| retry.same_as(same.step, same.candidate));
        retry = self.as_new.into_iter().fold(retry, Retry::as_new);
        retry = self.by_arguments.into_iter().fold(retry, Retry::by_arguments);
        if self.unless_superseded { retry.unless_superseded() } else { retry }
    }
}
