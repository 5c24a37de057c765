//! Gets this executor's steps their shares of the fleet's limits.
//!
//! Steps only change what is in memory. One loop tells the database of all that, and learns who may go on. It also wakes
//! the suspended runs whose turn has come, so it goes on while no step is waiting here.

use std::mem::take;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::engine::Core;
use crate::engine::run::Run;
use crate::model::RunKey;
use crate::model::time::between;
use crate::store::shares::{self, Report, Ticket};
use crate::store::{Backoff, StoreResult};

/// How long a share is kept for a step that its workflow does not poll.
const UNCLAIMED: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Shares {
    state: Mutex<State>,
    wanted: Notify,
    /// Sent after each exchange, with the time at which a rate next lets a step go on.
    pub(in crate::engine) exchanged: watch::Sender<Option<SystemTime>>,
}

#[derive(Default)]
struct State {
    tickets: HashMap<i64, (Ticket, Stage, Option<Waker>)>,
    /// The numbers of those that are `Granted`, `Taken` or `Begun`, with when they were granted.
    held: HashMap<i64, Instant>,
    unsent: Report,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The database may not know of it, so its run must stay in memory.
    Joining,
    Sent,
    InLine,
    Granted,
    /// Its share was taken back. It joins again when it is polled.
    Stalled,
    Taken,
    Begun,
}

/// A step's wait for a share, and then that share. Dropping it gives up either.
pub(crate) struct Share {
    run: Arc<Run>,
    number: i64,
}

impl State {
    /// Returns whom to wake.
    fn move_to(&mut self, number: i64, new: Stage) -> Option<Waker> {
        let (ticket, stage, waker) = self.tickets.get_mut(&number)?;
        *stage = new;
        self.unsent.joining.extend((new == Stage::Joining).then_some(*ticket));
        waker.take()
    }

    fn stage(&self, number: i64) -> Option<Stage> {
        self.tickets.get(&number).map(|(_, stage, _)| *stage)
    }

    /// Has the waiting tickets that `picks` join their lines again, where they keep their places.
    fn rejoin(&mut self, picks: impl Fn(&Ticket) -> bool) -> Vec<Waker> {
        let waiting = self
            .tickets
            .values()
            .filter(|(ticket, stage, _)| matches!(stage, Stage::Sent | Stage::InLine) && picks(ticket));
        let numbers: Vec<i64> = waiting.map(|(ticket, ..)| ticket.number).collect();
        numbers.into_iter().filter_map(|number| self.move_to(number, Stage::Joining)).collect()
    }

    fn report(&mut self) -> (Report, Vec<Waker>) {
        let is_unclaimed = |number: &i64, since: &mut Instant| {
            self.tickets.get(number).is_some_and(|(_, stage, _)| *stage == Stage::Granted)
                && since.elapsed() > UNCLAIMED
        };
        let stalled: Vec<i64> = self.held.extract_if(is_unclaimed).map(|(number, _)| number).collect();
        let wakers = stalled.into_iter().filter_map(|number| self.move_to(number, Stage::Stalled)).collect();
        let held = self.held.keys().filter_map(|number| self.tickets.get(number)).map(|(ticket, ..)| *ticket).collect();
        let mut report = Report { held, ..take(&mut self.unsent) };
        report.joining.retain(|ticket| match self.tickets.get_mut(&ticket.number) {
            Some((_, stage @ Stage::Joining, _)) => {
                *stage = Stage::Sent;
                true
            }
            _ => false,
        });
        (report, wakers)
    }
}

impl Shares {
    pub fn notify(&self) {
        self.wanted.notify_one();
    }

    /// A failover may have lost the places of the run's steps.
    pub fn rejoin(&self, run: RunKey) {
        let wakers = self.state.lock().rejoin(|ticket| ticket.run == run);
        wakers.into_iter().for_each(Waker::wake);
        self.notify();
    }
}

impl Share {
    /// Joins the line of `limit`, or takes up the place that `token` has in it.
    pub fn ask(run: &Arc<Run>, limit: &'static str, token: i64, rides: bool) -> Self {
        let (shares, fence) = (&run.core().shares, run.facts.fence);
        // Not from a generator that the application may have seeded.
        let number = uuid::Uuid::new_v4().as_u64_pair().1.cast_signed();
        let (ticket, mut state) =
            (Ticket { number, limit, run: fence.key, epoch: fence.epoch, token, rides }, shares.state.lock());
        state.tickets.insert(number, (ticket, Stage::Joining, None));
        state.unsent.joining.push(ticket);
        shares.notify();
        Self { run: run.clone(), number }
    }

    /// While it is pending, `in_line` is told whether its place is stored, so that its run may leave memory.
    pub fn poll(&self, cx: &Context<'_>, in_line: &mut bool) -> Poll<()> {
        let shares = &self.run.core().shares;
        let mut state = shares.state.lock();
        match state.stage(self.number) {
            Some(Stage::Granted | Stage::Taken) => {
                state.move_to(self.number, Stage::Taken);
                return Poll::Ready(());
            }
            Some(Stage::Stalled) => {
                state.move_to(self.number, Stage::Joining);
                shares.notify();
            }
            _ => {}
        }
        if let Some((_, stage, waker)) = state.tickets.get_mut(&self.number) {
            (*in_line, *waker) = (*stage == Stage::InLine, Some(cx.waker().clone()));
        }
        Poll::Pending
    }

    /// The attempt has had its first poll.
    pub fn begin(&self) {
        let shares = &self.run.core().shares;
        let State { tickets, unsent, .. } = &mut *shares.state.lock();
        if let Some((ticket, stage @ Stage::Taken, _)) = tickets.get_mut(&self.number) {
            *stage = Stage::Begun;
            unsent.begun.push(self.number);
            unsent.leaving.push(*ticket);
            shares.notify();
        }
    }

    pub fn has_begun(&self) -> bool {
        self.run.core().shares.state.lock().stage(self.number) == Some(Stage::Begun)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let shares = &self.run.core().shares;
        let mut state = shares.state.lock();
        let Some((ticket, stage, _waker)) = state.tickets.remove(&self.number) else { return };
        // A step that is dropped with its whole run keeps its place.
        let leaves = stage != Stage::Begun && self.run.replay.is_being_polled();
        state.unsent.leaving.extend(leaves.then_some(ticket));
        if state.held.remove(&self.number).is_some() || leaves {
            shares.notify();
        }
        drop(state);
    }
}

pub(super) async fn run(core: Arc<Core>) {
    let mut backoff = Backoff::default();
    loop {
        match exchange(&core).await {
            Ok(next_free) => {
                backoff.reset();
                core.shares.exchanged.send_replace(next_free);
                let freed = next_free.map_or(Duration::MAX, |at| between(core.settings.clock.now(), at));
                let wait = freed.max(Duration::from_millis(1)).min(core.poll_interval());
                let _ = tokio::time::timeout(wait, core.shares.wanted.notified()).await;
            }
            Err(error) => backoff.after("get shares of limits", &error).await,
        }
    }
}

/// Returns when a rate next lets a step go on.
async fn exchange(core: &Core) -> StoreResult<Option<SystemTime>> {
    let Some(me) = core.fleet.lease.incarnation() else { return Ok(None) };
    let (report, mut wakers) = core.shares.state.lock().report();
    let answer = shares::exchange(&core.db, me, &report).await;
    let mut state = core.shares.state.lock();
    match &answer {
        Ok(answer) => {
            for &number in &answer.granted {
                if matches!(state.stage(number), Some(Stage::Joining | Stage::Sent | Stage::InLine)) {
                    state.held.insert(number, Instant::now());
                    wakers.extend(state.move_to(number, Stage::Granted));
                } else {
                    // The next report gives it back.
                    core.shares.notify();
                }
            }
            for ticket in &report.joining {
                if state.stage(ticket.number) == Some(Stage::Sent) {
                    wakers.extend(state.move_to(ticket.number, Stage::InLine));
                }
            }
        }
        // It may have committed, with shares that nobody has heard of.
        Err(_) => {
            state.unsent.begun.extend(report.begun);
            state.unsent.leaving.extend(report.leaving);
            wakers.extend(state.rejoin(|_| true));
        }
    }
    drop(state);
    wakers.into_iter().for_each(Waker::wake);
    let answer = answer?;
    if answer.calls_another {
        core.fleet.hints.shares();
    }
    if answer.has_woken_runs {
        core.announce_work();
    }
    Ok(answer.next_free)
}
