//! Three executor processes under random faults, judged by records that the engine has no part in.
//!
//! `CHAOS_WORKFLOWS` and `CHAOS_FAULTS` set the size, and `CHAOS_SEED` repeats a workload and its sequence of faults.
//! `unfenced.sh` runs it against a copy of the library with no fence, and expects it to fail.

mod faults;
mod verdict;
mod workload;

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use support::Site;
use support::cluster::Cluster;
use support::worker::Fleet;

use crate::faults::Storm;

/// The time from one fault to the next. Most last longer, so they overlap.
const BEAT: Duration = Duration::from_millis(800);

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_fault_loses_a_run_repeats_a_committed_step_or_lets_a_stale_owner_write() {
    let (workflows, faults) = (setting("CHAOS_WORKFLOWS", 400) as usize, setting("CHAOS_FAULTS", 12).max(1) as usize);
    let seed = setting("CHAOS_SEED", 1);
    println!("CHAOS_SEED={seed} CHAOS_WORKFLOWS={workflows} CHAOS_FAULTS={faults}");
    let mut random = fastrand::Rng::with_seed(seed);
    let jobs = workload::plan(&mut random, workflows);
    let faults = faults::plan(&mut random, faults);

    // The server crashes and the machine does not, so `fsync` would only make each restart slow.
    let cluster = Cluster::options().setting("fsync", "off").start().await;
    let fleet = Fleet::new(env!("CARGO_BIN_EXE_worker"), Site::at(cluster.url())).await;
    fleet.site.sql().await.batch_execute(include_str!("audit.sql")).await.unwrap();
    workload::open_bank(&fleet).await;
    let mut storm = Storm::gather(&fleet, &cluster).await;

    let began = Instant::now();
    for (beat, fault) in faults.iter().enumerate() {
        let share = &jobs[jobs.len() * beat / faults.len()..jobs.len() * (beat + 1) / faults.len()];
        for job in share {
            storm.worker(job.worker).order(&job.order());
            storm.pass(BEAT / share.len() as u32).await;
        }
        storm.strike(fault).await;
    }
    storm.calm().await;

    // A start that was never acknowledged may or may not have happened, so its caller repeats it.
    let acknowledged = verdict::acknowledged(&fleet);
    join_all(jobs.iter().filter(|job| !acknowledged.contains(&job.id)).map(|job| job.start(&fleet.client))).await;
    settle(&fleet).await;

    let verdict = verdict::judge(&fleet, &jobs, &storm.thaws).await;
    println!(
        "{workflows} workflows in {:.0?}; {} starts acknowledged at the first try",
        began.elapsed(),
        acknowledged.len()
    );
    println!("{} faults: {:?}; {} answers lost", faults.len(), storm.tally, storm.lost_answers());
    println!("{verdict}");
    assert!(verdict.is_clean(), "a guarantee was broken, with CHAOS_SEED={seed}");
    assert!(verdict.recoveries > 0, "no fault led to a takeover, so the run proves nothing");
}

/// Waits until every run has ended, or none has for a long time.
async fn settle(fleet: &Fleet) {
    let sql = fleet.site.sql().await;
    let (mut left, mut since) = (i64::MAX, Instant::now());
    while left > 0 && since.elapsed() < Duration::from_secs(45) {
        tokio::time::sleep(Duration::from_millis(100)).await;
        let now = sql.query_one("select count(*) from runs where finished_at is null", &[]).await.unwrap().get(0);
        if std::mem::replace(&mut left, now) != now {
            since = Instant::now();
        }
    }
}
