//! Whether a run leaves memory. Nothing here does I/O or reads a clock.

use std::time::Duration;

/// What each operation adds to the time that an idle run stays, so that replays cannot add up to quadratic time.
const LINGER_PER_OPERATION: Duration = Duration::from_micros(200);

/// A run between two turns of its workflow.
#[derive(Clone, Copy, Default)]
pub(super) struct Situation {
    /// How long it has had nothing to poll, no step in flight and no write under way. `None` while it has.
    pub at_rest_for: Option<Duration>,
    /// The executor is shutting down, or the run has reached its destination.
    pub is_winding_down: bool,
    /// Its steps may start, so it is surely this executor's.
    pub is_gate_open: bool,
    /// Some of its branches wait for it to be resumed from its destination.
    pub has_held_branches: bool,
    /// How many operations a replay would go through.
    pub operations: u32,
    pub suspend_after: Duration,
    pub awaits: Awaits,
}

#[derive(Clone, Copy, Default)]
pub(super) enum Awaits {
    #[default]
    Nothing,
    /// A read of its inbox, which may end a wait.
    ARead,
    /// Only timers. The next is so far off, unless it is due.
    Timers(Option<Duration>),
    /// A message, an event, a child or a share of a limit, which may come at any time.
    Mail { is_memory_crowded: bool },
}

#[derive(Debug, PartialEq)]
pub(super) enum Residency {
    /// Until something happens.
    Stay,
    /// At most so long.
    Linger(Duration),
    Suspend,
    /// For another executor, or to pause at its destination.
    HandOver,
    /// Only its held branches could go on.
    Stall,
}

pub(super) fn decide(run: Situation) -> Residency {
    let Some(at_rest_for) = run.at_rest_for else { return Residency::Stay };
    if run.is_winding_down {
        return Residency::HandOver;
    }
    if !run.is_gate_open {
        return Residency::Stay;
    }
    let linger = run.suspend_after.saturating_add(LINGER_PER_OPERATION * run.operations);
    let stays_for = match run.awaits {
        Awaits::Nothing if run.has_held_branches => return Residency::Stall,
        Awaits::Timers(Some(next)) if next > linger => return Residency::Suspend,
        Awaits::Nothing | Awaits::ARead | Awaits::Timers(_) => return Residency::Stay,
        Awaits::Mail { is_memory_crowded: true } => LINGER_PER_OPERATION * run.operations.saturating_sub(1),
        Awaits::Mail { is_memory_crowded: false } => linger,
    };
    match stays_for.saturating_sub(at_rest_for) {
        Duration::ZERO => Residency::Suspend,
        left => Residency::Linger(left),
    }
}

#[cfg(test)]
mod tests {
    use super::Residency::*;
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const MAIL: Awaits = Awaits::Mail { is_memory_crowded: false };

    /// It lingers for 201 ms.
    fn resting(awaits: Awaits) -> Situation {
        let (at_rest_for, suspend_after) = (Some(Duration::ZERO), 200 * MS);
        Situation { at_rest_for, is_gate_open: true, operations: 5, suspend_after, awaits, ..Situation::default() }
    }

    #[test]
    fn a_run_at_work_stays_whatever_else_holds() {
        for awaits in [Awaits::Nothing, Awaits::Timers(Some(Duration::MAX)), MAIL] {
            let run = Situation { is_winding_down: true, has_held_branches: true, ..resting(awaits) };
            assert_eq!(decide(Situation { at_rest_for: None, ..run }), Stay);
            assert_eq!(decide(Situation { is_gate_open: false, ..run }), HandOver);
        }
    }

    #[test]
    fn a_run_is_suspended_at_once_only_for_a_timer_that_is_far_off() {
        assert_eq!(decide(resting(Awaits::Timers(Some(202 * MS)))), Suspend);
        assert_eq!(decide(resting(Awaits::Timers(Some(201 * MS)))), Stay);
        assert_eq!(decide(resting(Awaits::Timers(None))), Stay);
    }

    #[test]
    fn a_run_that_awaits_mail_lingers_the_longer_the_more_it_would_replay() {
        let after = |rest, operations| decide(Situation { at_rest_for: Some(rest), operations, ..resting(MAIL) });
        assert_eq!(after(MS, 5), Linger(200 * MS));
        assert_eq!(after(201 * MS, 5), Suspend);
        assert_eq!(after(201 * MS, 5005), Linger(1000 * MS));
    }

    #[test]
    fn in_crowded_memory_only_the_cost_of_a_replay_keeps_a_run() {
        let crowded = resting(Awaits::Mail { is_memory_crowded: true });
        assert_eq!(decide(Situation { operations: 1, ..crowded }), Suspend);
        assert_eq!(decide(Situation { operations: 6, ..crowded }), Linger(MS));
    }

    #[test]
    fn a_run_is_not_suspended_on_what_it_may_have_wrong() {
        let long_at_rest = |awaits| Situation { at_rest_for: Some(Duration::MAX), ..resting(awaits) };
        assert_eq!(decide(long_at_rest(Awaits::ARead)), Stay);
        assert_eq!(decide(Situation { is_gate_open: false, ..long_at_rest(MAIL) }), Stay);
    }

    #[test]
    fn held_branches_stall_a_run_only_if_it_awaits_nothing_else() {
        let holding = |awaits| decide(Situation { has_held_branches: true, ..resting(awaits) });
        assert_eq!(holding(Awaits::Nothing), Stall);
        assert_eq!(holding(Awaits::Timers(Some(MS))), Stay);
        assert_eq!(decide(resting(Awaits::Nothing)), Stay);
    }
}
