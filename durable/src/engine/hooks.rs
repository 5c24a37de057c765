//! The one seam at which the test kit reaches into an engine.

use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;

use super::run::Run;
use crate::replay::{Directives, Write};
use crate::store::writer::Refused;

/// What a test engine does otherwise. An ordinary engine has no hooks.
pub(super) trait Hooks: Send + Sync {
    /// How far the test has moved the clock, once it has taken that over.
    fn skipped(&self) -> Option<Duration>;

    /// Sleeps for `span`, counting time that is skipped as slept.
    fn sleep(&self, span: Duration) -> BoxFuture<'static, ()>;

    /// A run with these `directives` is about to execute.
    fn amend(&self, directives: &mut Directives);

    /// Whether entries must be committed one at a time, and passed to [`committed`](Self::committed).
    fn counts_entries(&self) -> bool;

    /// What `run` is to learn of its `write`.
    fn committed<'a>(&'a self, run: &'a Run, write: Write) -> BoxFuture<'a, Result<Write, Refused>>;

    /// A run's code no longer fits its journal.
    fn diverged(&self, how: &str);

    /// The dispatcher has found nothing to claim, until a rate limit lets it go on at `rate_freed`.
    fn found_nothing(&self, rate_freed: Option<SystemTime>);
}
