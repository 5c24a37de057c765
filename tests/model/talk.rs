//! Requests, callbacks, progress and streams.

use std::collections::{BTreeMap, HashSet};

use durable::{Durable, Result, StreamEvent, Topic, context, step, workflow};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryStreamExt};

use crate::case::Case;
use crate::interpreter::Scope;
use crate::ledger::Label;

pub const IS_POSSIBLE: bool = true;

const SERVE: Topic<Label, String> = Topic::new("serve");

/// A request that came twice would be served under two keys.
#[step]
async fn serve(seed: u64, label: &str) -> String {
    Case::of(seed).ledger(context().workflow_id()).execute(label, context().idempotency_key());
    format!("{label}#{}", fastrand::u32(..))
}

#[workflow]
async fn teller(seed: u64) -> Result<()> {
    for _ in 0..3 {
        let request = SERVE.next(None).await.unwrap();
        let receipt = serve(seed, &request.message).await;
        request.reply(receipt).await;
    }
    durable::continue_as_new(teller(seed)).await
}

#[track_caller]
pub fn ask(scope: &Scope, label: &Label) -> BoxFuture<'static, Result<String>> {
    let asked = durable::ask(format!("{}.teller", scope.run.id), SERVE, label).or_start(teller(scope.run.case.seed));
    asked.map(|reply| Ok(reply?)).boxed()
}

pub type Opened = BoxFuture<'static, (String, BoxFuture<'static, Option<String>>)>;

/// Gives a token, and the wait for its answer.
#[track_caller]
pub fn callback() -> Opened {
    durable::callback(None).map(|callback| (callback.token().to_owned(), callback.boxed())).boxed()
}

/// The token may have expired with its run, or not be open yet in a re-run. The operator comes back to it.
pub fn complete(engine: &Durable, token: String, label: Label) {
    let engine = engine.clone();
    tokio::spawn(async move { drop(engine.complete(&token, &format!("{label}#{}", fastrand::u32(..))).await) });
}

/// From a step.
pub async fn show(scope: &Scope, label: &Label) {
    if let Some(other) = context().last_progress::<Label>().filter(|last| last != label) {
        scope.ledger().violation(format!("rule 1: another's progress: {label} got that of {other}"));
    }
    context().progress(label).await;
    durable::append("said", label).await;
}

/// However often a step has run, only its last execution's item counts.
pub async fn check_stream(engine: &Durable, id: &str) -> std::result::Result<(), String> {
    let (mut said, mut events) = (BTreeMap::new(), engine.follow_events::<Label>(id, "said", 0));
    while let Some(event) = events.try_next().await.unwrap() {
        match event {
            StreamEvent::Item { index, value } => drop(said.insert(index, value)),
            restart => said.retain(|&index, _| !restart.voids(index)),
        }
    }
    let mut seen = HashSet::new();
    said.values()
        .find(|label| !seen.insert(*label))
        .map_or(Ok(()), |label| Err(format!("rule 4: an item counts twice: {label}")))
}
