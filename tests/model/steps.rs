//! The real steps and operations, and the faults that befall them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use durable::{Error, Result, context, step};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::case::Order;
use crate::interpreter::{Scope, child};
use crate::ledger::Label;
use crate::program::{Step, TOPICS};
use crate::talk;

tokio::task_local! {
    /// Tells a step's body which logical call it is, out of the engine's sight.
    static CALL: (Scope, Label, bool);
}

pub struct Account;

#[step]
async fn pay(_arguments: Vec<String>) -> Result<String> {
    effect().await
}

#[step(name = "book", max_attempts = 2, backoff = "1ms", limit = "books")]
async fn book_in_turn(_arguments: Vec<String>) -> Result<String> {
    effect().await
}

#[step(max_attempts = 2, backoff = "1ms")]
async fn book(_arguments: Vec<String>) -> Result<String> {
    effect().await
}

#[step]
async fn credit(_account: Account, _arguments: Vec<String>) -> Result<String> {
    effect().await
}

#[step]
async fn tick() -> Result<String> {
    effect().await
}

#[step]
async fn reference() -> Result<String> {
    effect().await
}

async fn effect() -> Result<String> {
    let (scope, label, uses_value) = CALL.get();
    let case = &scope.run.case;
    let mut hasher = DefaultHasher::new();
    (case.seed, &label).hash(&mut hasher);
    let mut fate = fastrand::Rng::with_seed(hasher.finish());
    let bad_rounds = [2, 1, 1, 1].get(fate.usize(..20)).copied().unwrap_or(0);
    let is_spared = scope.undoing || case.program.spares_the_first && scope.payee == Some(0);
    let fails = !is_spared && case.round.load(Ordering::SeqCst) < bad_rounds;
    context().annotate("label", &label);
    scope.act(uses_value);
    let execution = {
        let mut ledger = scope.ledger();
        ledger.act(&label, fails);
        ledger.execute(&label, context().idempotency_key())
    };
    if case.program.talks {
        talk::show(&scope, &label).await;
    }
    let (mishap, strikes_at, pause) = (fate.u8(..60), fate.u32(1..=2).min(1 + bad_rounds), fate.u64(..8));
    match mishap {
        _ if execution != strikes_at => {}
        0 => {
            scope.ledger().log.push("waits for a crash".into());
            crate::case::CRASH_WANTED.notify_one();
            std::future::pending().await
        }
        1 | 2 => case.order(Order::PauseAndResume(scope.run.id.clone()), pause < 4).await,
        3 if case.round.load(Ordering::SeqCst) < 4 => case.order(Order::Cancel, pause < 4).await,
        _ => {}
    }
    if fate.u8(..4) == 0 {
        tokio::time::sleep(Duration::from_millis(pause * u64::from(execution % 3))).await;
    }
    match (fails, case.program.one_text) {
        (false, _) => Ok(format!("{label}#{}", fastrand::u32(..))),
        (true, true) => Err(Error::msg("declined")),
        (true, false) => Err(Error::msg(format!("refused with code x{}", fate.u16(..)))),
    }
}

/// One call of the engine. Each gives a string, which is empty after a timeout.
pub enum Operation {
    Step(Step, Vec<String>, bool),
    Reference,
    Uuid,
    Now,
    Sleep(u64),
    Receive(usize, bool),
    Child(usize),
    Ask,
    /// The callback is left here.
    Callback(Arc<Mutex<Option<talk::Opened>>>),
}

pub enum Made {
    Operation(Box<(Operation, Scope, Label)>),
    Branch(String, BoxFuture<'static, Result<String>>),
}

type Site = fn(Made) -> BoxFuture<'static, Result<String>>;

/// One place in the source for each statement, as a written program has.
#[rustfmt::skip]
#[allow(clippy::redundant_closure, reason = "each closure is a place of its own")]
pub const SITES: [Site; 32] = [
    |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m),
    |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m),
    |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m),
    |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m), |m| make(m),
];

#[track_caller]
fn make(made: Made) -> BoxFuture<'static, Result<String>> {
    let (operation, scope, label) = match made {
        Made::Operation(operation) => *operation,
        Made::Branch(name, work) => return durable::branch(name, work).boxed(),
    };
    let (seed, timeout) = (scope.run.case.seed, |timed: bool| timed.then_some(Duration::from_millis(30)));
    let uses_value = matches!(operation, Operation::Step(_, _, true));
    let message = |message: Option<String>| Ok(message.unwrap_or_default());
    let future = match operation {
        Operation::Step(Step::Pay, arguments, _) => pay(arguments).boxed(),
        Operation::Step(Step::Book, arguments, _) if seed % 4 == 0 => book_in_turn(arguments).boxed(),
        Operation::Step(Step::Book, arguments, _) => book(arguments).boxed(),
        Operation::Step(Step::Credit, arguments, _) => credit(Account, arguments).boxed(),
        Operation::Step(Step::Tick, ..) => tick().boxed(),
        Operation::Reference => reference().boxed(),
        Operation::Uuid => durable::uuid().map(|uuid| Ok(uuid.simple().to_string())).boxed(),
        Operation::Now => {
            durable::now().map(|now| Ok(format!("t{}", now.duration_since(std::time::UNIX_EPOCH)?.as_nanos()))).boxed()
        }
        Operation::Sleep(ms) => durable::sleep(Duration::from_millis(ms)).map(|()| Ok(String::new())).boxed(),
        Operation::Receive(2, timed) => {
            durable::wait_for_event(TOPICS[2], &seed.to_string(), timeout(timed)).map(message).boxed()
        }
        Operation::Receive(topic, timed) => durable::recv(TOPICS[topic], timeout(timed)).map(message).boxed(),
        Operation::Ask => talk::ask(&scope, &label),
        Operation::Callback(slot) => {
            *slot.lock().unwrap() = Some(talk::callback());
            std::future::ready(Ok(String::new())).boxed()
        }
        Operation::Child(id) => {
            child(seed, id, label.clone(), scope.payee).into_future().map(|ended| Ok(ended?)).boxed()
        }
    };
    CALL.scope((scope, label, uses_value), future).boxed()
}
