//! What the builder was told, as the running engine reads it.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::Recovery;
use crate::engine::Observer;
use crate::engine::clock::Clock;
use crate::engine::hooks::Hooks;
use crate::error::EngineError;
use crate::model::limits::{Limits, PAYLOAD_CEILING, check_name};
use crate::model::{Failure, Retention};
use crate::registry::Invocation;
use crate::store::starts::Identity;

pub(crate) struct Settings {
    pub identity: Identity,
    pub client_only: bool,
    pub limits: Limits,
    pub recovery: Recovery,
    pub retention: Option<Retention>,
    pub concurrency: u32,
    pub memory_budget: usize,
    pub tenant_concurrency: Option<u32>,
    pub tenant_overrides: HashMap<String, u32>,
    pub workflow_timeout: Option<Duration>,
    pub step_timeout: Option<Duration>,
    pub expiry: Option<Duration>,
    pub suspend_after: Duration,
    pub poll_interval: Duration,
    pub shutdown_grace: Duration,
    pub record_inputs: bool,
    pub strict_arguments: bool,
    pub on_error: Option<Box<dyn Fn(Failure) -> Invocation + Send + Sync>>,
    pub observers: Vec<Box<dyn Observer>>,
    pub state: HashMap<TypeId, Arc<dyn Any + Send + Sync>>,
    pub clock: Clock,
    /// Present in a test engine.
    pub(in crate::engine) hooks: Option<Arc<dyn Hooks>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            identity: Identity { executor_id: "local".into(), app_version: String::new() },
            client_only: false,
            limits: Limits::default(),
            recovery: Recovery::default(),
            retention: None,
            concurrency: 10_000,
            memory_budget: 128 << 20,
            tenant_concurrency: None,
            tenant_overrides: HashMap::new(),
            workflow_timeout: None,
            step_timeout: None,
            expiry: None,
            suspend_after: Duration::from_millis(200),
            poll_interval: Duration::from_millis(250),
            shutdown_grace: Duration::from_secs(20),
            record_inputs: false,
            strict_arguments: false,
            on_error: None,
            observers: Vec::new(),
            state: HashMap::new(),
            clock: Clock::default(),
            hooks: None,
        }
    }
}

impl Settings {
    /// The empty tenant is no tenant, and has no limit.
    pub fn tenant_limit(&self, tenant: &str) -> Option<u32> {
        if tenant.is_empty() { None } else { self.tenant_overrides.get(tenant).copied().or(self.tenant_concurrency) }
    }

    pub fn check(&self) -> Result<(), EngineError> {
        check_name("executor id", &self.identity.executor_id)?;
        if !self.identity.app_version.is_empty() {
            check_name("app version", &self.identity.app_version)?;
        }
        self.tenant_overrides.keys().try_for_each(|tenant| check_name("tenant", tenant))?;
        self.recovery.check()?;
        self.retention.iter().try_for_each(Retention::check).map_err(EngineError::configuration)?;
        let zero = Some(Duration::ZERO);
        let zeros = [
            ("concurrency", self.concurrency == 0),
            ("memory_budget", self.memory_budget == 0),
            ("tenant_concurrency", self.tenant_concurrency == Some(0)),
            ("tenant_limit", self.tenant_overrides.values().any(|&limit| limit == 0)),
            ("max_payload_size", self.limits.payload_bytes == 0),
            ("max_operations", self.limits.operations == 0),
            ("workflow_timeout", self.workflow_timeout == zero),
            ("step_timeout", self.step_timeout == zero),
            ("expiry", self.expiry == zero),
            ("poll_interval", self.poll_interval.is_zero()),
        ];
        if let Some((setting, _)) = zeros.iter().find(|(_, is_zero)| *is_zero) {
            return Err(EngineError::configuration(format!(
                "{setting} is zero; give more, or leave it at its default"
            )));
        }
        if self.limits.payload_bytes > PAYLOAD_CEILING {
            return Err(EngineError::configuration("max_payload_size cannot be over 256 MiB"));
        }
        Ok(())
    }
}
