//! A re-run as the API and the dashboard ask for it.

use serde::Deserialize;
use serde_json::Value;

use super::problem::{Answer, Problem};
use crate::{Durable, Rerun, StepRef};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct RerunRequest {
    pub id: Option<String>,
    pub input: Option<Value>,
    pub dirty: Vec<String>,
    pub pins: Vec<Pin>,
    pub stop_after: Option<String>,
    pub stop_before: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Pin {
    pub step: String,
    pub value: Value,
}

impl RerunRequest {
    pub fn of(self, engine: &Durable, source: &str) -> Answer<Rerun> {
        let mut rerun = self.dirty.into_iter().fold(engine.rerun(source), Rerun::dirty);
        rerun = self.pins.into_iter().fold(rerun, |rerun, pin| rerun.pin(StepRef::from(pin.step), &pin.value));
        rerun = self.id.into_iter().fold(rerun, Rerun::id);
        rerun = self.input.iter().fold(rerun, Rerun::input_json);
        match (self.stop_after, self.stop_before) {
            (Some(_), Some(_)) => {
                Err(Problem::invalid("a re-run has one destination: stop after a step, or before one"))
            }
            (Some(step), None) => Ok(rerun.stop_after(step)),
            (None, Some(step)) => Ok(rerun.stop_before(step)),
            (None, None) => Ok(rerun),
        }
    }
}
