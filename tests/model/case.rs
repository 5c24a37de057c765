//! One program from its start to its success, with the operator who sees it there.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use durable::{Durable, Filter, Status};
use tokio::sync::{Notify, mpsc};

use crate::interpreter::root;
use crate::ledger::{Label, Ledger};
use crate::program::{Program, TOPICS};
use crate::{help, talk};

static CASES: LazyLock<Mutex<HashMap<u64, Arc<Case>>>> = LazyLock::new(Mutex::default);

/// When the machine is so busy that executors die before they have recovered anything, hundreds of runs become suspects.
const PATIENCE: Duration = Duration::from_secs(900);

pub static CRASH_WANTED: Notify = Notify::const_new();

#[derive(Debug)]
pub enum Order {
    PauseAndResume(String),
    Cancel,
    Complete,
}

pub struct Case {
    pub seed: u64,
    pub program: Program,
    /// How often the operator has mended the world. No step fails after two.
    pub round: AtomicU32,
    /// The id of the run whose books are open.
    current: Mutex<String>,
    ledger: Mutex<Ledger>,
    /// For the stragglers of a run that has been re-run.
    closed: Mutex<Ledger>,
    /// By run and by what an operator would call them, the calls of its latest execution.
    pub picks: Mutex<HashMap<(String, String), Label>>,
    /// By run, the calls that it last failed through.
    pub culprits: Mutex<HashMap<String, Vec<Label>>>,
    pub children: Mutex<HashSet<String>>,
    /// The tokens that have been handed over and whose answers have yet to arrive.
    pub tokens: Mutex<HashMap<String, Label>>,
    orders: mpsc::UnboundedSender<Order>,
}

/// What it took to bring a program to its end.
#[derive(Default, Debug)]
pub struct Effort {
    pub retries: u32,
    pub reruns: u32,
    pub cancels: u32,
    pub holds: u32,
    /// Pauses to ask which call is which.
    pub doubts: u32,
    /// Pauses to ask which error failed the run, and retries that failed again without a guess.
    pub blames: u32,
    pub time: Duration,
}

impl Case {
    pub fn of(seed: u64) -> Arc<Self> {
        CASES.lock().unwrap()[&seed].clone()
    }

    pub fn is_current(&self, id: &str) -> bool {
        id.starts_with(&*self.current.lock().unwrap())
    }

    /// A re-run begins before its messages can be sent.
    pub fn has_messages_ahead(&self, id: &str) -> bool {
        self.program.sent_ahead && id.starts_with(&format!("{}-a", self.seed))
    }

    pub fn ledger(&self, id: &str) -> MutexGuard<'_, Ledger> {
        if self.is_current(id) { &self.ledger } else { &self.closed }.lock().unwrap()
    }

    /// From a step. With `lingers` it is still under way when the order is carried out; otherwise they race.
    pub async fn order(&self, order: Order, lingers: bool) {
        if self.orders.send(order).is_ok() && lingers {
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    pub fn hand_over(&self, token: &str, label: &Label) {
        self.tokens.lock().unwrap().insert(token.to_owned(), label.clone());
        let _ = self.orders.send(Order::Complete);
    }

    fn complete_all(&self, engine: &Durable) {
        self.tokens
            .lock()
            .unwrap()
            .iter()
            .for_each(|(token, label)| talk::complete(engine, token.clone(), label.clone()));
    }

    /// Returns whether it is the usual loop, what it took, and the first violation with all that led to it.
    pub async fn conduct(seed: u64, talks: bool, engine: Durable) -> (bool, Effort, Option<(String, String)>) {
        let (orders, inbox) = mpsc::unbounded_channel();
        let case = Arc::new(Self {
            seed,
            program: Program::generate(seed, talks),
            round: 0.into(),
            current: format!("{seed}-a").into(),
            ledger: Mutex::default(),
            closed: Mutex::default(),
            picks: Mutex::default(),
            culprits: Mutex::default(),
            children: Mutex::default(),
            tokens: Mutex::default(),
            orders,
        });
        CASES.lock().unwrap().insert(seed, case.clone());
        let (mut effort, began) = (Effort::default(), Instant::now());
        let ended = tokio::time::timeout(PATIENCE, case.operate(&engine, inbox, &mut effort)).await;
        effort.time = began.elapsed();
        let ended = match ended {
            Ok(ended) => ended,
            Err(_) => {
                let runs = engine.list(Filter::incomplete().id_prefix(format!("{seed}-"))).await.unwrap().runs;
                let runs: Vec<_> = runs.iter().map(|run| (&run.id, run.status, &run.waiting, run.recoveries)).collect();
                Err(format!("it hangs: somewhere: {runs:?}"))
            }
        };
        let mut ledger = case.ledger.lock().unwrap();
        ended.unwrap_or_else(|why| ledger.violation(why));
        if case.program.usual && effort.doubts + effort.blames > 0 {
            ledger.violation("rule 2: the usual loop needed help".into());
        }
        let log = std::mem::take(&mut ledger.log);
        let story = |first: &String| (first.clone(), format!("seed {seed}: {:?}\n{}", case.program, log.join("\n")));
        (case.program.usual, effort, ledger.violations.first().map(story))
    }

    pub fn note(&self, what: String) {
        self.ledger.lock().unwrap().log.push(format!("== {what}"));
    }

    async fn operate(
        &self,
        engine: &Durable,
        mut orders: mpsc::UnboundedReceiver<Order>,
        effort: &mut Effort,
    ) -> Result<(), String> {
        let mut id = self.current.lock().unwrap().clone();
        root(self.seed).id(&id).on(engine).start().await.unwrap();
        let mut sent = self.send(engine, &id).await;
        while effort.retries + effort.doubts + effort.blames < 60 && self.ledger(&id).violations.is_empty() {
            let handle = engine.handle::<String>(&id);
            let status = tokio::select! {
                status = handle.settled() => status.unwrap(),
                Some(order) = orders.recv() => {
                    self.obey(engine, &id, order, effort).await;
                    continue;
                }
                () = tokio::time::sleep(Duration::from_secs(3)) => {
                    self.complete_all(engine);
                    let children: Vec<String> = self.children.lock().unwrap().iter().cloned().collect();
                    for child in children {
                        if self.is_current(&child) && engine.status(&child).await.unwrap() == Status::Paused {
                            help::answer(self, engine, &child, effort).await?;
                        }
                    }
                    continue;
                }
            };
            self.note(format!("{status}"));
            match status {
                Status::Success => {
                    if self.program.talks {
                        talk::check_stream(engine, &id).await?;
                    }
                    let received = self.ledger(&id).received.clone();
                    // A re-run needs no message on a topic that the old run has drained.
                    let is_read =
                        |message: &str| received.contains(&format!("{} last", message.rsplit_once(' ').unwrap().0));
                    let is_due = |message: &str| effort.reruns == 0 || is_read(message);
                    let lost = sent.iter().find(|message| !received.contains(*message) && is_due(message));
                    return lost.map_or(Ok(()), |lost| Err(format!("rule 4: a message was lost: {lost}")));
                }
                Status::Paused => help::answer(self, engine, &id, effort).await?,
                _ if self.mend(engine, &mut id, status, effort).await? => sent = self.send(engine, &id).await,
                _ => {}
            }
        }
        Err("it never succeeds".into())
    }

    async fn obey(&self, engine: &Durable, id: &str, order: Order, effort: &mut Effort) {
        self.note(format!("{order:?}"));
        match order {
            Order::Cancel => {
                effort.cancels += 1;
                engine.cancel(id).await.unwrap();
                // The body may have drained its topics by now, and its compensations may receive too.
                for (topic, _) in TOPICS.iter().enumerate().filter(|_| self.program.undoes) {
                    for number in 0..self.program.appetite(topic) {
                        self.post(engine, id, topic, &format!("{id} spare {topic} {}.{number}", effort.cancels)).await;
                    }
                }
            }
            Order::Complete => self.complete_all(engine),
            Order::PauseAndResume(run) => {
                if engine.pause(&run).await.is_ok() {
                    effort.holds += 1;
                    engine.resume(&run).await.unwrap();
                }
            }
        }
    }

    async fn post(&self, engine: &Durable, id: &str, topic: usize, message: &str) {
        match TOPICS[topic] {
            name @ "event" => engine.emit(name, &self.seed.to_string(), message).await.unwrap(),
            name => engine.send(id, name, message).await.unwrap(),
        }
    }

    /// Sends all that the program can take, and a last one.
    async fn send(&self, engine: &Durable, id: &str) -> Vec<String> {
        let (mut sent, mut rng) = (Vec::new(), fastrand::Rng::with_seed(self.seed));
        for (topic, name) in TOPICS.iter().enumerate().filter(|(topic, _)| self.program.appetite(*topic) > 0) {
            for number in (0..self.program.appetite(topic)).map(|n| n.to_string()).chain(["last".into()]) {
                if !self.program.sent_ahead && rng.u8(..3) == 0 {
                    tokio::time::sleep(Duration::from_millis(rng.u64(..60))).await;
                }
                let message = format!("{id} {name} {number}");
                self.post(engine, id, topic, &message).await;
                sent.push(message);
            }
        }
        if self.program.sent_ahead && !sent.is_empty() {
            engine.send(id, "go", &()).await.unwrap();
        }
        sent
    }

    /// Retries the run, or re-runs it and returns true.
    async fn mend(
        &self,
        engine: &Durable,
        id: &mut String,
        ended: Status,
        effort: &mut Effort,
    ) -> Result<bool, String> {
        let history = if self.program.undoes { Some(engine.history(&*id).await.unwrap()) } else { None };
        let mut operations = history.iter().flat_map(|history| &history.operations);
        let compensated = operations.any(|op| op.kind == durable::OperationKind::Compensation);
        let unpaid = {
            let ledger = self.ledger(id);
            ledger.owed.iter().find(|undo| !ledger.has_succeeded(undo)).cloned()
        };
        if let Some(undo) = unpaid.filter(|_| !history.as_ref().is_some_and(help::names_what_was_not_undone)) {
            return Err(format!("rule 4: an undo was left out: {undo}"));
        }
        let is_fruitless = self.round.fetch_add(1, Ordering::SeqCst) >= 2 && ended == Status::Error;
        let may_rerun = !self.program.usual && effort.reruns == 0 && self.seed.is_multiple_of(8);
        if compensated || may_rerun {
            let new_id = format!("{}-{}", self.seed, char::from(b'b' + effort.reruns as u8));
            effort.reruns += 1;
            self.note(format!("re-run as {new_id}"));
            *self.current.lock().unwrap() = new_id.clone();
            self.ledger(&new_id).begin_rerun(compensated);
            engine.rerun(std::mem::replace(id, new_id.clone())).id(new_id).start().await.unwrap();
            return if effort.reruns < 20 { Ok(true) } else { Err("it never succeeds".into()) };
        }
        effort.retries += 1;
        effort.blames += u32::from(is_fruitless);
        self.note("retry".into());
        if is_fruitless { help::repeat_culprits(self, engine, id).await } else { engine.retry(&*id).await }
            .map_err(|error| format!("a retry is refused: {error}"))?;
        Ok(false)
    }
}
