//! Generated programs on the real engine, through suspension, crashes, pauses, cancels, retries and re-runs, against a
//! ledger that is kept by logical call.
//!
//! `MODEL_PROGRAMS` is how many, and `MODEL_SEED` the seed of the first; `MODEL_SEEDS` lists further ones. A seed fixes a
//! program and its faults, but not their timing.

mod case;
mod help;
mod interpreter;
mod ledger;
mod program;
mod steps;
mod talk;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use support::{Doomed, Site};

use crate::case::{CRASH_WANTED, Case, Effort};

/// Rare shapes, which are always run: later loops over several rounds, wrappers, and races that a rewind cuts through.
const HARD_SEEDS: [u64; 47] = [
    882, 5109, 6770, 14832, 18250, 24303, 24792, 25525, 26000, 30983, 32307, 34624, 36470, 36576, 37944, 39495, 46351,
    57509, 95995, 26339, 43848, 44550, 46148, 49701, 53323, 57119, 66065, 69595, 77409, 78702, 85144, 89168, 91347,
    99670, 83292, 109008, 114452, 116732, 135438, 136824, 138869, 155841, 157358, 180593, 186865, 187270, 194966,
];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

#[tokio::test]
async fn no_generated_program_gets_a_wrong_result() {
    let (first, programs) = (setting("MODEL_SEED", 0), setting("MODEL_PROGRAMS", 600));
    let site = Site::new().await;
    let (client, mut crashes) = (site.client().await, 0);
    site.watch_transitions().await;
    site.builder().client_only().limit(durable::Limit::new("books").concurrency(20)).launch().await.unwrap();
    let executor = async {
        loop {
            let began = Instant::now();
            let doomed = Doomed::launch(site.builder().suspend_after(Duration::from_millis(10))).await;
            // On a busy machine, where the launch is slow too, the takeover would use up most of a short life.
            let life = (began.elapsed() * 12).clamp(Duration::from_secs(4), Duration::from_secs(12));
            tokio::join!(CRASH_WANTED.notified(), tokio::time::sleep(life));
            doomed.crash().await;
            crashes += 1;
        }
    };
    let listed = std::env::var("MODEL_SEEDS").unwrap_or_default();
    let listed = listed.split_terminator(',').map(|seed| seed.trim().parse().expect("MODEL_SEEDS"));
    let seeds: BTreeSet<u64> = (first..first + programs).chain(listed).chain(HARD_SEEDS).collect();
    let programs = seeds.len();
    let talks = |seed: u64| talk::IS_POSSIBLE && seed % 3 == 1 && !HARD_SEEDS.contains(&seed);
    let cases = stream::iter(seeds).map(|seed| tokio::spawn(Case::conduct(seed, talks(seed), client.clone())));
    let ended: Vec<_> = tokio::select! {
        ended = cases.buffer_unordered(400).map(Result::unwrap).collect() => ended,
        () = executor => unreachable!(),
    };

    let count = |has: fn(&Effort) -> u32| ended.iter().filter(|(_, effort, _)| has(effort) > 0).count();
    let (retried, doubted, blamed) = (count(|e| e.retries), count(|e| e.doubts), count(|e| e.blames));
    let usual = ended.iter().filter(|(usual, effort, _)| *usual && effort.retries > 0).count();
    println!(
        "{programs} programs, {crashes} crashes: {} paused and resumed, {} cancelled, {} re-run, {retried} retried \
         ({usual} usual loops). {doubted} asked which call is which, and {blamed} which error failed them. \
         The slowest took {:.0?}.",
        count(|e| e.holds),
        count(|e| e.cancels),
        count(|e| e.reruns),
        ended.iter().map(|(_, effort, _)| effort.time).max().unwrap_or_default()
    );
    let mut kinds = BTreeMap::<String, Vec<&String>>::new();
    for (violation, story) in ended.iter().filter_map(|(_, _, violation)| violation.as_ref()) {
        kinds.entry(violation.split(": ").take(2).collect::<Vec<_>>().join(": ")).or_default().push(story);
    }
    for (kind, stories) in &mut kinds {
        stories.sort_by_key(|story| story.len());
        let shown = stories.iter().take(setting("MODEL_STORIES", 1) as usize);
        shown.for_each(|story| println!("\n{kind}, in {} programs\n{story}", stories.len()));
    }
    assert!(
        kinds.is_empty(),
        "{:#?}",
        Vec::from_iter(kinds.iter().map(|(kind, all)| format!("{kind}: {}", all.len())))
    );
    assert_eq!(site.illegal_transitions().await, [""; 0]);
    if programs >= 500 {
        assert!(retried * 4 > ended.len() && crashes > 0, "too little went wrong to show much");
        assert!(count(|e| e.doubts + e.blames) * 6 < retried, "too many retries needed an operator");
    }
}
