//! What the claimable runs of one lane have in common.

use crate::model::RunKey;
use crate::registry::{self, WorkflowDef};
use crate::store::turns::Tenancy;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    New,
    Resumed,
    /// It has its slot already, or will only be ended.
    Exempt,
}

pub(super) struct Lane {
    pub stage: Stage,
    pub priority: i32,
    pub workflow: String,
    pub tenancy: Tenancy,
    pub def: &'static WorkflowDef,
    /// No run of the lane has a lower key.
    pub head: RunKey,
}

impl Lane {
    /// Reads the column `lane`. `None` if this executor cannot run its runs.
    pub fn parse(text: &str, head: RunKey, app_version: &str) -> Option<Self> {
        let mut fields = text.split('\u{1f}');
        let stage = match fields.next()? {
            "n" => Stage::New,
            "r" => Stage::Resumed,
            _ => Stage::Exempt,
        };
        let priority = fields.next()?.parse().ok()?;
        let (workflow, queue, tenant) =
            (fields.next()?.to_owned(), fields.next()?.to_owned(), fields.next()?.to_owned());
        let def =
            registry::resolve(&workflow).filter(|_| fields.next().is_none_or(|version| version == app_version))?.def;
        Some(Self { stage, priority, workflow, tenancy: (queue, tenant), def, head })
    }

    pub fn queue(&self) -> &str {
        &self.tenancy.0
    }

    pub fn tenant(&self) -> &str {
        &self.tenancy.1
    }
}
