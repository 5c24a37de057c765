//! Far more runs to recover than fit in memory.

use std::time::Instant;

use support::until;
use support::worker::{Fleet, Setup, Worker};

use crate::fleet;

/// One-step runs as an incarnation that is gone leaves them.
pub async fn orphans(fleet: &Fleet, runs: i64) {
    let insert = r#"
        insert into runs (id, workflow, status, owner, epoch, executor_id, app_version, started_at, input_codec, input)
        select 'orphan ' || n, 'chain', 'PENDING', 1000000, 1, 'gone', '', now(), 0, '{"labels": "a"}'
        from generate_series(1, $1::bigint) n"#;
    fleet.site.sql().await.execute(insert, &[&runs]).await.unwrap();
}

/// Waits until `runs` runs have `status`, in stages, so that patience runs out only if progress stops.
async fn all_become(fleet: &Fleet, status: &str, runs: i64) {
    let (sql, count) = (fleet.site.sql().await, "select count(*) from runs where status = $1");
    for tenths in 1..=10 {
        let reached = async || sql.query_one(count, &[&status]).await.unwrap().get::<_, i64>(0) >= runs * tenths / 10;
        until(&format!("more runs are {status}"), reached).await;
    }
}

pub async fn all_succeed(fleet: &Fleet, runs: i64) {
    all_become(fleet, "SUCCESS", runs).await;
}

/// `BACKLOG=100000` gives each executor the default of 10,000 runs in memory.
#[tokio::test]
async fn a_backlog_is_shared_and_only_comes_into_memory_as_there_is_room() {
    let runs: i64 = std::env::var("BACKLOG").map_or(1500, |runs| runs.parse().expect("BACKLOG is a number"));
    let seats = runs as usize / 10;
    let fleet = fleet().await;
    orphans(&fleet, runs).await;
    let began = Instant::now();
    let setup = Setup { concurrency: Some(seats as u32), ..Setup::holding("a") };
    let workers = [fleet.spawn("one", setup.clone()), fleet.spawn("two", setup)];
    let share = |worker: &Worker| {
        fleet.read(|all| all.iter().filter(|effect| effect.what == "a" && effect.by == worker.name).count())
    };

    all_become(&fleet, "ENQUEUED", runs - 2 * seats as i64).await;
    until("every seat is taken", async || fleet.total("a") >= 2 * seats).await;
    assert_eq!(workers.each_ref().map(share), [seats, seats]);
    println!("{runs} runs were taken over in {:.1?}", began.elapsed());

    workers.iter().for_each(|worker| worker.release("a"));
    all_succeed(&fleet, runs).await;
    assert_eq!(fleet.total("a"), runs as usize);
    assert_eq!(fleet.site.count("select count(*) from runs where recoveries <> 1").await, 0);
    println!("and had finished after {:.1?}", began.elapsed());
    for worker in &workers {
        println!("{} ran {}, with a peak memory of {:?}", worker.name, share(worker), worker.peak_memory());
    }
}
