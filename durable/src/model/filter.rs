//! Which runs to list.

use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::limits::check_name;
use super::time::{between, from_micros, storable};
use super::{RunKey, Status, labels};
use crate::error::EngineError;

/// Picks runs. The default matches all; each condition narrows it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Filter {
    pub(crate) criteria: Criteria,
    pub(crate) without_backtraces: bool,
    pub(crate) limit: Option<u32>,
    pub(crate) cursor: Option<String>,
}

/// What a run must meet. A bulk action stores it, and must not be carried out by a release that would miss a condition.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Criteria {
    pub statuses: Vec<Status>,
    pub name: Option<String>,
    pub class: Option<String>,
    pub tenant: Option<String>,
    pub queue: Option<String>,
    pub app_version: Option<String>,
    pub parent: Option<String>,
    pub id_prefix: Option<String>,
    pub created_after: Option<SystemTime>,
    pub created_before: Option<SystemTime>,
    pub ended_after: Option<SystemTime>,
    pub ended_before: Option<SystemTime>,
    pub labels: Vec<(String, String)>,
    pub failed_step: Option<String>,
    pub error: Option<String>,
    pub failure_group: Option<String>,
    pub stranded: bool,
}

/// A place in a list. It has a time if the list goes by the runs' endings.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cursor {
    pub ended: Option<SystemTime>,
    pub key: RunKey,
}

impl std::fmt::Display for Cursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}", self.key.0)?;
        self.ended.iter().try_for_each(|&ended| write!(f, ".{}", between(UNIX_EPOCH, ended).as_micros()))
    }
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
        Self::default().with(|it| it.statuses = statuses.collect())
    }

    /// In this status. Call it again to allow another.
    pub fn status(mut self, status: Status) -> Self {
        self.criteria.statuses.push(status);
        self
    }

    /// Of the workflow with this name, or with this full name.
    pub fn name(self, name: impl Into<String>) -> Self {
        self.with(|it| it.name = Some(name.into()))
    }

    /// Of a workflow of this class (`Mailer`) or instance (`Mailer/eu`).
    pub fn class(self, class: impl Into<String>) -> Self {
        self.with(|it| it.class = Some(class.into()))
    }

    /// Of this tenant.
    pub fn tenant(self, tenant: impl Into<String>) -> Self {
        self.with(|it| it.tenant = Some(tenant.into()))
    }

    /// In this queue.
    pub fn queue(self, queue: impl Into<String>) -> Self {
        self.with(|it| it.queue = Some(queue.into()))
    }

    /// Started by this app version.
    pub fn app_version(self, version: impl Into<String>) -> Self {
        self.with(|it| it.app_version = Some(version.into()))
    }

    /// Children of the run with this id.
    pub fn parent(self, id: impl Into<String>) -> Self {
        self.with(|it| it.parent = Some(id.into()))
    }

    /// Whose ids start with this.
    pub fn id_prefix(self, prefix: impl Into<String>) -> Self {
        self.with(|it| it.id_prefix = Some(prefix.into()))
    }

    /// Created at or after this time.
    pub fn created_after(self, time: impl Into<SystemTime>) -> Self {
        self.with(|it| it.created_after = Some(storable(time.into())))
    }

    /// Created before this time.
    pub fn created_before(self, time: impl Into<SystemTime>) -> Self {
        self.with(|it| it.created_before = Some(storable(time.into())))
    }

    /// That ended at or after this time. With a time of ending, the runs that ended last come first.
    pub fn ended_after(self, time: impl Into<SystemTime>) -> Self {
        self.with(|it| it.ended_after = Some(storable(time.into())))
    }

    /// That ended before this time.
    pub fn ended_before(self, time: impl Into<SystemTime>) -> Self {
        self.with(|it| it.ended_before = Some(storable(time.into())))
    }

    /// That have this [label](crate::Call::label). Call it again to require another.
    pub fn label(self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.with(|it| it.labels.push((name.into(), value.into())))
    }

    /// That the step or child with this name has failed.
    pub fn failed_step(self, name: impl Into<String>) -> Self {
        self.with(|it| it.failed_step = Some(name.into()))
    }

    /// That failed, timed out or crashed with this text in their error or its causes, in either case of letters.
    ///
    /// The text must begin where a word does, within the error's first 2,000 characters. An engine that encrypts
    /// refuses it.
    pub fn error_contains(self, text: impl Into<String>) -> Self {
        self.with(|it| it.error = Some(text.into()))
    }

    /// In the [`FailureGroup`](crate::FailureGroup) with this id.
    pub fn failure_group(self, id: impl Into<String>) -> Self {
        self.with(|it| it.failure_group = Some(id.into()))
    }

    /// That no live executor can take; see [`RunSummary::stranded`](crate::RunSummary::stranded).
    pub fn stranded(self) -> Self {
        self.with(|it| it.stranded = true)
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

    fn with(mut self, set: impl FnOnce(&mut Criteria)) -> Self {
        set(&mut self.criteria);
        self
    }

    pub(crate) fn check(&self) -> Result<(), EngineError> {
        self.criteria.check()?;
        match self.limit.filter(|limit| !(1..=Self::MAX_LIMIT).contains(limit)) {
            Some(limit) => {
                Err(EngineError::invalid(format!("a page holds 1 to {} runs, not {limit}", Self::MAX_LIMIT)))
            }
            None => Ok(()),
        }
    }
}

impl Criteria {
    /// Whether the workflow with this full name has the name and class asked for.
    pub fn admits(&self, workflow: &str) -> bool {
        let (owner, name) = workflow.rsplit_once("::").unwrap_or(("", workflow));
        let class = owner.split_once('/').map_or(owner, |(class, _)| class);
        self.name.as_deref().is_none_or(|wanted| wanted == name || wanted == workflow)
            && self.class.as_deref().is_none_or(|wanted| wanted == class || wanted == owner)
    }

    /// Whether the runs come in the order of their endings, and not of their creation.
    pub fn goes_by_ending(&self) -> bool {
        self.ended_after.or(self.ended_before).is_some()
    }

    pub fn is_about_failures(&self) -> bool {
        self.failed_step.is_some() || self.error.is_some() || self.failure_group.is_some()
    }

    pub fn group(&self) -> Option<i64> {
        u64::from_str_radix(self.failure_group.as_ref()?, 16).ok().map(u64::cast_signed)
    }

    pub fn cursor(&self, text: &str) -> Result<Cursor, EngineError> {
        let read = || {
            let (key, ended) = match text.split_once('.') {
                Some((key, micros)) => (key, Some(storable(UNIX_EPOCH + from_micros(micros.parse().ok()?)))),
                None => (text, None),
            };
            Some(Cursor { key: RunKey(key.parse().ok()?), ended }).filter(|_| ended.is_some() == self.goes_by_ending())
        };
        read().ok_or_else(|| EngineError::invalid(format!("{text:?} is not a cursor from an earlier page")))
    }

    pub fn check(&self) -> Result<(), EngineError> {
        let names = [
            ("workflow name", &self.name),
            ("class", &self.class),
            ("tenant", &self.tenant),
            ("queue name", &self.queue),
            ("app version", &self.app_version),
            ("parent id", &self.parent),
            ("id prefix", &self.id_prefix),
            ("name of the failed step", &self.failed_step),
            ("error text", &self.error),
        ];
        names.iter().try_for_each(|(what, name)| name.iter().try_for_each(|name| check_name(what, name)))?;
        labels::check_count(self.labels.len())?;
        self.labels.iter().try_for_each(|(name, value)| labels::check(name, value))?;
        match self.failure_group.as_ref().filter(|_| self.group().is_none()) {
            Some(id) => Err(EngineError::invalid(format!("{id:?} is not the id of a group of failures"))),
            None => Ok(()),
        }
    }
}
