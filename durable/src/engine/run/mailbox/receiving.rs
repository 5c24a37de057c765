//! How a run's operations wait for letters, and use them up.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Waker;
use std::time::SystemTime;

use super::Mailbox;
use crate::codec::Payload;
use crate::engine::run::Run;
use crate::engine::run::waits::Look;
use crate::model::Waiting;
use crate::replay::Op;
use crate::store::inbox::{Letter, Topic};
use crate::store::runs::Seen;

/// A receive's hold on a message. Dropped before [`deliver`](Self::deliver), it frees the message.
pub(crate) struct Claim {
    run: Arc<Run>,
    topic: Topic,
    pub seq: i64,
}

impl Claim {
    /// For a receive whose recorded result is message `seq`.
    pub fn recorded(run: &Arc<Run>, topic: &Topic, seq: i64) -> Self {
        *run.waits().mailbox.claims.entry(seq).or_default() += 1;
        Self { run: run.clone(), topic: topic.clone(), seq }
    }

    /// The letter has been sent back, and is in the inbox no more.
    pub fn withdraw(self) {
        self.run.waits().mailbox.discard(&self.topic, self.seq);
    }

    pub fn deliver(self) {
        let mailbox = &mut self.run.waits().mailbox;
        mailbox.discard(&self.topic, self.seq);
        let place = mailbox.read.binary_search(&self.seq);
        debug_assert!(place.is_err(), "a message is delivered once");
        if let Err(place) = place {
            mailbox.read.insert(place, self.seq);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut waits = self.run.waits();
        let mailbox = &mut waits.mailbox;
        match mailbox.claims.get_mut(&self.seq) {
            Some(claims) if *claims > 1 => *claims -= 1,
            _ => drop(mailbox.claims.remove(&self.seq)),
        }
        let listeners = mailbox.take_listeners(&self.topic);
        drop(waits);
        listeners.for_each(Waker::wake);
    }
}

impl Run {
    /// There may be new inbox rows; up to number `latest`, if that is known.
    pub fn expect_mail(&self, latest: Option<i64>) {
        self.has_mail.fetch_or(latest != Some(0), Ordering::SeqCst);
        if let Some(waits) = self.waits.lock().as_mut()
            && latest.is_none_or(|latest| latest > waits.mailbox.upto)
        {
            (waits.mailbox.fresh, waits.mailbox.overtaken) = (false, true);
            self.replay.notifier.notify();
        }
    }

    /// Waits for the oldest free message on `topic` that was sent in time and is not among those `refused`. Also
    /// gives whether its sender waits for a reply.
    pub async fn next_message(
        self: &Arc<Self>,
        op: &Op,
        waiting: Waiting,
        topic: &Topic,
        refused: &[i64],
    ) -> Option<(Claim, Payload, bool)> {
        let until = waiting.until();
        let look = |mailbox: &mut Mailbox, overdue: Option<SystemTime>| {
            let free = |letter: &&Letter| !mailbox.claims.contains_key(&letter.seq) && !refused.contains(&letter.seq);
            let oldest = mailbox.letters.get(topic).and_then(|letters| letters.values().find(free));
            match oldest.filter(|letter| until.is_none_or(|until| letter.sent_at <= until)) {
                Some(letter) if overdue.is_some_and(|due| due < letter.sent_at) => Look::AfterTimers(letter.sent_at),
                Some(Letter { seq, payload: Some(payload), asked, .. }) => Look::Found((*seq, payload.clone(), *asked)),
                letter => {
                    mailbox.wanted.extend(letter.map(|letter| (letter.seq, topic.clone())));
                    Look::Nothing
                }
            }
        };
        let (seq, payload, asked) = self.wait_for(op, until, waiting, Some(topic), look).await?;
        Some((Claim::recorded(self, topic, seq), payload, asked))
    }

    /// Waits for a letter on `topic` that is later than number `seen`, and leaves it for others. Returns its number.
    pub async fn word_after(&self, op: &Op, waiting: Waiting, topic: &Topic, seen: i64) -> Option<i64> {
        let until = waiting.until();
        let look = |mailbox: &mut Mailbox, overdue: Option<SystemTime>| {
            let next = mailbox.letters.get(topic).and_then(|letters| letters.range(seen + 1..).next());
            match next.filter(|(_, letter)| until.is_none_or(|until| letter.sent_at <= until)) {
                Some((_, letter)) if overdue.is_some_and(|due| due < letter.sent_at) => {
                    Look::AfterTimers(letter.sent_at)
                }
                Some((&seq, _)) => Look::Found(seq),
                None => Look::Nothing,
            }
        };
        self.wait_for(op, until, waiting, Some(topic), look).await
    }

    /// Waits for word that the child `id` has ended. `None` means: go and look.
    pub async fn child_report(&self, op: &Op, id: &str) -> Option<Box<Seen>> {
        let topic = Topic::Child(id.to_owned());
        let look = |mailbox: &mut Mailbox, overdue: Option<SystemTime>| {
            match mailbox.letters.get_mut(&topic).and_then(|letters| letters.values_mut().next_back()) {
                Some(letter) if overdue.is_some_and(|due| due < letter.sent_at) => Look::AfterTimers(letter.sent_at),
                // The letter stays, without its contents, for any other wait on the same child.
                Some(letter) => {
                    let (seq, child) = (letter.seq, letter.child.take());
                    mailbox.vacate(seq);
                    Look::Found(child)
                }
                None => Look::Nothing,
            }
        };
        self.wait_for(op, None, Waiting::Child { id: id.to_owned() }, Some(&topic), look).await.flatten()
    }

    /// The child `id` has been retried since its letter, and will send another.
    pub fn forget_child_report(&self, id: &str) {
        let mailbox = &mut self.waits().mailbox;
        if let Some(letters) = mailbox.letters.get_mut(&Topic::Child(id.to_owned())) {
            letters.pop_first();
        }
    }

    pub fn is_subscribed(&self, topic: &str) -> bool {
        self.waits().mailbox.subscribed.contains(topic)
    }

    pub fn note_subscription(&self, topic: &str) {
        let mut waits = self.waits();
        waits.mailbox.subscribed.insert(topic.to_owned());
        (waits.mailbox.complete_at, waits.mailbox.predates_subscription) = (None, true);
        drop(waits);
        self.expect_mail(None);
    }

    /// The inbox numbers of the messages that the workflow has received.
    pub(in crate::engine::run) fn messages_read(&self) -> Vec<i64> {
        let reserved = self.replay.journal().retrial().map(|retrial| retrial.reserved_messages());
        [self.waits().mailbox.read.clone(), reserved.unwrap_or_default()].concat()
    }
}
