//! This executor among the others: its lease, and the loops that bring it runs.

mod dispatch;
mod hints;
mod lease;
mod quarantine;
mod recovery;
mod shares;
mod timers;

use std::sync::Arc;

pub(crate) use self::recovery::on_demand as recover_on_demand;
pub(crate) use self::shares::{Share, Shares};
use super::Core;
use crate::error::EngineError;
use crate::store::{StoreResult, leases, persist};

/// What the rest of the engine can ask of those loops, or tell them.
#[derive(Default)]
pub(super) struct Fleet {
    pub lease: lease::Lease,
    pub hints: hints::Hints,
    pub dispatch: dispatch::DispatchSignal,
    pub timers: timers::Timers,
    pub recovery: recovery::RecoverySignal,
}

/// Registers this executor, and keeps its lease until the engine stops.
pub(super) async fn join(core: &Arc<Core>) -> Result<(), EngineError> {
    lease::keep(core).await
}

/// Starts the loops. A client only has those for hints.
pub(super) fn spawn(core: &Arc<Core>) {
    core.spawn(hints::send(core.clone()));
    core.spawn(hints::listen(core.clone()));
    if !core.settings.client_only {
        core.spawn(core.claimers.track_future(dispatch::run(core.clone())));
        core.spawn(core.claimers.track_future(timers::run(core.clone())));
        core.spawn(core.claimers.track_future(recovery::run(core.clone())));
        core.spawn(core.claimers.track_future(recovery::release_strays(core.clone())));
        if crate::registry::limited_steps().next().is_some() {
            core.spawn(shares::run(core.clone()));
        }
    }
}

/// Hands over whatever this executor still owns, and gives up its lease. No run may be in memory.
pub(super) async fn leave(core: &Arc<Core>) -> StoreResult<()> {
    if let Some(me) = core.fleet.lease.incarnation() {
        persist("hand runs over", || recovery::settle_strays(core, me)).await?;
        persist("retire this executor", || leases::retire(&core.db, me)).await?;
        core.fleet.hints.work();
    }
    hints::flush(core).await
}
