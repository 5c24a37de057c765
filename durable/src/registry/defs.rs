//! What the macros say about each function.

use std::any::{Any, TypeId};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Encoded;
use super::Unstorable;
use crate::codec::{Codec, CodecError, Payload};
use crate::error::{EngineError, Error};
use crate::model::Failure;
use crate::model::Isolation;

pub type Instance = Arc<dyn Any + Send + Sync>;
pub type WorkflowFuture = BoxFuture<'static, Result<Encoded, Unstorable>>;
pub type ToolFuture = BoxFuture<'static, Result<serde_json::Value, Error>>;

pub struct WorkflowDef {
    pub name: &'static str,
    pub class: Option<&'static str>,
    pub instance_type: Option<fn() -> TypeId>,
    pub location: &'static str,
    /// Names and types, as written.
    pub parameters: &'static [(&'static str, &'static str)],
    pub invoke: fn(Option<Instance>, &Payload) -> Result<WorkflowFuture, Error>,
    pub max_recovery_attempts: u32,
    pub timeout: Option<Duration>,
    pub expiry: Option<Duration>,
    pub resumable: bool,
    pub concurrency: Option<u32>,
    pub strict: bool,
    pub strict_arguments: bool,
    /// Its body mentions `compensate`.
    pub compensates: bool,
    /// It mentions `HashMap` or `HashSet`.
    pub has_hash_order: bool,
    pub on_error: Option<fn(Failure) -> Invocation>,
    pub cron: Option<CronDef>,
}

impl WorkflowDef {
    pub const DEFAULT: Self = Self {
        name: "",
        class: None,
        instance_type: None,
        location: "",
        parameters: &[],
        invoke: |_, _| Err(Error::untraced("the workflow has no body")),
        max_recovery_attempts: 100,
        timeout: None,
        expiry: None,
        resumable: true,
        concurrency: None,
        strict: false,
        strict_arguments: false,
        compensates: false,
        has_hash_order: false,
        on_error: None,
        cron: None,
    };

    /// `name`, `Class::name` or `Class/instance::name`.
    pub(crate) fn full_name(&self, instance: Option<&str>) -> String {
        match (self.class, instance) {
            (Some(class), Some(instance)) => format!("{class}/{instance}::{}", self.name),
            (Some(class), None) => format!("{class}::{}", self.name),
            (None, _) => self.name.to_owned(),
        }
    }
}

pub struct CronDef {
    pub expression: &'static str,
    pub timezone: &'static str,
    pub missed: &'static str,
    pub catch_up: u32,
    pub overlap: &'static str,
}

/// A workflow and its arguments, without their types.
pub struct Invocation {
    pub(crate) workflow: String,
    /// An error waits here until the call is made.
    pub(crate) input: Result<Payload, EngineError>,
}

pub struct StepDef {
    pub name: &'static str,
    pub max_attempts: u32,
    pub backoff: Backoff,
    pub timeout: Option<Duration>,
    pub stall_timeout: Option<Duration>,
    pub codec: Codec,
    pub version: u32,
    pub record_inputs: bool,
    pub isolation: Isolation,
    pub limit: Option<&'static str>,
}

impl StepDef {
    pub const DEFAULT: Self = Self {
        name: "",
        max_attempts: 1,
        backoff: Backoff {
            initial: Duration::from_millis(100),
            factor: 2.0,
            max: Some(Duration::from_secs(60)),
            jitter: 0.2,
        },
        timeout: None,
        stall_timeout: None,
        codec: Codec::Auto,
        version: 0,
        record_inputs: false,
        isolation: Isolation::ReadCommitted,
        limit: None,
    };
}

pub struct Backoff {
    pub initial: Duration,
    pub factor: f64,
    pub max: Option<Duration>,
    /// The share of each pause that may be taken off at random.
    pub jitter: f64,
}

impl Backoff {
    /// The pause after the `failures`th failed attempt.
    pub(crate) fn pause(&self, failures: u32) -> Duration {
        let grown = self.initial.as_secs_f64() * self.factor.powf(f64::from(failures.saturating_sub(1))).min(f64::MAX);
        let capped = grown.min(self.max.unwrap_or(Duration::MAX).as_secs_f64());
        Duration::try_from_secs_f64(capped * (1.0 - self.jitter * fastrand::f64())).unwrap_or(Duration::MAX)
    }
}

pub struct ToolDef {
    pub name: &'static str,
    pub description: &'static str,
    pub parameters: &'static [(&'static str, &'static str)],
    pub location: &'static str,
    pub call: fn(&Payload) -> Result<ToolFuture, CodecError>,
    pub describe: fn(&mut super::schemas::Parameters),
}

pub struct Registered(pub &'static WorkflowDef);

/// With the name of its limit.
pub struct StepName(pub &'static str, pub Option<&'static str>);

inventory::collect!(Registered);
inventory::collect!(StepName);
inventory::collect!(ToolDef);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backoff_grows_to_its_cap_and_jitter_only_shortens_it() {
        let second = Duration::from_secs(1);
        let mut backoff = Backoff { initial: second, factor: 3.0, max: Some(second * 10), jitter: 0.0 };
        assert_eq!([1, 2, 3, 4, u32::MAX].map(|failures| backoff.pause(failures).as_secs()), [1, 3, 9, 10, 10]);

        backoff.jitter = 0.5;
        let pauses: Vec<_> = (0..100).map(|_| backoff.pause(4)).collect();
        assert!(pauses.iter().all(|pause| (second * 5..=second * 10).contains(pause)));
        assert!(pauses.iter().any(|pause| *pause != pauses[0]));
    }
}
