//! Runs a program as a workflow, and tells the ledger what the workflow gets.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard};

use durable::{Error, workflow};
use futures_util::future::{BoxFuture, Either, join_all, select, try_join_all};
use futures_util::{FutureExt, StreamExt, stream};

use crate::case::Case;
use crate::ledger::{Label, Ledger};
use crate::program::{Arguments, Block, Does, Each, Lanes, PAYEES, Report, Statement, Step, TOPICS};
use crate::steps::{Made, Operation, SITES};

/// One execution of one workflow.
pub struct Execution {
    pub case: Arc<Case>,
    pub id: String,
    /// The label of the call that started it, and a slash.
    prefix: String,
    received: Mutex<HashSet<String>>,
    /// How many calls of each name each branch has made.
    counts: Mutex<HashMap<(String, String), u32>>,
}

/// What one line of work has learned, and must be right before that line has an effect.
#[derive(Clone, Default)]
struct Learned {
    wrong: Option<String>,
    outcomes: Vec<(Label, String)>,
    /// The first compensation, which a cancel may come too soon for.
    owed: Option<Label>,
}

#[derive(Clone)]
pub struct Scope {
    pub run: Arc<Execution>,
    pub payee: Option<usize>,
    pub undoing: bool,
    value: Option<(Label, String)>,
    path: String,
    learned: Arc<Mutex<Learned>>,
    /// For each loop around it, the errors in it that nothing has caught.
    uncaught: Vec<Arc<Mutex<HashSet<Label>>>>,
}

/// An error, and the calls whose errors it comes of.
struct Fault(Error, Vec<Label>);

type Ran = Result<(), Fault>;

#[workflow]
pub async fn root(seed: u64) -> durable::Result<String> {
    let scope = Scope::new(seed, String::new(), None);
    let case = scope.run.case.clone();
    if case.program.sent_ahead && (0..TOPICS.len()).any(|topic| case.program.appetite(topic) > 0) {
        durable::recv::<()>("go", None).await;
    }
    scope.conclude(scope.clone().block(case.program.body.clone()).await)?;
    for topic in (0..TOPICS.len()).filter(|&topic| case.program.appetite(topic) > 0) {
        loop {
            let message = scope.make(0, Operation::Receive(topic, false), "the rest").await?;
            scope.take(&message);
            if message.ends_with("last") {
                break;
            }
        }
    }
    Ok(String::new())
}

#[workflow]
pub async fn child(seed: u64, statement: usize, label: Label, payee: Option<usize>) -> durable::Result<String> {
    let scope = Scope::new(seed, format!("{label}/"), payee);
    let case = scope.run.case.clone();
    // A re-run may await a child of the old run, which is then in other books.
    if case.is_current(&scope.run.id) {
        case.children.lock().unwrap().insert(scope.run.id.clone());
        scope.ledger().execute(&label, scope.run.id.clone());
    }
    scope.conclude(scope.clone().block(case.program.find(statement).does.blocks()[0].clone()).await)?;
    Ok(label)
}

impl Scope {
    fn new(seed: u64, prefix: String, payee: Option<usize>) -> Self {
        let (case, id) = (Case::of(seed), durable::context().workflow_id().to_owned());
        case.ledger(&id).log.push(format!("-- {id} is invoked"));
        let run = Arc::new(Execution { case, id, prefix, received: Mutex::default(), counts: Mutex::default() });
        let (path, learned, uncaught) = Default::default();
        Self { run, payee, undoing: false, value: None, path, learned, uncaught }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.run.case.ledger(&self.run.id)
    }

    fn conclude(&self, ran: Ran) -> durable::Result<()> {
        match ran {
            Ok(()) => {
                // To return is no effect, so a cancel may still come before the first compensation is known of.
                self.learned.lock().unwrap().owed = None;
                self.act(false)
            }
            Err(Fault(error, culprits)) => {
                self.ledger().fail_through(&culprits);
                self.run.case.culprits.lock().unwrap().insert(self.run.id.clone(), culprits);
                return Err(error);
            }
        }
        Ok(())
    }

    /// What it has learned is about to leave the run.
    pub fn act(&self, uses_value: bool) {
        let (learned, mut ledger) = (self.learned.lock().unwrap().clone(), self.ledger());
        ledger.owed.extend(learned.owed);
        learned.wrong.into_iter().for_each(|wrong| ledger.violation(wrong));
        learned.outcomes.iter().for_each(|(label, outcome)| ledger.settle(label, outcome));
        if let Some((label, value)) = self.value.as_ref().filter(|_| uses_value) {
            ledger.use_value(label, value);
        }
    }

    fn doubt(&self, wrong: Option<String>) {
        let mut learned = self.learned.lock().unwrap();
        learned.wrong = learned.wrong.take().or(wrong);
    }

    /// A wait or a race must end as it did before, unless that was with the error that failed the run.
    fn learn(&self, label: &str, outcome: &str) {
        let before = self.ledger().outcome(label).cloned();
        let changed = before.filter(|before| before != outcome && !self.ledger().is_culprit(before));
        self.doubt(changed.map(|before| format!("rule 4: an outcome changed: {label} from {before:?} to {outcome:?}")));
        self.learned.lock().unwrap().outcomes.push((label.to_owned(), outcome.to_owned()));
    }

    fn take(&self, message: &str) {
        if !self.run.received.lock().unwrap().insert(message.to_owned()) {
            self.ledger().violation(format!("rule 4: a message came twice: {message}"));
        }
        self.ledger().received.insert(message.to_owned());
    }

    /// `work` as a line of its own, whose lessons count here once it has ended.
    fn apart<T>(&self, work: impl FnOnce(Self) -> BoxFuture<'static, T>) -> BoxFuture<'static, T>
    where
        T: 'static,
    {
        let learned = Arc::new(Mutex::new(self.learned.lock().unwrap().clone()));
        let (outer, work) = (self.clone(), work(Self { learned: learned.clone(), ..self.clone() }));
        let merge = move |value| {
            let Learned { wrong, outcomes, owed } = learned.lock().unwrap().clone();
            outer.doubt(wrong);
            let mut all = outer.learned.lock().unwrap();
            let new: Vec<_> = outcomes.into_iter().filter(|outcome| !all.outcomes.contains(outcome)).collect();
            all.outcomes.extend(new);
            all.owed = all.owed.take().or(owed);
            value
        };
        work.map(merge).boxed()
    }

    fn label(&self, id: usize) -> Label {
        format!("{}{id}{}", self.run.prefix, self.payee.map(|who| format!(":{}", PAYEES[who])).unwrap_or_default())
    }

    fn count(&self, name: &str) -> u32 {
        let mut counts = self.run.counts.lock().unwrap();
        *counts.entry((self.path.clone(), name.to_owned())).and_modify(|count| *count += 1).or_insert(1)
    }

    fn note_pick(&self, name: &str, label: &str) {
        if !self.undoing {
            let picked = (self.run.id.clone(), format!("{}/{name}#{}", self.path, self.count(name)));
            self.run.case.picks.lock().unwrap().insert(picked, label.to_owned());
        }
    }

    fn make(&self, id: usize, operation: Operation, label: &str) -> BoxFuture<'static, durable::Result<String>> {
        let name = match &operation {
            Operation::Step(step, ..) => Some(format!("{step:?}").to_lowercase()),
            Operation::Reference => Some("reference".into()),
            Operation::Child(_) => Some("child".into()),
            Operation::Ask => Some("serve".into()),
            Operation::Receive(topic, _) => Some(TOPICS[*topic].into()),
            _ => None,
        };
        name.into_iter().for_each(|name| self.note_pick(&name, label));
        let is_wrapped = self.run.case.program.one_site && matches!(operation, Operation::Step(..));
        SITES[if is_wrapped { 0 } else { id % SITES.len() }](Made::Operation(Box::new((
            operation,
            self.clone(),
            label.to_owned(),
        ))))
    }

    fn arguments(&self, id: usize, arguments: Arguments) -> Vec<String> {
        let (payee, value) = (self.payee.map(|who| PAYEES[who].to_owned()), self.value.clone().map(|(_, value)| value));
        let given = match arguments {
            Arguments::Payee => [payee, None],
            Arguments::PayeeAndValue => [payee, value],
            Arguments::Value => return value.into_iter().collect(),
            Arguments::Amount => return vec![format!("{}00", 1 + self.payee.unwrap_or(0) / 2)],
            Arguments::Constant => [None, None],
        };
        given.into_iter().flatten().chain([format!("purpose{id}")]).collect()
    }

    /// Calls the operation now, and gives what it returns.
    fn operation(&self, Statement { id, does }: &Statement) -> BoxFuture<'static, Result<String, Fault>> {
        let operation = match *does {
            Does::Call(step, arguments) => {
                let uses_value = step != Step::Tick && matches!(arguments, Arguments::PayeeAndValue | Arguments::Value);
                Operation::Step(step, self.arguments(*id, arguments), uses_value)
            }
            Does::Uuid => Operation::Uuid,
            Does::Now => Operation::Now,
            Does::Reference => Operation::Reference,
            Does::Sleep(ms) => Operation::Sleep(ms),
            Does::Receive(topic, timed) => Operation::Receive(topic, timed),
            Does::Ask => Operation::Ask,
            _ => Operation::Child(*id),
        };
        let (scope, does, label) = (self.clone(), does.clone(), self.label(*id));
        let check = move |result: durable::Result<String>| {
            let got = result.as_deref().map_err(drop);
            scope.ledger().log.push(format!("  {label} gets {got:?}"));
            let wrong = match (does, got) {
                (Does::Sleep(_) | Does::Uuid | Does::Now, _) => None,
                (Does::Receive(..), Ok(message)) => {
                    scope.learn(&label, message);
                    scope.ledger().heard.insert(label.clone(), message.to_owned());
                    Some(message).filter(|message| !message.is_empty()).inspect(|message| scope.take(message));
                    let is_late = message.is_empty() && scope.run.case.has_messages_ahead(&scope.run.id);
                    is_late.then(|| format!("rule 4: a timer beat an earlier message: {label}"))
                }
                (Does::Ask, Ok(receipt)) => scope.hear(&label, receipt),
                (does, got) => scope.ledger().deliver(&label, got, matches!(does, Does::Child(_))),
            };
            scope.doubt(wrong);
            scope.uncaught.iter().for_each(|errors| errors.lock().unwrap().extend(got.err().map(|()| label.clone())));
            let remade = |error| if scope.run.case.program.untraced { Error::msg(format!("{error:#}")) } else { error };
            result.map_err(|error| Fault(remade(error), vec![label]))
        };
        self.make(*id, operation, &self.label(*id)).map(check).boxed()
    }

    fn block(mut self, block: Block) -> BoxFuture<'static, Ran> {
        Box::pin(async move {
            for statement in block {
                let id = statement.id;
                match statement.does {
                    Does::Uuid | Does::Now | Does::Reference => {
                        let value = self.operation(&statement).await?;
                        // A reference is a receipt, whose label would tell the engine whose it is.
                        self.value = Some((self.label(id), value.rsplit('#').next().unwrap().to_owned()));
                    }
                    Does::Call(..) | Does::Sleep(_) | Does::Receive(..) | Does::Child(_) | Does::Ask => {
                        self.operation(&statement).await?;
                    }
                    Does::Callback(call) => self.callback(id, &call[0]).await?,
                    Does::Race(arms) => self.race(id, &arms).await?,
                    Does::Try(body, fallback) => {
                        if let Err(Fault(_, caught)) = self.clone().block(body).await {
                            for errors in &self.uncaught {
                                errors.lock().unwrap().retain(|label| !caught.contains(label));
                            }
                            self.clone().block(fallback).await?;
                        }
                    }
                    Does::Each(each) => self.each(id, each).await?,
                    Does::Branch(body) => self.clone().branch(id, format!("part{id}"), body).await?,
                    Does::Join(arms, gives_up) => {
                        let arms = arms.into_iter().map(|arm| self.apart(|scope| scope.block(arm)));
                        match gives_up {
                            true => try_join_all(arms).await.map(drop)?,
                            false => Self::first(join_all(arms).await.into_iter().filter_map(Result::err).collect())?,
                        }
                    }
                    Does::Undo(body) => {
                        let call = body.last().map(|call| self.label(call.id));
                        let is_first = self.ledger().owed.is_empty();
                        if is_first {
                            self.learned.lock().unwrap().owed = call
                        } else {
                            self.ledger().owed.extend(call)
                        }
                        let undo = Self { undoing: true, ..self.clone() }.block(body);
                        durable::compensate(undo.map(|ran| ran.map_err(|fault| fault.0)));
                    }
                }
            }
            Ok(())
        })
    }

    /// Returns what is wrong with a reply or an answer.
    fn hear(&self, label: &Label, receipt: &str) -> Option<String> {
        let mut ledger = self.ledger();
        ledger.heard.insert(label.clone(), receipt.to_owned());
        ledger.deliver(label, Ok(receipt), false)
    }

    async fn callback(&self, id: usize, call: &Statement) -> Ran {
        let (label, slot) = (self.label(id), Arc::<Mutex<_>>::default());
        drop(self.make(id, Operation::Callback(slot.clone()), &label));
        let opened = slot.lock().unwrap().take().unwrap();
        let (token, answer) = opened.await;
        self.note_pick("callback", &label);
        Self { value: Some((label.clone(), token.clone())), ..self.clone() }.operation(call).await?;
        self.run.case.hand_over(&token, &label);
        let answer = answer.await.unwrap();
        self.run.case.tokens.lock().unwrap().remove(&token);
        self.ledger().log.push(format!("  {label} is answered {answer:?}"));
        self.doubt(self.hear(&label, &answer));
        Ok(())
    }

    async fn race(&self, id: usize, arms: &[Statement]) -> Ran {
        let (winner, result) = match select(self.operation(&arms[0]), self.operation(&arms[1])).await {
            Either::Left((result, _)) => (&arms[0], result),
            Either::Right((result, _)) => (&arms[1], result),
        };
        self.learn(&self.label(id), &self.label(winner.id));
        let had_a_message = arms.iter().any(|arm| matches!(arm.does, Does::Receive(..)));
        let is_late =
            had_a_message && matches!(winner.does, Does::Sleep(_)) && self.run.case.has_messages_ahead(&self.run.id);
        self.doubt(is_late.then(|| format!("rule 4: a timer beat an earlier message: {}", self.label(id))));
        result.map(drop)
    }

    fn branch(self, id: usize, name: String, body: Block) -> BoxFuture<'static, Ran> {
        let nth = self.count(&format!("branch {name}"));
        let own = if nth > 1 { format!("{name}#{nth}") } else { name.clone() };
        let path = if self.path.is_empty() { own } else { format!("{}/{own}", self.path) };
        let (site, ran) = (id % SITES.len(), Arc::new(Mutex::new(Ok(()))));
        let (work, slot) = (Self { path, ..self }.block(body), ran.clone());
        let work = work.map(move |ended| *slot.lock().unwrap() = ended).map(|()| Ok(String::new()));
        SITES[site](Made::Branch(name, work.boxed()))
            .map(move |_| std::mem::replace(&mut *ran.lock().unwrap(), Ok(())))
            .boxed()
    }

    /// The first error, though the others would have failed the workflow too.
    fn first(faults: Vec<Fault>) -> Ran {
        let culprits = faults.iter().flat_map(|fault| fault.1.clone()).collect();
        faults.into_iter().next().map_or(Ok(()), |fault| Err(Fault(fault.0, culprits)))
    }

    async fn each(&self, id: usize, Each { payees, body, then, at_once, lanes, report }: Each) -> Ran {
        let (mut scope, uncaught) = (self.clone(), Arc::<Mutex<HashSet<Label>>>::default());
        scope.uncaught.push(uncaught.clone());
        let item = move |who: usize| {
            let serve = |scope: Self| match lanes {
                Lanes::None => scope.block(body.clone()),
                Lanes::ByPayee => scope.branch(id, PAYEES[who].to_owned(), body.clone()),
                Lanes::Alike => scope.branch(id, "payee".to_owned(), body.clone()),
            };
            Self { payee: Some(who), ..scope.clone() }.apart(serve).map(move |ran| (who, ran))
        };
        let (mut items, mut faults) = (stream::iter(0..payees).map(item).buffer_unordered(at_once).boxed(), Vec::new());
        while let Some((who, ran)) = items.next().await {
            match ran {
                // The errors of the items that it drops would have failed it too.
                Err(Fault(error, _)) if report == Report::AtOnce => {
                    return Err(Fault(error, uncaught.lock().unwrap().iter().cloned().collect()));
                }
                ran => faults.extend(ran.err().map(|fault| (PAYEES[who], fault))),
            }
        }
        for who in (0..payees).filter(|&who| faults.iter().all(|(name, _)| *name != PAYEES[who])).collect::<Vec<_>>() {
            Self { payee: Some(who), ..self.clone() }.block(then.clone()).await?;
        }
        let (names, mut faults): (Vec<&str>, Vec<Fault>) = faults.into_iter().unzip();
        let quotes: Vec<String> = faults.iter().map(|fault| fault.0.to_string()).collect();
        let own = match report {
            Report::AtOnce | Report::First => return Self::first(faults),
            Report::Last => return Self::first(faults.drain(..).rev().collect()),
            Report::Quoting => format!("some failed: {}", quotes.join("; ")),
            Report::Naming => format!("not paid: {}", names.join(", ")),
            Report::Counting => format!("{} payees failed", names.len()),
            Report::Plainly => "the payroll is incomplete".to_owned(),
        };
        Self::first(faults).map_err(|fault| Fault(Error::msg(own), fault.1))
    }
}
