//! Values whose methods are workflows.

use std::any::{Any, TypeId, type_name};
use std::sync::Arc;

use super::{Instance, REGISTRY, Resolved, WorkflowDef, workflows};
use crate::error::{EngineError, Error};
use crate::model::limits::check_name;

/// A type whose `&self` methods can be workflows.
///
/// A run stores the instance's name, not its fields. Recovery finds the instance again by that name, so
/// [`register`] it at every start-up.
pub trait Configured: Send + Sync + 'static {
    /// Tells this instance from others of its type, and stays the same across restarts.
    fn config_name(&self) -> &str;
}

/// What [`register`] takes: a [`Configured`] value, or an `Arc` of one.
pub trait IntoInstance {
    /// The configured type.
    type Class: Configured;

    #[doc(hidden)]
    fn into_instance(self) -> Arc<Self::Class>;
}

impl<T: Configured> IntoInstance for T {
    type Class = T;

    fn into_instance(self) -> Arc<T> {
        Arc::new(self)
    }
}

impl<T: Configured> IntoInstance for Arc<T> {
    type Class = T;

    fn into_instance(self) -> Self {
        self
    }
}

/// Makes an instance's workflows callable and recoverable, for every engine in the process.
///
/// Register before launching: until then, the instance's interrupted runs wait. Registering the same `Arc` again does
/// nothing; a different instance under the same class and name is an error.
pub fn register<I: IntoInstance>(instance: I) -> Result<Arc<I::Class>, EngineError> {
    let instance = instance.into_instance();
    let name = instance.config_name();
    check_name("instance name", name)?;
    let is_method = |def: &&WorkflowDef| def.instance_type.is_some_and(|of| of() == TypeId::of::<I::Class>());
    let methods: Vec<&'static WorkflowDef> = workflows().filter(is_method).collect();
    methods.iter().try_for_each(|def| check_name("workflow name", &def.full_name(Some(name))))?;
    let class = methods.iter().filter_map(|def| def.class).min().unwrap_or(type_name::<I::Class>());
    let key = format!("{class}/{name}");

    let mut registry = REGISTRY.write();
    match registry.instances.get(&key) {
        Some(known) if std::ptr::addr_eq(Arc::as_ptr(known), Arc::as_ptr(&instance)) => return Ok(instance.clone()),
        Some(_) => {
            return Err(EngineError::conflict(format!(
                "a different instance is already registered as {key:?}; give each its own config_name"
            )));
        }
        None => {}
    }
    for def in methods {
        registry.runnable.insert(def.full_name(Some(name)), Resolved { def, instance: Some(instance.clone()) });
    }
    registry.instances.insert(key.clone(), instance.clone());
    registry.list_names();
    let late = registry.launched;
    drop(registry);
    if late {
        tracing::warn!(instance = key, "registered after launch; register it earlier, so that recovery need not wait");
    }
    Ok(instance.clone())
}

/// The `self` of a workflow call.
pub struct Receiver<'a> {
    pub(crate) name: &'a str,
    value: &'a dyn Any,
}

pub fn receiver<T: Configured>(value: &T) -> Receiver<'_> {
    Receiver { name: value.config_name(), value }
}

impl Receiver<'_> {
    /// The run executes on the registered instance, so a call on any other must not pass for one.
    pub(crate) fn check(&self, workflow: &str) -> Result<(), EngineError> {
        let registered = super::resolve(workflow).and_then(|resolved| resolved.instance);
        let problem = match registered {
            Some(known) if std::ptr::addr_eq(Arc::as_ptr(&known), self.value) => return Ok(()),
            Some(_) => "is not the registered one of that name",
            None => "is not registered",
        };
        Err(EngineError::configuration(format!(
            "{workflow:?} was called on an instance that {problem}; call it on the Arc that durable::register returns"
        )))
    }
}

pub fn instance<T: Send + Sync + 'static>(instance: Option<Instance>) -> Result<Arc<T>, Error> {
    let found = instance.and_then(|instance| instance.downcast().ok());
    found.ok_or_else(|| Error::untraced(format!("the registered instance is not a {}", type_name::<T>())))
}
