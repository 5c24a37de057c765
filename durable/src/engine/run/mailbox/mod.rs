//! A run's inbox, as far as it has been read.
//!
//! The database never marks a message as consumed. A message is used up when a receive that recorded it delivers its
//! result, which replay repeats; so one that loses a `select!` leaves its message for the next.

mod errands;
mod receiving;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::mem::take;
use std::task::Waker;
use std::time::SystemTime;

pub(super) use self::errands::Errand;
use self::errands::Errands;
pub(crate) use self::errands::{Fits, Screen};
pub(crate) use self::receiving::Claim;
use crate::codec::Payload;
use crate::engine::capacity::Allowance;
use crate::replay::OpId;
use crate::store::inbox::{Letter, Page, Topic};

#[derive(Default)]
pub(super) struct Mailbox {
    /// The last inbox number read.
    pub upto: i64,
    /// The last read reached the end, and there has been no word of more since.
    fresh: bool,
    /// There has been word of more since the present read began.
    overtaken: bool,
    letters: HashMap<Topic, BTreeMap<i64, Letter>>,
    /// How many receives have each message as their result, delivered or not.
    claims: HashMap<i64, u32>,
    read: Vec<i64>,
    listeners: HashMap<Topic, Vec<(OpId, Waker)>>,
    /// Receives that wait for the timers to fire that were due before their letters were sent, with that time.
    deferred: Vec<(SystemTime, Waker)>,
    subscribed: HashSet<String>,
    /// The present read began before the last subscription, so it can miss that event.
    predates_subscription: bool,
    /// When the last complete read began, if that was after the last subscription.
    complete_at: Option<SystemTime>,
    /// The letters that receives would take if their contents were here.
    wanted: BTreeMap<i64, Topic>,
    /// By its last number: how many letters of each page are left, and what their contents count against.
    rooms: BTreeMap<i64, (usize, Allowance)>,
    errands: Errands,
}

impl Mailbox {
    pub fn new(has_mail: bool) -> Self {
        Self { fresh: !has_mail, ..Self::default() }
    }

    pub fn is_awaited(&self) -> bool {
        !self.listeners.is_empty()
    }

    /// Whether a new letter may need attention, also if no operation waits for one.
    pub fn is_heeded(&self) -> bool {
        self.is_awaited() || self.errands.is_screening()
    }

    /// Forgets what it has learned from the database, apart from what the journal has of that.
    pub fn forget(&mut self) {
        let (claims, read, listeners, deferred) =
            (take(&mut self.claims), take(&mut self.read), take(&mut self.listeners), take(&mut self.deferred));
        *self = Self { claims, read, listeners, deferred, errands: take(&mut self.errands), ..Self::default() };
    }

    /// A wanted letter and the next of its topic that lack their contents, up to `ahead` bytes; and their size.
    pub fn next_to_fetch(&mut self, ahead: usize) -> Option<(Topic, Vec<i64>, usize)> {
        self.wanted.retain(|_, topic| self.listeners.contains_key(topic));
        let (&first, topic) = self.wanted.first_key_value()?;
        let (mut seqs, mut bytes) = (vec![first], 0);
        let letters = self.letters.get(topic).into_iter().flat_map(|letters| letters.range(first..));
        for (&seq, letter) in letters.take_while(|(_, letter)| letter.payload.is_none()) {
            if seq != first && bytes + letter.size > ahead {
                break;
            }
            bytes += letter.size;
            seqs.extend((seq != first).then_some(seq));
        }
        Some((topic.clone(), seqs, bytes))
    }

    /// Files the contents of letters, and returns whom to wake.
    pub fn fill(&mut self, topic: &Topic, contents: Vec<(i64, Option<Payload>)>) -> Vec<Waker> {
        for (seq, payload) in contents {
            self.wanted.remove(&seq);
            match (payload, self.letters.get_mut(topic).and_then(|letters| letters.get_mut(&seq))) {
                (Some(payload), Some(letter)) => letter.payload = Some(payload),
                _ => self.discard(topic, seq),
            }
        }
        self.take_listeners(topic).collect()
    }

    pub fn wants_reading(&self) -> bool {
        self.is_heeded() && !self.fresh
    }

    /// Whether a timer due `at` may fire: a message sent before then must be seen first. If not, asks for a read.
    pub fn has_caught_up_to(&mut self, at: SystemTime) -> bool {
        let caught_up = !self.is_awaited() || self.complete_at.is_some_and(|complete| complete >= at);
        self.fresh &= caught_up;
        caught_up && self.wanted.values().all(|topic| !self.listeners.contains_key(topic))
    }

    /// Returns the number to read after.
    pub fn begin_reading(&mut self) -> i64 {
        (self.overtaken, self.predates_subscription) = (false, false);
        self.upto
    }

    /// Files a page whose read began at `began`, and returns whom to wake, in the order of their letters.
    pub fn file(&mut self, page: Page, began: SystemTime, room: Allowance) -> Vec<Waker> {
        let (mut wakers, mut filed) = (Vec::new(), 0);
        self.upto = page.upto;
        if !page.more {
            self.complete_at = Some(began).filter(|_| !self.predates_subscription);
            self.fresh = !self.overtaken;
        }
        for letter in page.letters {
            wakers.extend(self.take_listeners(&letter.topic));
            if self.read.binary_search(&letter.seq).is_err() {
                self.errands.note_letter(&letter.topic);
                self.letters.entry(letter.topic.clone()).or_default().insert(letter.seq, letter);
                filed += 1;
            }
        }
        self.rooms.extend((filed > 0).then_some((page.upto, (filed, room))));
        wakers
    }

    pub fn has_letters(&self, topic: &Topic) -> bool {
        self.letters.contains_key(topic)
    }

    pub fn defer(&mut self, sent_at: SystemTime, waker: &Waker) {
        self.deferred.push((sent_at, waker.clone()));
    }

    /// Wakes those whose letters came before the earliest timer that is `overdue`. Returns whether there were any.
    pub fn wake_deferred(&mut self, overdue: Option<SystemTime>) -> bool {
        let in_time = self.deferred.extract_if(.., |(sent_at, _)| overdue.is_none_or(|due| *sent_at <= due));
        in_time.map(|(_, waker)| waker.wake()).count() > 0
    }

    pub fn listen(&mut self, topic: &Topic, op: OpId, waker: &Waker) {
        let listeners = self.listeners.entry(topic.clone()).or_default();
        if listeners.iter().all(|(listener, _)| *listener != op) {
            listeners.push((op, waker.clone()));
        }
    }

    pub fn stop_listening(&mut self, topic: &Topic, op: OpId) {
        if let Some(listeners) = self.listeners.get_mut(topic) {
            listeners.retain(|(listener, _)| *listener != op);
            if listeners.is_empty() {
                self.listeners.remove(topic);
            }
        }
    }

    fn take_listeners(&mut self, topic: &Topic) -> impl Iterator<Item = Waker> + use<> {
        self.listeners.remove(topic).into_iter().flatten().map(|(_, waker)| waker)
    }

    pub fn discard(&mut self, topic: &Topic, seq: i64) {
        let Some(letters) = self.letters.get_mut(topic) else { return };
        let was_here = letters.remove(&seq).is_some();
        if letters.is_empty() {
            self.letters.remove(topic);
        }
        if was_here {
            self.vacate(seq);
        }
    }

    /// The contents of the letter `seq` have left memory. Its page's room is free once all have.
    fn vacate(&mut self, seq: i64) {
        match self.rooms.range_mut(seq..).next() {
            Some((_, (left, _))) if *left > 1 => *left -= 1,
            Some((&page, _)) => drop(self.rooms.remove(&page)),
            None => {}
        }
    }
}
