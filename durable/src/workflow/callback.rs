//! One-time tokens with which an outsider ends a wait.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use uuid::Uuid;

use super::operation::Operation;
use super::receive::{fits, receive};
use crate::codec::{Fingerprint, Payload};
use crate::engine::run::{Scope, Screen};
use crate::replay::{CallbackChange, Calling, OperationKind, Rider, Source, State};
use crate::store::inbox::Topic;

/// A wait for one answer, and the token that gives it. Await it for the answer; `None` means that it timed out.
///
/// Dropping it makes the token expire.
#[must_use = "its token expires when it is dropped"]
pub struct Callback<T> {
    token: String,
    /// The lock only makes it `Sync`.
    answer: Mutex<BoxFuture<'static, Option<T>>>,
}

/// Makes an unguessable token that ends one wait, once. Hand it to an outsider in a step, and then await the callback.
///
/// [`Durable::complete`](crate::Durable::complete) takes the token with an answer, which may come before the await.
/// `timeout` counts from here; with `None` it never times out. The token also expires when the run ends or continues as new.
///
/// ```no_run
/// # use std::time::Duration;
/// # #[durable::step] async fn send_mail(token: &str) -> durable::Result<()> { Ok(()) }
/// # async fn example() -> durable::Result<()> {
/// let callback = durable::callback::<bool>(Duration::from_secs(86_400)).await;
/// send_mail(callback.token()).await?;
/// let approved = callback.await.unwrap_or(false);
/// # Ok(()) }
/// ```
///
/// # Panics
///
/// Outside a workflow, and inside a step.
#[track_caller]
#[allow(clippy::async_yields_async, reason = "the token is handed out between the two awaits")]
pub fn callback<T: DeserializeOwned + 'static>(
    timeout: impl Into<Option<Duration>>,
) -> impl Future<Output = Callback<T>> + Send + 'static {
    let operation = Operation::call(OperationKind::Value, "token")
        .expect("durable::callback must be called from a workflow, not from a step or from outside");
    let (timeout, source) = (timeout.into(), Location::caller());
    async move {
        if !operation.op.is_recorded() {
            operation.op.permit().await;
            let token = format!("{}{}", Uuid::new_v4().simple(), Uuid::new_v4().simple());
            let opens = Rider::callback(&digest(&token), CallbackChange::Open, None);
            let outcome = operation.outcome(State::Ok).with_payload(Some(Payload::from_json(&token.into())));
            operation.op.submit(outcome.with_detail(|detail| detail.rider = Some(opens)));
        }
        let token = operation.value().await;
        Callback::new(&operation, token, timeout, source)
    }
}

/// What is stored of a token, outside the journal.
pub(crate) fn digest(token: &str) -> String {
    Uuid::new_v5(&Uuid::NAMESPACE_OID, token.as_bytes()).simple().to_string()
}

/// Begins a wait, and returns when it ends. No step hands the token out before that has committed: in a re-run, an answer
/// would be taken for a repeat of the one that the original got.
fn open(wait: &Operation, digest: &str, timeout: Option<Duration>) -> Option<SystemTime> {
    let until = wait.in_time(timeout);
    let opens = Rider::callback(digest, CallbackChange::Open, until);
    wait.op
        .submit_ahead(wait.outcome(State::Begun).with_detail(|note| (note.until, note.rider) = (until, Some(opens))));
    until
}

impl<T: DeserializeOwned + 'static> Callback<T> {
    fn new(made_by: &Operation, token: String, timeout: Option<Duration>, source: Source) -> Self {
        let branch = Scope::of_workflow().map_or(made_by.branch, |scope| scope.branch);
        let call = Calling::new(branch, OperationKind::Callback, "callback".into(), made_by.run.now());
        let call = Calling { source: Some(source), arguments: Fingerprint::of(&token), ..call };
        let (wait, digest) = (Operation::in_run(made_by.run.clone(), call), digest(&token));
        let (mut until, mut screen) = (None, None);
        if !wait.op.is_recorded() {
            let begun = wait.op.notes(|notes| notes.first().map(|note| note.outcome.detail.as_ref()?.until));
            until = begun.unwrap_or_else(|| open(&wait, &digest, timeout));
            screen = Some(Screen::new(&wait.run, &digest, fits::<T>, until));
        }
        let answer = receive(wait, Topic::Callback(digest), until);
        let answer = async move {
            let _screen = screen;
            Some(answer.await?.message)
        };
        Self { token, answer: Mutex::new(Box::pin(answer)) }
    }
}

impl<T> Callback<T> {
    /// The token: 64 hexadecimal digits, the same on every replay. Whoever has it can answer, so keep it out of logs.
    pub fn token(&self) -> &str {
        &self.token
    }
}

impl<T> Future for Callback<T> {
    type Output = Option<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.get_mut().answer.get_mut().as_mut().poll(cx)
    }
}

impl<T> std::fmt::Debug for Callback<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Callback").finish_non_exhaustive()
    }
}
