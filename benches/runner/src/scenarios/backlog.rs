//! A new process finds work waiting for it: runs that a killed process left, or a full queue.

use crate::{
    bench::{Bench, Link},
    database::Template,
    process::{Process, Subject},
    stored,
    table::{Table, count, number},
};
use anyhow::{Result, ensure};
use bench_workload::protocol::{Command, Event, Settings, Work};
use std::{collections::BTreeMap, time::Instant};

const DONE_BEFORE_THE_KILL: u32 = 5;

#[derive(Clone, Copy, PartialEq)]
enum Backlog {
    HalfDone,
    Queued,
}

struct Plan {
    backlog: Backlog,
    runs: u64,
    /// Peers may get less work and fewer rounds, to bound the time. Rates are compared, not times.
    peer_runs: u64,
    peer_rounds: u32,
}

pub async fn recovery(bench: &Bench<'_>, link: Link) -> Result<()> {
    let options = bench.options;
    let peer_runs = options.size(if link == Link::Direct { 10_000 } else { 2_000 });
    let plan =
        Plan { backlog: Backlog::HalfDone, runs: options.size(10_000), peer_runs, peer_rounds: options.long_rounds };
    compare(bench, link, "Recovering half-done ten-step runs", plan).await
}

pub async fn queue(bench: &Bench<'_>, link: Link) -> Result<()> {
    let options = bench.options;
    let (runs, peer_runs) = (options.size(20_000), options.size(if link == Link::Direct { 2_000 } else { 1_000 }));
    let plan = Plan { backlog: Backlog::Queued, runs, peer_runs, peer_rounds: options.rounds() };
    compare(bench, link, "Draining queued three-step workflows", plan).await
}

/// Has the subject itself make the backlog, and kills it.
async fn prepare(bench: &Bench<'_>, subject: Subject, backlog: Backlog, runs: u64) -> Result<Template> {
    let db = bench.server.fresh().await?;
    let settings = bench.route(Link::Direct).await?.settings(subject, &db);
    let mut process;
    if backlog == Backlog::HalfDone {
        process = Process::launch(subject, &Settings { hold_at: Some(DONE_BEFORE_THE_KILL), ..settings }).await?;
        process.tell(Command::Start { work: Work::TEN_STEPS, numbers: 0..runs }).await?;
        process.reached(Event::Held, runs).await?;
    } else {
        process = Process::launch(subject, &Settings { client_only: true, ..settings }).await?;
        process.tell(Command::Enqueue { work: Work::THREE_STEPS, numbers: 0..runs }).await?;
    }
    process.kill().await?;
    db.freeze().await
}

async fn compare(bench: &Bench<'_>, link: Link, title: &str, plan: Plan) -> Result<()> {
    let route = bench.route(link).await?;
    let (work, done) = match plan.backlog {
        Backlog::HalfDone => (Work::TEN_STEPS, u64::from(DONE_BEFORE_THE_KILL)),
        Backlog::Queued => (Work::THREE_STEPS, 0),
    };
    let runs_of = |subject: Subject| if subject.is_peer() { plan.peer_runs } else { plan.runs };
    let mut templates = BTreeMap::new();
    for subject in bench.subjects(0) {
        templates.insert(subject, prepare(bench, subject, plan.backlog, runs_of(subject)).await?);
    }

    let mut table = Table::new(format!("{title}{}: runs per second", route.suffix), "Runs");
    let mut row = count(plan.runs);
    if plan.peer_runs != plan.runs {
        row += &format!(" (peers: {})", count(plan.peer_runs));
    }
    for round in 0..bench.options.rounds() {
        for subject in bench.subjects(round) {
            if subject.is_peer() && round >= plan.peer_rounds {
                continue;
            }
            let (db, runs) = (bench.server.copy(&templates[&subject]).await?, runs_of(subject));
            let settings = Settings { serve_queue: plan.backlog == Backlog::Queued, ..route.settings(subject, &db) };

            let began = Instant::now();
            let mut process = Process::launch(subject, &settings).await?;
            process.reached(Event::Begun, 1).await?;
            let first = began.elapsed();
            process.reached(Event::Ended, runs).await?;
            db.await_count(&stored::count_in(subject, "SUCCESS"), runs).await?;
            let elapsed = began.elapsed();

            let (stepped, left) = (process.counts().await?.stepped, runs * (work.steps() - done));
            ensure!(stepped == left, "{subject} executed {stepped} steps, where {left} were left to do");
            process.kill().await?;
            let recorded = stored::totals(&db, subject).await?.steps;
            ensure!(recorded == runs * work.steps(), "{subject} stored {recorded} steps for {runs} runs");
            db.remove().await?;
            let rate = runs as f64 / elapsed.as_secs_f64();
            eprintln!("{subject}: {runs} runs in {elapsed:.2?}, the first after {first:.2?}: {} runs/s", number(rate));
            table.add(&row, subject, rate);
        }
    }
    table.print_comparison();
    Ok(())
}
