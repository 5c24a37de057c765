//! Which runs to list.

use std::time::SystemTime;

use super::Status;
use super::limits::check_name;
use super::time::storable;
use crate::error::EngineError;

/// Picks runs. The default matches all; each condition narrows it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Filter {
    pub(crate) statuses: Vec<Status>,
    pub(crate) name: Option<String>,
    pub(crate) class: Option<String>,
    pub(crate) tenant: Option<String>,
    pub(crate) queue: Option<String>,
    pub(crate) app_version: Option<String>,
    pub(crate) parent: Option<String>,
    pub(crate) id_prefix: Option<String>,
    pub(crate) created_after: Option<SystemTime>,
    pub(crate) created_before: Option<SystemTime>,
    pub(crate) stranded: bool,
    pub(crate) without_backtraces: bool,
    pub(crate) limit: Option<u32>,
    pub(crate) cursor: Option<String>,
}

impl Filter {
    pub(crate) const DEFAULT_LIMIT: u32 = 100;
    pub(crate) const MAX_LIMIT: u32 = 1000;

    /// Matches every run.
    pub fn new() -> Self {
        Self::default()
    }

    /// Matches the runs that have work left or wait for an operator after a crash: all but `SUCCESS`, `ERROR`,
    /// `CANCELLED` and `TIMED_OUT`.
    pub fn incomplete() -> Self {
        let crashed = |status: &Status| matches!(status, Status::Crashed | Status::MaxRecoveryAttemptsExceeded);
        let statuses = Status::ALL.iter().copied().filter(|status| !status.is_finished() || crashed(status));
        Self { statuses: statuses.collect(), ..Self::default() }
    }

    /// In this status. Call it again to allow another.
    pub fn status(mut self, status: Status) -> Self {
        self.statuses.push(status);
        self
    }

    /// Of the workflow with this name, or with this full name.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Of a workflow of this class (`Mailer`) or instance (`Mailer/eu`).
    pub fn class(self, class: impl Into<String>) -> Self {
        Self { class: Some(class.into()), ..self }
    }

    /// Of this tenant.
    pub fn tenant(self, tenant: impl Into<String>) -> Self {
        Self { tenant: Some(tenant.into()), ..self }
    }

    /// In this queue.
    pub fn queue(self, queue: impl Into<String>) -> Self {
        Self { queue: Some(queue.into()), ..self }
    }

    /// Started by this app version.
    pub fn app_version(self, version: impl Into<String>) -> Self {
        Self { app_version: Some(version.into()), ..self }
    }

    /// Children of the run with this id.
    pub fn parent(self, id: impl Into<String>) -> Self {
        Self { parent: Some(id.into()), ..self }
    }

    /// Whose ids start with this.
    pub fn id_prefix(self, prefix: impl Into<String>) -> Self {
        Self { id_prefix: Some(prefix.into()), ..self }
    }

    /// Created at or after this time.
    pub fn created_after(self, time: impl Into<SystemTime>) -> Self {
        Self { created_after: Some(storable(time.into())), ..self }
    }

    /// Created before this time.
    pub fn created_before(self, time: impl Into<SystemTime>) -> Self {
        Self { created_before: Some(storable(time.into())), ..self }
    }

    /// That no live executor can take; see [`RunSummary::stranded`](crate::RunSummary::stranded).
    pub fn stranded(self) -> Self {
        Self { stranded: true, ..self }
    }

    /// Leaves the backtraces out of the runs' failures, of which they are the largest part.
    pub fn without_backtraces(self) -> Self {
        Self { without_backtraces: true, ..self }
    }

    /// The most runs on a page, from 1 to 1,000. Default: 100.
    pub fn limit(self, runs: u32) -> Self {
        Self { limit: Some(runs), ..self }
    }

    /// Continues from an earlier page's [`next`](crate::Page::next).
    pub fn after(self, cursor: impl Into<String>) -> Self {
        Self { cursor: Some(cursor.into()), ..self }
    }

    /// Whether the workflow with this full name has the name and class asked for.
    pub(crate) fn admits(&self, workflow: &str) -> bool {
        let (owner, name) = workflow.rsplit_once("::").unwrap_or(("", workflow));
        let class = owner.split_once('/').map_or(owner, |(class, _)| class);
        self.name.as_deref().is_none_or(|wanted| wanted == name || wanted == workflow)
            && self.class.as_deref().is_none_or(|wanted| wanted == class || wanted == owner)
    }

    pub(crate) fn check(&self) -> Result<(), EngineError> {
        let names = [
            ("workflow name", &self.name),
            ("class", &self.class),
            ("tenant", &self.tenant),
            ("queue name", &self.queue),
            ("app version", &self.app_version),
            ("parent id", &self.parent),
            ("id prefix", &self.id_prefix),
        ];
        names.iter().try_for_each(|(what, name)| name.iter().try_for_each(|name| check_name(what, name)))?;
        match self.limit.filter(|limit| !(1..=Self::MAX_LIMIT).contains(limit)) {
            Some(limit) => {
                Err(EngineError::invalid(format!("a page holds 1 to {} runs, not {limit}", Self::MAX_LIMIT)))
            }
            None => Ok(()),
        }
    }
}
