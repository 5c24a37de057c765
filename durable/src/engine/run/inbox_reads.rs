//! Brings a run its mail, within the memory budget, and runs its errands between reads.

use std::sync::Arc;
use std::time::SystemTime;

use futures_util::future::BoxFuture;

use super::Run;
use super::mailbox::{Errand, Mailbox};
use crate::codec::Payload;
use crate::engine::capacity::Allowance;
use crate::model::Fence;
use crate::store::inbox::{self, Page, Topic};
use crate::store::{StoreResult, persist};

/// How many bytes of contents are read at once before anything has asked for them.
const AHEAD: usize = 256 << 10;

/// How often a message is in memory on its way into the journal.
const COPIES: usize = 4;

pub(super) enum Delivery {
    /// With the time at which its read began.
    Page(Page, SystemTime, Allowance),
    /// Of letters that came without them.
    Contents(Topic, Vec<(i64, Option<Payload>)>, Allowance),
    /// An errand is done, and has sent these letters back.
    SentBack(Vec<(Topic, i64)>),
    /// It was asked of a server that the run has left since.
    Stale,
}

/// The read that `mailbox` needs next, if any.
pub(super) fn next(run: &Arc<Run>, mailbox: &mut Mailbox) -> Option<BoxFuture<'static, StoreResult<Delivery>>> {
    let (read, server, run) = (read(run, mailbox)?, run.fence().basis.server, run.clone());
    Some(Box::pin(async move {
        let delivery = read.await;
        if run.fence().basis.server == server { delivery } else { Ok(Delivery::Stale) }
    }))
}

fn read(run: &Arc<Run>, mailbox: &mut Mailbox) -> Option<BoxFuture<'static, StoreResult<Delivery>>> {
    let key = run.facts.fence.key;
    if let Some((topic, seqs, bytes)) = mailbox.next_to_fetch(AHEAD) {
        let core = Arc::clone(run.core());
        return Some(Box::pin(async move {
            let room = core.memory.take(bytes * COPIES).await;
            let contents = persist("read a message", || inbox::fetch(&core.db, key, &seqs)).await?;
            Ok(Delivery::Contents(topic, seqs.into_iter().zip(contents).collect(), room))
        }));
    }
    if let Some(errand) = mailbox.next_errand() {
        return Some(Box::pin(attend_to(errand, run.clone(), run.fence())));
    }
    if !mailbox.wants_reading() {
        return None;
    }
    let (core, after, began) = (Arc::clone(run.core()), mailbox.begin_reading(), run.now());
    Some(Box::pin(async move {
        let mut room = core.memory.spare_for_mail(AHEAD);
        let page = persist("read a run's inbox", || inbox::read(&core.db, key, after, room.bytes())).await?;
        let read = page.letters.iter().filter(|letter| letter.payload.is_some() || letter.child.is_some());
        let room = room.split(read.map(|letter| letter.size).sum());
        Ok(Delivery::Page(page, began, room))
    }))
}

async fn attend_to(errand: Errand, run: Arc<Run>, fence: Fence) -> StoreResult<Delivery> {
    match errand.run(&run, fence).await {
        Err(error) if error.is_fenced() => run.abandon().await,
        sent_back => sent_back.map(Delivery::SentBack),
    }
}
