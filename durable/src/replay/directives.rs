//! What an operator asked of one run: reuse, pins and a destination.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::graph::Graph;
use crate::codec::Payload;

/// Picks steps of a run.
///
/// From a string: `"price"` is every call of that step, `"eu/price"` those in branch `eu`, `"/price"` those outside
/// any branch, and `"eu/price#2"` the second in that branch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StepRef {
    pub(crate) name: String,
    branch: Option<String>,
    occurrence: Option<u32>,
}

impl StepRef {
    /// Every call of the step with exactly this name.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), branch: None, occurrence: None }
    }

    /// Only calls made directly in the branch with this path, as the history shows it; `""` is the workflow's body.
    #[must_use]
    pub fn in_branch(self, path: impl Into<String>) -> Self {
        Self { branch: Some(path.into()), ..self }
    }

    /// Only the `nth` call of that name in a branch, counting from 1.
    #[must_use]
    pub fn occurrence(self, nth: u32) -> Self {
        Self { occurrence: Some(nth), ..self }
    }

    /// Whether it picks at most one call in each branch.
    pub(crate) fn is_numbered(&self) -> bool {
        self.occurrence.is_some()
    }

    pub(crate) fn matches(&self, branch: &str, name: &str, occurrence: u32) -> bool {
        self.name == name
            && self.branch.as_deref().is_none_or(|wanted| wanted == branch)
            && self.occurrence.is_none_or(|wanted| wanted == occurrence)
    }
}

impl From<&str> for StepRef {
    fn from(text: &str) -> Self {
        let (branch, step) = text.rsplit_once('/').map_or((None, text), |(branch, step)| (Some(branch), step));
        let numbered = step.rsplit_once('#').and_then(|(name, nth)| Some((name, Some(nth.parse().ok()?))));
        let (name, occurrence) = numbered.unwrap_or((step, None));
        Self { name: name.to_owned(), branch: branch.map(str::to_owned), occurrence }
    }
}

impl From<String> for StepRef {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl fmt::Display for StepRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(branch) = &self.branch {
            write!(f, "{branch}/")?;
        }
        f.write_str(&self.name)?;
        self.occurrence.map_or(Ok(()), |nth| write!(f, "#{nth}"))
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Directives {
    /// Present until a re-run has copied the old results that it reuses.
    pub reuse: Option<ReuseRules>,
    pub pins: Vec<Pin>,
    /// Present until the run is resumed.
    pub destination: Option<Destination>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ReuseRules {
    /// The tokens of the operations whose errors ended the old run.
    pub failed: Vec<i64>,
    pub dirty: Vec<StepRef>,
    pub new_input: bool,
    /// The old run's compensations have undone some of its steps, and nothing says which.
    pub compensated: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Pin {
    pub step: StepRef,
    pub value: Payload,
    /// The generation of the run to which a retry gave it. It ends with that, and a value of the wrong type must not
    /// end the run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repairs: Option<i32>,
    /// By branch, the token of the call that had its number. A retry numbers the calls anew.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub calls: BTreeMap<String, i64>,
}

impl Pin {
    pub fn new(step: StepRef, value: Payload) -> Self {
        Self { step, value, repairs: None, calls: BTreeMap::new() }
    }

    fn is_for(&self, (branch, name, occurrence): (&str, &str, u32), token: Option<i64>) -> bool {
        self.calls.values().any(|&call| Some(call) == token)
            || !self.calls.contains_key(branch) && self.step.matches(branch, name, occurrence)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Destination {
    pub step: StepRef,
    pub inclusive: bool,
    /// The paths of the branches that the destination does not depend on.
    pub held: Vec<String>,
}

impl Directives {
    /// The pin of the call with this branch, name and occurrence, and with `token` if that is known. The last one given
    /// wins.
    pub fn pin(&self, call: (&str, &str, u32), token: Option<i64>) -> Option<&Pin> {
        self.pins.iter().rev().find(|pin| pin.is_for(call, token))
    }

    /// Ties each numbered pin to the calls in `graph` that have its number.
    pub fn tie_pins(&mut self, graph: &Graph) {
        for pin in self.pins.iter_mut().filter(|pin| pin.step.is_numbered()) {
            for call in graph.nodes.iter().filter(|node| node.is(&pin.step)).map(|node| node.record.first()) {
                pin.calls.entry(call.branch.to_string()).or_insert(call.token);
            }
        }
    }

    /// Drops what a retry has pinned before a `continue_as_new`.
    pub fn enter(&mut self, generation: i32) {
        self.pins.retain(|pin| pin.repairs.is_none_or(|given_to| given_to == generation));
    }

    pub fn destination_at(&self, branch: &str, name: &str, occurrence: u32) -> Option<&Destination> {
        self.destination.as_ref().filter(|destination| destination.step.matches(branch, name, occurrence))
    }

    pub fn holds(&self, branch: &str) -> bool {
        let inside = |held: &String| super::branches::is_within(branch, held);
        self.destination.as_ref().is_some_and(|destination| destination.held.iter().any(inside))
    }

    pub fn is_empty(&self) -> bool {
        self.reuse.is_none() && self.pins.is_empty() && self.destination.is_none()
    }
}
