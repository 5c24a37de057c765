//! What a run's operations are waiting for. The driver ends the waits, one at a time and in order.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Poll, Waker};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::{MappedMutexGuard, MutexGuard};

use super::Run;
use super::mailbox::Mailbox;
use crate::engine::Share;
use crate::model::Waiting;
use crate::model::time::after;
use crate::replay::{BodyWaker, Op, OpId};
use crate::store::endings::Park;
use crate::store::inbox::Topic;

/// How many of its waits a suspended run shows.
const SHOWN: usize = 20;

#[derive(Default)]
pub(super) struct Waits {
    waiting: BTreeMap<OpId, Waiting>,
    timers: BTreeMap<(SystemTime, OpId), Waker>,
    /// The time of the timer that has fired, until the workflow has been polled.
    pub fired: Option<SystemTime>,
    pub mailbox: Mailbox,
    /// Waits that are asking the database for something that may have come before a timer.
    lookups: BTreeMap<OpId, Arc<BodyWaker>>,
    /// Waits that poll: when each last looked, and when it looks next.
    polls: BTreeMap<OpId, (SystemTime, SystemTime)>,
    /// How many of the waits are for shares of limits.
    pub shares: usize,
}

/// What a wait finds when it looks.
pub(super) enum Look<T> {
    Found(T),
    Nothing,
    /// Something that came at this time, so the timers that were due before then go first.
    AfterTimers(SystemTime),
}

impl Waits {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn next_timer(&self) -> Option<SystemTime> {
        self.timers.first_key_value().map(|((at, _), _)| *at)
    }

    /// One that the workflow has stopped polling holds no timer back.
    pub fn is_looking_up(&self) -> bool {
        self.lookups.values().any(|lookup| !lookup.is_stalled())
    }

    /// Ends the earliest timer; but first has a wait that polls look again, if it has not since that was due.
    pub fn fire_next_timer(&mut self) -> Option<Waker> {
        let (&(due, next), _) = self.timers.first_key_value()?;
        let behind = self.polls.iter().find(|(_, (looked, _))| *looked < due && !self.polls.contains_key(&next));
        if let Some((&op, &(_, at))) = behind {
            self.polls.remove(&op);
            return self.timers.remove(&(at, op));
        }
        let ((at, _), waker) = self.timers.pop_first()?;
        self.fired = Some(at);
        Some(waker)
    }
}

/// Takes a wait off the books when it ends or is dropped.
struct Entered<'a> {
    run: &'a Run,
    op: OpId,
    until: Option<SystemTime>,
    topic: Option<&'a Topic>,
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        let mut waits = self.run.waits();
        waits.shares -= usize::from(matches!(waits.waiting.remove(&self.op), Some(Waiting::Limit { .. })));
        waits.polls.remove(&self.op);
        self.until.map(|until| waits.timers.remove(&(until, self.op)));
        self.topic.inspect(|topic| waits.mailbox.stop_listening(topic, self.op));
    }
}

impl Run {
    pub(super) fn waits(&self) -> MappedMutexGuard<'_, Waits> {
        MutexGuard::map(self.waits.lock(), |waits| {
            &mut **waits.get_or_insert_with(|| {
                Box::new(Waits { mailbox: Mailbox::new(self.has_mail.load(Ordering::SeqCst)), ..Waits::default() })
            })
        })
    }

    /// Lets go of the run until one of its waits can end, or for at most `expiry` if they may never.
    pub(super) fn suspension(&self, expiry: Option<Duration>) -> Park {
        let (fence, waits) = (self.fence(), self.waits());
        let can_be_abandoned = waits.shares == 0 && waits.waiting.values().any(Waiting::can_be_abandoned);
        let expires_at = expiry.filter(|_| can_be_abandoned).map(|expiry| after(self.now(), expiry));
        let heard = waits.mailbox.is_heeded().then_some(waits.mailbox.upto);
        let shown = waits.waiting.values().take(SHOWN).cloned().collect();
        Park::suspend(fence, waits.next_timer(), expires_at, heard, shown)
    }

    /// Waits until the time that `waiting` names.
    pub async fn wait(&self, op: &Op, waiting: Waiting) {
        self.wait_for(op, waiting.until(), waiting, None, |_, _| Look::<()>::Nothing).await;
    }

    /// Waits for a share of `limit`. Once the step's place in line is stored, the run can be suspended.
    pub async fn share(self: &Arc<Self>, op: &Op, step: &str, limit: &'static str) -> Share {
        let (share, mut working) = (Share::ask(self, limit, op.identity(), false), Some(op.working()));
        let _entered = Entered { run: self, op: op.id(), until: None, topic: None };
        {
            let mut waits = self.waits();
            waits.waiting.insert(op.id(), Waiting::Limit { step: step.to_owned(), limit: limit.to_owned() });
            waits.shares += 1;
        }
        let granted = poll_fn(|cx| {
            let mut in_line = false;
            let granted = share.poll(cx, &mut in_line);
            working = (!in_line).then(|| op.working());
            granted
        });
        op.drive(pin!(granted)).await;
        share
    }

    /// Waits until it is time to look again for what `waiting` names, having last `looked` then.
    pub async fn poll_later(&self, op: &Op, waiting: Waiting, looked: SystemTime, at: SystemTime) {
        self.waits().polls.insert(op.id(), (looked, at));
        self.wait_for(op, Some(at), waiting, None, |_, _| Look::<()>::Nothing).await;
    }

    /// Awaits `lookup`, a request to the database on behalf of a wait. No timer fires meanwhile.
    pub async fn look_up<F: Future>(&self, op: &Op, lookup: F) -> F::Output {
        struct Over<'a>(&'a Run, OpId);
        impl Drop for Over<'_> {
            fn drop(&mut self) {
                self.0.waits().lookups.remove(&self.1);
            }
        }
        let (_working, _over, waker) = (op.working(), Over(self, op.id()), op.body_waker(true));
        self.waits().lookups.insert(op.id(), waker.clone());
        op.drive_with(waker, pin!(lookup)).await
    }

    /// Lets the timers fire that were due before what `waiting` names `came`.
    pub async fn after_earlier_timers(&self, op: &Op, waiting: Waiting, came: SystemTime) {
        let look = |_: &mut Mailbox, overdue: Option<SystemTime>| match overdue {
            Some(due) if due < came => Look::AfterTimers(came),
            _ => Look::Found(()),
        };
        self.wait_for(op, None, waiting, None, look).await;
    }

    /// Waits until `look` finds something under `topic`, or else `until`.
    ///
    /// `look` is told of the earliest timer that is due but has not fired.
    pub(super) async fn wait_for<T>(
        &self,
        op: &Op,
        until: Option<SystemTime>,
        waiting: Waiting,
        topic: Option<&Topic>,
        mut look: impl FnMut(&mut Mailbox, Option<SystemTime>) -> Look<T>,
    ) -> Option<T> {
        let entered = Entered { run: self, op: op.id(), until, topic };
        self.waits().waiting.insert(entered.op, waiting);
        let (mut armed, mut first_poll) = (false, true);
        let body = poll_fn(|cx| {
            let mut waits = self.waits();
            let overdue = waits.fired.or(waits.next_timer()).filter(|&due| due <= self.now());
            // A timer that races this wait may come later in the same poll.
            let too_soon =
                std::mem::take(&mut first_poll) && topic.is_some_and(|topic| waits.mailbox.has_letters(topic));
            match if too_soon { Look::AfterTimers(UNIX_EPOCH) } else { look(&mut waits.mailbox, overdue) } {
                Look::Found(found) => return Poll::Ready(Some(found)),
                Look::Nothing => {}
                Look::AfterTimers(came) => {
                    waits.mailbox.defer(came, cx.waker());
                    return Poll::Pending;
                }
            }
            if let Some(timer) = entered.until.map(|until| (until, entered.op)) {
                if armed && !waits.timers.contains_key(&timer) {
                    return Poll::Ready(None);
                }
                waits.timers.insert(timer, cx.waker().clone());
                armed = true;
            }
            topic.inspect(|topic| waits.mailbox.listen(topic, entered.op, cx.waker()));
            Poll::Pending
        });
        op.drive_with(op.body_waker(true), pin!(body)).await
    }
}
