//! Random concurrent programs, with random latencies, replayed from every prefix of their journals.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use futures_util::future::{LocalBoxFuture, join_all};
use futures_util::stream::{self, FuturesUnordered, StreamExt};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::sync::oneshot;

use super::graph::Graph;
use super::*;
use crate::codec::Payload;

#[derive(Clone, Debug)]
enum Program {
    Step,
    Sequence(Vec<Program>),
    Join(Box<Program>, Box<Program>),
    JoinAll(Vec<Program>),
    Branch(Box<Program>),
    Unordered(Vec<Program>),
    /// Runs a step after each result, so that others become ready while nobody polls them.
    Buffered(usize, Vec<Program>),
    Race(Box<Program>, Box<Program>),
}

fn programs(with_races: bool) -> impl Strategy<Value = Program> {
    Just(Program::Step).prop_recursive(4, 24, 4, move |inner| {
        let (several, boxed) = (prop::collection::vec(inner.clone(), 1..4), inner.prop_map(Box::new));
        let races = u32::from(with_races);
        prop_oneof![
            3 => several.clone().prop_map(Program::Sequence),
            2 => (boxed.clone(), boxed.clone()).prop_map(|(a, b)| Program::Join(a, b)),
            1 => several.clone().prop_map(Program::JoinAll),
            2 => boxed.clone().prop_map(Program::Branch),
            1 => several.clone().prop_map(Program::Unordered),
            2 * races => (1..4usize, several).prop_map(|(width, parts)| Program::Buffered(width, parts)),
            2 * races => (boxed.clone(), boxed).prop_map(|(a, b)| Program::Race(a, b)),
        ]
    })
}

/// One execution. Every step has the same name, so only the driver keeps their results apart.
struct World {
    replay: Arc<Replay>,
    in_flight: RefCell<Vec<oneshot::Sender<()>>>,
    ran: RefCell<Vec<String>>,
    delivered: RefCell<Vec<String>>,
}

fn outcome(state: State) -> Outcome {
    Outcome::new(state, UNIX_EPOCH, UNIX_EPOCH)
}

fn label(outcome: &Outcome) -> Option<String> {
    outcome.payload.as_ref()?.decode().ok()
}

impl World {
    fn call(&self, branch: BranchId, kind: OperationKind) -> Op {
        Op::new(&self.replay, Calling::new(branch, kind, "same".into(), UNIX_EPOCH))
    }

    fn step(&self, branch: BranchId, own: String) -> LocalBoxFuture<'_, String> {
        let op = self.call(branch, OperationKind::Step);
        Box::pin(async move {
            if !op.is_recorded() {
                op.permit().await;
                self.ran.borrow_mut().push(own.clone());
                let (finish, finished) = oneshot::channel();
                self.in_flight.borrow_mut().push(finish);
                op.work(finished).await.unwrap();
                op.submit(outcome(State::Ok).with_payload(Some(Payload::from_json(&own.as_str().into()))));
            }
            assert_eq!(op.result(|outcome| Ok(label(outcome))).await.as_ref(), Some(&own), "another step's result");
            self.delivered.borrow_mut().push(own.clone());
            own
        })
    }

    fn eval<'a>(&'a self, program: &'a Program, branch: BranchId, at: String) -> LocalBoxFuture<'a, String> {
        if matches!(program, Program::Step) {
            return self.step(branch, at);
        }
        Box::pin(async move {
            let part = |(n, part): (usize, &'a Program)| self.eval(part, branch, format!("{at}.{n}"));
            let mut values = Vec::new();
            match program {
                Program::Step => unreachable!(),
                Program::Sequence(parts) => {
                    for next in parts.iter().enumerate() {
                        values.push(part(next).await);
                    }
                }
                Program::Join(a, b) => values.extend(<[String; 2]>::from(tokio::join!(part((0, a)), part((1, b))))),
                Program::JoinAll(parts) => values = join_all(parts.iter().enumerate().map(part)).await,
                Program::Unordered(parts) => {
                    values = parts.iter().enumerate().map(part).collect::<FuturesUnordered<_>>().collect().await;
                }
                Program::Buffered(width, parts) => {
                    let mut results = stream::iter(parts.iter().enumerate()).map(part).buffer_unordered(*width);
                    while let Some(value) = results.next().await {
                        values.push(self.step(branch, format!("{at} after {value}")).await);
                    }
                }
                Program::Race(a, b) => values.push(tokio::select! {
                    biased;
                    value = part((0, a)) => value,
                    value = part((1, b)) => value,
                }),
                Program::Branch(inner) => {
                    let op = self.call(branch, OperationKind::Branch);
                    if op.notes(<[_]>::is_empty) {
                        op.submit(outcome(State::Begun));
                    }
                    values.push(self.eval(inner, op.inner_branch(), format!("{at}.b")).await);
                    op.close_branch(outcome(State::Ok)).await;
                }
            }
            format!("({})", values.join(" "))
        })
    }
}

struct Execution {
    value: String,
    journal: Vec<Entry>,
    ran: Vec<String>,
    delivered: Vec<String>,
    /// For each length of the journal, how many results had been delivered before it grew past that.
    delivered_by: Vec<usize>,
    reuse: Option<Box<Reuse>>,
}

fn execute(program: &Program, mut journal: Vec<Entry>, directives: Directives, rng: &mut fastrand::Rng) -> Execution {
    let replay = Replay::new(Journal::new(journal.clone(), directives, 0, u32::MAX));
    let world = World { replay, in_flight: RefCell::default(), ran: RefCell::default(), delivered: RefCell::default() };
    let mut workflow = world.eval(program, BranchId::ROOT, "r".into());
    let (mut delivered_by, mut reuse) = (vec![0; journal.len()], None);
    let value = loop {
        let turn = world.replay.advance(|cx, _| workflow.as_mut().poll(cx));
        let mut state = world.replay.journal();
        if !matches!(turn, Turn::Busy | Turn::Unsettled | Turn::Restless) {
            assert!(state.uncalled().is_none(), "a recorded operation was not called");
            reuse = reuse.or(state.take_reuse());
        }
        let mut in_flight = world.in_flight.borrow_mut();
        match turn {
            Turn::Done(value) => {
                // The engine writes the ends of the last branches before it ends the run.
                let left = state.take_unwritten(usize::MAX, usize::MAX).map(|write| write.entries).unwrap_or_default();
                delivered_by.extend(left.iter().map(|_| world.delivered.borrow().len()));
                journal.extend(left);
                break value;
            }
            Turn::Halted(halt) => panic!("{halt:?}"),
            Turn::Replayed => state.go_live(),
            Turn::Busy | Turn::Unsettled | Turn::Restless => {}
            Turn::Idle if state.has_unwritten() && (in_flight.is_empty() || rng.bool()) => {
                let write = state.take_unwritten(rng.usize(1..4), usize::MAX).unwrap();
                for entry in &write.entries {
                    delivered_by.push(world.delivered.borrow().len());
                    journal.push(entry.clone());
                }
                state.written(write).into_iter().for_each(std::task::Waker::wake);
            }
            Turn::Idle => {
                assert!(!in_flight.is_empty(), "the workflow is stuck");
                let which = rng.usize(..in_flight.len());
                let _ = in_flight.swap_remove(which).send(());
            }
        }
    };
    drop(workflow);
    delivered_by.push(world.delivered.borrow().len());
    Execution { value, journal, ran: world.ran.take(), delivered: world.delivered.take(), delivered_by, reuse }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_prefix_of_a_journal_replays_what_the_first_execution_saw(program in programs(true), seed: u64) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let first = execute(&program, Vec::new(), Directives::default(), rng);
        for (length, &seen) in first.delivered_by.iter().enumerate() {
            let prefix = &first.journal[..length];
            let resumed = execute(&program, prefix.to_vec(), Directives::default(), rng);
            prop_assert_eq!(&resumed.delivered[..seen], &first.delivered[..seen]);
            let recorded: HashSet<String> = prefix.iter().filter_map(|entry| label(&entry.outcome)).collect();
            prop_assert!(resumed.ran.iter().all(|step| !recorded.contains(step)), "a recorded step ran again");

            let again = execute(&program, resumed.journal, Directives::default(), rng);
            prop_assert_eq!((again.value, again.ran), (resumed.value, Vec::new()));
        }
    }

    #[test]
    fn a_plan_made_without_the_code_agrees_with_the_rerun(program in programs(false), seed: u64) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let old = execute(&program, Vec::new(), Directives::default(), rng).journal;
        let graph = Graph::new(old.clone());
        let steps = || graph.nodes.iter().filter(|node| node.record.first().kind == OperationKind::Step);
        let dirty = rng.choice(steps().collect::<Vec<_>>()).unwrap();
        let dirty = StepRef::named("same").in_branch(&*dirty.record.first().branch).occurrence(dirty.occurrence);
        let rules = ReuseRules { dirty: vec![dirty], ..ReuseRules::default() };
        let directives = Directives { reuse: Some(rules.clone()), ..Directives::default() };

        let refused = graph.refusals(&rules, &directives);
        let planned = steps().map(|node| node.record.first()).filter(|entry| refused.contains_key(&entry.token));
        let planned: HashSet<String> = planned.filter_map(|entry| label(&entry.outcome)).collect();
        let rerun = execute(&program, old, directives, rng);
        prop_assert!(rerun.reuse.is_some() && !planned.is_empty());
        prop_assert_eq!(rerun.ran.into_iter().collect::<HashSet<_>>(), planned);
    }
}
