//! What a run owes to those who wait for it, apart from replies: a verdict on each answer to a callback, also while it
//! awaits something else, and word of what it has dropped.
//!
//! None of it is recorded. Every replay comes to the same errands, and they are safe to repeat.

use std::collections::HashMap;
use std::mem::take;
use std::sync::Arc;
use std::time::SystemTime;

use super::Mailbox;
use crate::codec::Payload;
use crate::engine::run::Run;
use crate::error::panic;
use crate::model::{Fence, Notice, WarningKind};
use crate::store::inbox::{self, Topic};
use crate::store::{StoreResult, callbacks, persist, requests};

/// Why a payload is not what a receive takes.
pub(crate) type Fits = fn(&Payload) -> Result<(), String>;

#[derive(Default)]
pub(super) struct Errands {
    /// The open callbacks, by digest.
    screens: HashMap<String, (Fits, Option<SystemTime>)>,
    /// Those that may have answers to judge.
    unscreened: Vec<String>,
    dropped_requests: Vec<i64>,
    dropped_callbacks: Vec<String>,
}

pub(in crate::engine::run) enum Errand {
    Judge { digest: String, fits: Fits, letters: Vec<i64> },
    GiveUp { letters: Vec<i64>, callbacks: Vec<String> },
}

impl Errands {
    pub fn is_screening(&self) -> bool {
        !self.screens.is_empty()
    }

    pub fn note_letter(&mut self, topic: &Topic) {
        if let Topic::Callback(digest) = topic {
            self.unscreened.push(digest.clone());
        }
    }
}

impl Mailbox {
    pub fn has_errands(&self) -> bool {
        let Errands { screens, dropped_requests, dropped_callbacks, .. } = &self.errands;
        screens.len() + dropped_requests.len() + dropped_callbacks.len() > 0
    }

    pub fn next_errand(&mut self) -> Option<Errand> {
        let errands = &mut self.errands;
        if !errands.dropped_requests.is_empty() || !errands.dropped_callbacks.is_empty() {
            let (letters, callbacks) = (take(&mut errands.dropped_requests), take(&mut errands.dropped_callbacks));
            return Some(Errand::GiveUp { letters, callbacks });
        }
        while let Some(digest) = errands.unscreened.pop() {
            let Some(&(fits, until)) = errands.screens.get(&digest) else { continue };
            let all = self.letters.get(&Topic::Callback(digest.clone())).into_iter().flat_map(|all| all.values());
            let in_time = all.filter(|letter| until.is_none_or(|until| letter.sent_at <= until));
            let letters: Vec<i64> = in_time.map(|letter| letter.seq).collect();
            // The wait itself is at one that is claimed.
            if letters.first().is_some_and(|first| !self.claims.contains_key(first)) {
                return Some(Errand::Judge { digest, fits, letters });
            }
        }
        None
    }
}

impl Errand {
    /// Returns the letters that it has sent back. `fence` is from when they were in the mailbox.
    pub async fn run(self, run: &Run, fence: Fence) -> StoreResult<Vec<(Topic, i64)>> {
        let (db, mut sent_back) = (&run.core().db, Vec::new());
        let (digest, fits, letters) = match self {
            Self::Judge { digest, fits, letters } => (digest, fits, letters),
            Self::GiveUp { letters, callbacks } => {
                persist("tell of dropped requests", || requests::give_up(db, fence, &letters, &callbacks)).await?;
                return Ok(sent_back);
            }
        };
        for letter in letters {
            let seqs = [letter];
            let contents = persist("read an answer", || inbox::fetch(db, fence.key, &seqs)).await?;
            let Some(Some(payload)) = contents.first() else { continue };
            let Err(why) = panic::catch(|| fits(payload)).unwrap_or_else(|panic| Err(panic.to_string())) else {
                match persist("accept an answer", || callbacks::accept(db, fence, &digest)).await? {
                    Some(()) => run.stop_screening(&digest),
                    None => run.doubt_the_server(),
                }
                break;
            };
            if run.send_back(fence, letter, "callback", &why).await? != Some(true) {
                break;
            }
            sent_back.push((Topic::Callback(digest.clone()), letter));
        }
        Ok(sent_back)
    }
}

/// Has the answers to a callback judged for as long as it lives. If the wait has no end by then, its token expires.
pub(crate) struct Screen {
    run: Arc<Run>,
    digest: String,
}

impl Screen {
    pub fn new(run: &Arc<Run>, digest: &str, fits: Fits, until: Option<SystemTime>) -> Self {
        let errands = &mut run.waits().mailbox.errands;
        errands.screens.insert(digest.to_owned(), (fits, until));
        errands.unscreened.push(digest.to_owned());
        Self { run: run.clone(), digest: digest.to_owned() }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let errands = &mut self.run.waits().mailbox.errands;
        errands.dropped_callbacks.extend(errands.screens.remove_entry(&self.digest).map(|(digest, _)| digest));
    }
}

impl Run {
    /// The callback has its answer, or has timed out.
    pub fn stop_screening(&self, digest: &str) {
        self.waits().mailbox.errands.screens.remove(digest);
    }

    /// Its sender is told if the run takes another turn. Otherwise it learns of the run's end, or a replay has it again.
    pub fn drop_request(&self, letter: i64) {
        self.waits().mailbox.errands.dropped_requests.push(letter);
        self.replay.notifier.notify_unless_attended();
    }

    /// What a body has dropped by being stopped is not dropped for good: its callers are to learn of the run's end.
    pub(in crate::engine::run) fn forget_dropped(&self) {
        if let Some(waits) = self.waits.lock().as_mut() {
            let errands = &mut waits.mailbox.errands;
            (errands.dropped_requests, errands.dropped_callbacks) = Default::default();
        }
    }

    /// Tells the sender of a request that it does not decode. Returns false if it did decode before, under other code,
    /// and `None` if the server has changed, so that the inbox will be read again.
    pub async fn send_back(&self, fence: Fence, letter: i64, topic: &str, why: &str) -> StoreResult<Option<bool>> {
        let db = &self.core().db;
        let is_sent_back = persist("send a request back", || requests::send_back(db, fence, letter, why)).await?;
        if is_sent_back.is_none() {
            self.doubt_the_server();
        } else if is_sent_back == Some(true) {
            let message = format!("a request on {topic:?} did not decode, and its sender was told so: {why}");
            self.warn(Notice::new(WarningKind::RequestRefused, topic, message));
        }
        Ok(is_sent_back)
    }
}
