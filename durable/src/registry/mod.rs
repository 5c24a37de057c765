//! Workflows and tools by name, and configured instances by class and name.

mod defs;
mod instances;
pub mod probes;
mod returns;
pub mod schemas;
pub mod stored_error;
mod tools;

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock};

use parking_lot::RwLock;

pub use self::defs::*;
pub use self::instances::{Configured, IntoInstance, Receiver, instance, receiver, register};
pub(crate) use self::returns::{Decoders, Fits, decode_typed};
pub use self::returns::{Encoded, Probe, Reader, Returns, Unstorable, WorkflowResult};
pub use self::tools::{Tool, ToolError, tools};
pub(crate) use self::tools::{prepare_tool, tool_workflow};
use crate::error::EngineError;
use crate::replay::StepRef;

/// The advice that goes with a name that is not registered.
pub(crate) const NOT_REGISTERED: &str = "an instance needs durable::register, and a crate that the binary never names \
    registers nothing (add `use that_crate as _;`)";

/// A workflow that this process can execute.
#[derive(Clone)]
pub(crate) struct Resolved {
    pub def: &'static WorkflowDef,
    pub instance: Option<Instance>,
}

#[derive(Default)]
struct Registry {
    /// By full name.
    runnable: HashMap<String, Resolved>,
    /// The same names, sorted. A new list is a new allocation, so a pointer comparison notices it.
    names: Arc<Vec<String>>,
    /// By `Class/instance`.
    instances: HashMap<String, Instance>,
    clashes: Vec<String>,
    launched: bool,
}

static REGISTRY: LazyLock<RwLock<Registry>> = LazyLock::new(|| {
    let mut registry = Registry::default();
    let mut places = HashMap::<String, &str>::new();
    let workflows = workflows().map(|def| (def.full_name(None), def.location, Resolved { def, instance: None }));
    for (name, location, resolved) in workflows.chain(tools::as_workflows()) {
        match places.entry(name.clone()) {
            Entry::Occupied(other) => {
                let (first, second) = (location.min(other.get()), location.max(other.get()));
                registry.clashes.push(format!("two workflows or tools are named {name:?}, at {first} and at {second}"));
            }
            Entry::Vacant(place) => drop(place.insert(location)),
        }
        if resolved.def.instance_type.is_none() {
            registry.runnable.insert(name, resolved);
        }
    }
    registry.list_names();
    RwLock::new(registry)
});

impl Registry {
    fn list_names(&mut self) {
        let mut names: Vec<String> = self.runnable.keys().cloned().collect();
        names.sort();
        self.names = Arc::new(names);
    }
}

/// Every `#[workflow]` in the binary, in no order.
pub(crate) fn workflows() -> impl Iterator<Item = &'static WorkflowDef> {
    inventory::iter::<Registered>().map(|registered| registered.0)
}

/// Refuses a `step` whose name no `#[step]` in the binary has.
pub(crate) fn check_step(step: &StepRef) -> Result<(), EngineError> {
    let names: BTreeSet<&str> = inventory::iter::<StepName>().map(|step| step.0).collect();
    if names.contains(&*step.name) { Ok(()) } else { Err(EngineError::no_such_step(step, names)) }
}

/// The name of each `#[step]` in the binary that has a limit, and the limit's.
pub(crate) fn limited_steps() -> impl Iterator<Item = (&'static str, &'static str)> {
    inventory::iter::<StepName>().filter_map(|step| Some((step.0, step.1?)))
}

pub(crate) fn resolve(full_name: &str) -> Option<Resolved> {
    REGISTRY.read().runnable.get(full_name).cloned()
}

/// The full names that [`resolve`] knows.
pub(crate) fn runnable() -> Arc<Vec<String>> {
    REGISTRY.read().names.clone()
}

/// Refuses a binary in which a stored name could mean two things.
pub(crate) fn check_for_launch() -> Result<(), EngineError> {
    let mut registry = REGISTRY.write();
    registry.launched = true;
    if registry.clashes.is_empty() {
        return Ok(());
    }
    registry.clashes.sort();
    Err(EngineError::configuration(format!(
        "{}; give one another name with `name = \"…\"`",
        registry.clashes.join("; ")
    )))
}
