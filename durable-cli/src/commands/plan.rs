//! What `retry` and `rerun` share: pins, and the plan.

use durable::{Plan, PlannedOperation, Reason};
use serde_json::Value;

use super::describe;
use crate::error::Result;
use crate::input;
use crate::text::{DIM, GOOD, Line, NOTABLE, plain, styled, table};

pub const STEP_HELP: &str =
    "A STEP is price (every call), eu/price (those in a branch) or eu/price#2 (the second there).";

pub fn parse_pin(text: &str) -> std::result::Result<(String, String), &'static str> {
    let (step, value) = text.split_once('=').ok_or("give STEP=JSON, such as tax=19 or quote=@quote.json")?;
    Ok((step.to_owned(), value.to_owned()))
}

pub fn read_pins(pins: &[(String, String)]) -> Result<Vec<(String, Value)>> {
    pins.iter().map(|(step, value)| Ok((step.clone(), input::json(&format!("the pin of {step:?}"), value)?))).collect()
}

pub fn lines(plan: &Plan) -> Vec<Line> {
    let pin = |step| vec![styled(NOTABLE, "pin"), plain(step), plain("also where the run has yet to reach it")];
    let child = |id| vec![styled(GOOD, "retry"), plain(id), plain("a child that ended with the run")];
    let operations = plan.operations.iter().map(row);
    table(operations.chain(plan.pins.iter().map(pin)).chain(plan.children.iter().map(child)).collect())
}

fn row(operation @ PlannedOperation { branch, name, occurrence, reason, held, .. }: &PlannedOperation) -> Vec<Line> {
    let verb = match reason {
        None => styled(DIM, "reuse"),
        Some(_) if *held => styled(DIM, "hold"),
        Some(Reason::Pinned) => styled(NOTABLE, "pin"),
        Some(_) => styled(GOOD, "run"),
    };
    vec![verb, plain(describe::step(branch, name, *occurrence)), operation.remark().map(plain).unwrap_or_default()]
}
