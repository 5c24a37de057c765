//! Warns of a step that has a share of a limit and is not being polled, while its run waits for another share.
//!
//! Unlike a transaction, what such a step has begun cannot be taken back, so it keeps its share.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::Run;
use crate::model::{Notice, WarningKind};
use crate::replay::BodyWaker;

/// How long a step that could go on may stand still.
const IDLE: Duration = Duration::from_secs(1);

/// An attempt of a step with a limit.
pub(crate) struct Holder {
    step: &'static str,
    limit: &'static str,
    body: Weak<BodyWaker>,
    idle_since: Option<Instant>,
}

impl Run {
    /// The attempt is polled through `body`.
    pub fn watch_holder(&self, step: &'static str, limit: &'static str, body: &Arc<BodyWaker>) {
        self.extras.lock().holders.push(Holder { step, limit, body: Arc::downgrade(body), idle_since: None });
    }

    /// To be called between turns. Returns how long until it must be called again.
    pub(super) fn warn_of_idle_holders(&self, busy: bool) -> Option<Duration> {
        let mut extras = self.extras.lock();
        if extras.holders.is_empty() || busy {
            return None;
        }
        extras.holders.retain_mut(|holder| {
            let Some(body) = holder.body.upgrade() else { return false };
            holder.idle_since = body.is_stalled().then(|| holder.idle_since.unwrap_or_else(Instant::now));
            true
        });
        let (since, step, limit) =
            extras.holders.iter().filter_map(|it| Some((it.idle_since?, it.step, it.limit))).min()?;
        drop(extras);
        let left = IDLE.checked_sub(since.elapsed());
        if left.is_none() && self.waits().shares > 0 {
            let message = format!(
                "the step {step:?} keeps a share of the limit {limit:?} though the workflow has stopped polling it, while \
                 another of its steps waits for a share, which can deadlock; collect a stream of such steps before \
                 awaiting anything else. Pause and resume the run to free the share; that step then runs again"
            );
            self.warn(Notice::new(WarningKind::HoldsWorkBack, step, message));
        }
        left
    }
}
