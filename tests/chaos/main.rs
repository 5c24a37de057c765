//! Three executor processes under random faults, judged by records that the engine has no part in.
//!
//! `CHAOS_WORKFLOWS` and `CHAOS_FAULTS` set the size, and `CHAOS_SEED` repeats a workload and its sequence of faults.
//! `unfenced.sh` runs it against a copy of the library with no fence, and expects it to fail.

mod faults;
mod primary;
mod verdict;
mod workload;

use std::time::{Duration, Instant};

use durable::ErrorKind;
use futures_util::future::try_join_all;
use support::Site;
use support::worker::Fleet;
use tokio::task::JoinSet;

use crate::faults::{Kind, Storm};
use crate::primary::Primary;
use crate::workload::Job;

/// The time from one fault to the next. Most last longer, so they overlap.
const BEAT: Duration = Duration::from_millis(800);

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_fault_loses_a_run_repeats_a_committed_step_or_lets_a_stale_owner_write() {
    let (workflows, faults) = (setting("CHAOS_WORKFLOWS", 400) as usize, setting("CHAOS_FAULTS", 15).max(1) as usize);
    let seed = setting("CHAOS_SEED", 1);
    println!("CHAOS_SEED={seed} CHAOS_WORKFLOWS={workflows} CHAOS_FAULTS={faults}");
    let mut random = fastrand::Rng::with_seed(seed);
    let jobs = workload::plan(&mut random, workflows, faults);
    let faults = faults::plan(&mut random, faults);

    let primary = Primary::start().await;
    let fleet = Fleet::new(env!("CARGO_BIN_EXE_worker"), Site::at(primary.front.url())).await;
    fleet.site.sql().await.batch_execute(include_str!("audit.sql")).await.unwrap();
    fleet.site.watch_transitions().await;
    workload::open_bank(&fleet).await;
    let mut storm = Storm::gather(&fleet, primary).await;

    let (began, mut aside) = (Instant::now(), JoinSet::new());
    let share = |beat: usize| &jobs[jobs.len() * beat / faults.len()..jobs.len() * (beat + 1) / faults.len()];
    for (beat, fault) in faults.iter().enumerate() {
        storm.brace(fault).await;
        if fault.kind == Kind::HoldTransaction {
            aside.spawn(hold_transaction(&fleet, share(beat.saturating_sub(1)), share(beat), fault.lasts).await);
        }
        for job in share(beat) {
            storm.worker(job.worker).order(&job.order());
            if job.cancelled_after.is_some() {
                aside.spawn(job.clone().meddle(fleet.client.clone()));
            }
            storm.pass(BEAT / share(beat).len() as u32).await;
        }
        storm.strike(fault).await;
    }
    storm.calm().await;
    aside.join_all().await;

    // A start that was never acknowledged may or may not have happened, so its caller repeats it.
    let acknowledged = verdict::acknowledged(&fleet);
    let is_unsure = |job: &&Job| !acknowledged.contains(&job.id) || storm.primary.lost.starts.contains(&job.id);
    try_join_all(jobs.iter().filter(is_unsure).map(|job| job.call(&fleet.client).start())).await.unwrap();
    settle(&fleet, &mut storm).await;

    let verdict = verdict::judge(&fleet, &jobs, &storm.thaws, &storm.primary.lost).await;
    println!(
        "{workflows} workflows in {:.0?}; {} starts acknowledged at the first try",
        began.elapsed(),
        acknowledged.len()
    );
    println!("{} faults: {:?}; {} answers lost", faults.len(), storm.tally, storm.lost_answers());
    let lost = &storm.primary.lost;
    println!("asynchronous failovers lost {} starts and {} checkpoints", lost.starts.len(), lost.outputs.len());
    println!("{verdict}");
    assert!(verdict.is_clean(), "a guarantee was broken, with CHAOS_SEED={seed}");
    assert_eq!(fleet.site.illegal_transitions().await, [""; 0]);
    assert!(verdict.recoveries > 0, "no fault led to a takeover, so the run proves nothing");
}

/// Opens a transaction that has sent to some `earlier` runs and started some of the `next`, and gives what rolls it back.
async fn hold_transaction(
    fleet: &Fleet,
    earlier: &[Job],
    next: &[Job],
    lasts: Duration,
) -> impl Future<Output = ()> + use<> {
    let sql = fleet.site.sql().await;
    sql.batch_execute("begin").await.unwrap();
    for job in next.iter().take(10) {
        job.call(&fleet.client).start_in(&sql).await.unwrap();
    }
    for job in earlier.iter().rev().take(10) {
        let sent = fleet.client.send_in(&sql, &format!("{}.listener", job.id), "word", "never sent").await;
        assert!(sent.is_ok() || sent.is_err_and(|error| error.kind() == ErrorKind::NotFound));
    }
    async move {
        tokio::time::sleep(lasts).await;
        drop(sql);
    }
}

/// Waits until every run has ended, or nothing has moved for a long time. It retries what is still cancelled.
async fn settle(fleet: &Fleet, storm: &mut Storm<'_>) {
    let sql = fleet.site.sql().await;
    let (mut state, mut since) = ((i64::MAX, 0i64), Instant::now());
    while state.0 > 0 && since.elapsed() < Duration::from_secs(60) {
        tokio::time::sleep(Duration::from_millis(100)).await;
        storm.calm().await;
        for row in
            sql.query("select id from runs where status = 'CANCELLED' and parent_key is null", &[]).await.unwrap()
        {
            let _ = fleet.client.retry(row.get::<_, &str>(0)).await;
        }
        let left = "select count(*), coalesce(sum(recoveries), 0) from runs
                    where status in ('ENQUEUED', 'PENDING', 'SUSPENDED', 'PAUSED', 'CANCELLED')";
        let row = sql.query_one(left, &[]).await.unwrap();
        if std::mem::replace(&mut state, (row.get(0), row.get(1))) != state {
            since = Instant::now();
        }
    }
}
