//! Random nests of branches, against a dependency graph that knows nothing of journals.

use std::collections::{BTreeMap, BTreeSet};

use durable::{StepRef, branch, step, workflow};
use futures_util::future::{BoxFuture, join_all};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde::{Deserialize, Serialize};
use support::{Site, probe, soon};

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Item {
    Step,
    /// Branches that run side by side; what follows waits for all of them.
    Fork(Vec<Vec<Item>>),
}

fn programs() -> impl Strategy<Value = Vec<Item>> {
    let lines = |item: BoxedStrategy<Item>| prop::collection::vec(item, 1..4);
    lines(
        Just(Item::Step)
            .prop_recursive(3, 30, 4, move |item| prop::collection::vec(lines(item), 1..4).prop_map(Item::Fork))
            .boxed(),
    )
}

#[step]
async fn node(name: String) -> String {
    tokio::time::sleep(std::time::Duration::from_millis(name.bytes().map(u64::from).sum::<u64>() % 4)).await;
    probe().hit(&name);
    name
}

/// A step's name: its branch, and its number there.
fn name(path: &str, nth: u32) -> String {
    format!("{path}:{nth}")
}

fn inner(path: &str, fork: usize, arm: usize) -> (String, String) {
    let own = format!("b{fork}-{arm}");
    (if path.is_empty() { own.clone() } else { format!("{path}/{own}") }, own)
}

fn run(items: Vec<Item>, path: String) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        let mut steps = 0;
        for (fork, item) in items.into_iter().enumerate() {
            match item {
                Item::Step => {
                    steps += 1;
                    assert_eq!(node(name(&path, steps)).await, name(&path, steps));
                }
                Item::Fork(arms) => {
                    let arm = |(arm, items)| {
                        let (path, own) = inner(&path, fork, arm);
                        branch(own, run(items, path))
                    };
                    join_all(arms.into_iter().enumerate().map(arm)).await;
                }
            }
        }
    })
}

#[workflow]
async fn nest(program: Vec<Item>) -> durable::Result<()> {
    run(program, String::new()).await;
    Ok(())
}

/// Gives each step the set of steps that it comes after, and returns all that come before the end of `items`.
fn model(
    items: &[Item],
    path: &str,
    mut before: BTreeSet<String>,
    graph: &mut BTreeMap<String, BTreeSet<String>>,
) -> BTreeSet<String> {
    let mut steps = 0;
    for (fork, item) in items.iter().enumerate() {
        match item {
            Item::Step => {
                steps += 1;
                before.insert(name(path, steps));
                graph.insert(name(path, steps), before.clone());
            }
            Item::Fork(arms) => {
                let ends = arms
                    .iter()
                    .enumerate()
                    .flat_map(|(arm, items)| model(items, &inner(path, fork, arm).0, before.clone(), graph));
                before = ends.collect();
            }
        }
    }
    before
}

#[tokio::test]
async fn exactly_the_steps_downstream_in_the_model_run_again() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let (mut runner, mut rng) = (TestRunner::deterministic(), fastrand::Rng::with_seed(6));
    let mut reused = 0;
    for _ in 0..40 {
        let program = programs().new_tree(&mut runner).unwrap().current();
        let mut graph = BTreeMap::new();
        model(&program, "", BTreeSet::new(), &mut graph);
        let first = nest(program.clone()).on(&engine).start().await.unwrap();
        soon(first.result()).await.unwrap();

        // The second round re-runs the first re-run.
        let mut source = first.id().to_owned();
        for _ in 0..2 {
            site.probe.take();
            let count = rng.usize(1..3);
            let dirty: BTreeSet<String> = rng.choose_multiple(graph.keys().cloned(), count).into_iter().collect();
            let expected: Vec<&String> =
                graph.iter().filter(|(_, before)| !before.is_disjoint(&dirty)).map(|(step, _)| step).collect();
            let rerun = dirty.iter().fold(engine.rerun(&source), |rerun, step| {
                let (path, nth) = step.split_once(':').unwrap();
                rerun.dirty(StepRef::named("node").in_branch(path).occurrence(nth.parse().unwrap()))
            });
            let plan = rerun.plan().await.unwrap().operations;
            let planned: BTreeSet<String> =
                plan.iter().filter(|op| op.reason.is_some()).map(|op| name(&op.branch, op.occurrence)).collect();
            let handle = rerun.start().await.unwrap();
            soon(handle.result()).await.unwrap();

            let mut ran = site.probe.take();
            ran.sort();
            assert_eq!(ran.iter().collect::<Vec<_>>(), expected, "{dirty:?} in {program:?}");
            assert_eq!(planned.iter().collect::<Vec<_>>(), expected, "the plan for {dirty:?} in {program:?}");
            reused += graph.len() - ran.len();
            source = handle.id().to_owned();
        }
    }
    assert!(reused > 100, "the programs were too plain to show much: {reused}");
}
