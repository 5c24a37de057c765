//! Limits and order across processes, with a kill on the way.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, SystemTime};

use serde_json::json;
use support::worker::{Effect, Setup};

use crate::backlog::all_succeed;
use crate::{abc, fleet};

#[tokio::test]
async fn queue_workflow_tenant_and_rate_limits_hold_at_once_through_a_kill() {
    const RUNS: usize = 60;
    let fleet = fleet().await;
    // Each run's id names the limits that it counts against: its queue's 5, `scarce`'s 3 and its tenant's 2.
    for n in 0..RUNS {
        let (workflow, tenant) =
            (if n % 5 < 4 && n < 40 { "scarce" } else { "plenty" }, format!("tenant{}", n / 3 % 4));
        let call = fleet.client.call(workflow, &json!({})).id(format!("metered {workflow} {tenant} {n}"));
        call.queue("metered").tenant(tenant).start().await.unwrap();
    }
    let setup = Setup { tenant_concurrency: Some(2), ..Setup::default() };
    let mut victim = fleet.spawn("victim", Setup { holds: vec!["in".into()], concurrency: Some(1), ..setup.clone() });
    fleet.sees("metered scarce tenant0 0", "in", 1).await;
    let _others = [fleet.worker("one", setup.clone()).await, fleet.worker("two", setup).await];
    support::until("the others are at work", async || fleet.total("out") >= 5).await;
    victim.kill();
    let killed = SystemTime::now();
    all_succeed(&fleet, RUNS as i64).await;

    let mut changes = fleet.read(|all| {
        let change = |what: &str| [("in", 1), ("out", -1)].into_iter().find(|(name, _)| *name == what);
        all.iter()
            .filter_map(|effect| Some((effect.at, change(&effect.what)?.1, effect.run.clone())))
            .collect::<Vec<_>>()
    });
    changes.push((killed, -1, "metered scarce tenant0 0".to_owned()));
    changes.sort();
    let mut buckets = HashMap::<&str, (i32, i32)>::new();
    for (_, change, run) in &changes {
        for bucket in run.split(' ').take(3) {
            let (now, peak) = buckets.entry(bucket).or_default();
            *now += change;
            *peak = (*peak).max(*now);
        }
    }
    for (bucket, limit) in
        [("metered", 5), ("scarce", 3), ("tenant0", 2), ("tenant1", 2), ("tenant2", 2), ("tenant3", 2)]
    {
        assert!(buckets[bucket].1 <= limit, "{bucket}: {buckets:?}");
    }
    assert!(buckets["metered"].1 > 1, "nothing ran side by side: {buckets:?}");
    assert_eq!(fleet.total("in"), RUNS + 1);

    let rows = fleet.site.sql().await.query("select started_at from runs order by 1", &[]).await.unwrap();
    let starts: Vec<SystemTime> = rows.iter().map(|row| row.get(0)).collect();
    assert!(starts.windows(11).all(|eleven| eleven[10] >= eleven[0] + Duration::from_millis(300)), "{starts:?}");
    let overtaken = "select count(*) from runs early join runs late using (workflow, tenant)
                     where early.key < late.key and early.started_at > late.started_at";
    assert_eq!(fleet.site.count(overtaken).await, 0);
}

#[tokio::test]
async fn runs_start_in_order_and_a_recovered_one_gets_its_old_place_back() {
    let fleet = fleet().await;
    for n in 0..12 {
        fleet.client.call("chain", &abc()).id(format!("{n:02}")).queue("single").start().await.unwrap();
    }
    let mut victim = fleet.spawn("victim", Setup::holding("b"));
    fleet.sees("00", "b", 1).await;
    let _others = [fleet.worker("one", Setup::default()).await, fleet.worker("two", Setup::default()).await];
    victim.kill();
    all_succeed(&fleet, 12).await;

    let steps: Vec<String> = fleet.read(|all| {
        all.iter().filter(|effect| effect.what.len() == 1).map(|effect| effect.run.clone() + &effect.what).collect()
    });
    let mut expected: Vec<String> = (0..12).flat_map(|n| ["a", "b", "c"].map(|step| format!("{n:02}{step}"))).collect();
    expected.insert(1, "00b".into());
    assert_eq!(steps, expected);
}

#[tokio::test]
async fn eight_processes_under_kills_exceed_neither_a_keys_limit_nor_a_steps() {
    const RUNS: usize = 90;
    let (fleet, mut random) = (fleet().await, fastrand::Rng::with_seed(16));
    let mut workers =
        futures_util::future::join_all((0..8).map(async |n| fleet.worker(&format!("w{n}"), Setup::default()).await))
            .await;
    let call = |n| {
        fleet.client.call("banker", &json!({})).id(format!("{} {n:02}", n % 5)).queue("keyed").key(format!("{}", n % 5))
    };
    fleet.client.start_all((0..RUNS).map(call)).await.unwrap();
    let mut deaths = HashMap::new();
    for kill in 0..8 {
        let attempts = 10 + kill * 20 + random.usize(..10);
        support::until("more attempts have begun", async || fleet.total("in") >= attempts).await;
        let busy = fleet
            .read(|all| all.iter().rfind(|it| it.what == "in" && !deaths.contains_key(&it.by)).unwrap().by.clone());
        let victim = workers.iter_mut().find(|worker| worker.name == busy).unwrap();
        // From here on its attempts do nothing more, and nobody can know yet that it is dead.
        victim.freeze();
        let stopped = SystemTime::now();
        victim.kill();
        deaths.insert(busy, stopped);
        *victim = fleet.spawn(&format!("heir{kill}"), Setup::default());
    }
    all_succeed(&fleet, RUNS as i64).await;

    let effects = fleet.read(<[_]>::to_vec);
    let (mut attempts, mut runs) = (Vec::<&Effect>::new(), HashMap::<&str, HashSet<&str>>::new());
    let (mut most_attempts, mut most_runs, mut ended) = (0, 0, HashSet::new());
    for effect in &effects {
        attempts.retain(|begun| deaths.get(&begun.by).is_none_or(|death| effect.at < *death));
        let of_key = runs.entry(&effect.run[..1]).or_default();
        match &*effect.what {
            "in" => attempts.push(effect),
            "out" => attempts.retain(|begun| begun.run != effect.run),
            "first" => {
                let is_ahead = |n: &usize| {
                    format!("{} {n:02}", n % 5).cmp(&effect.run).is_lt() && format!("{}", n % 5) == effect.run[..1]
                };
                let unended = (0..RUNS).filter(is_ahead).filter(|n| !ended.contains(&*format!("{} {n:02}", n % 5)));
                assert!(unended.count() < 2, "{} began out of turn", effect.run);
                of_key.insert(&effect.run);
            }
            "last" => {
                of_key.remove(&*effect.run);
                ended.insert(&*effect.run);
            }
            _ => {}
        }
        (most_attempts, most_runs) = (most_attempts.max(attempts.len()), most_runs.max(of_key.len()));
    }
    assert!((2..=3).contains(&most_attempts) && most_runs == 2, "{most_attempts} attempts, {most_runs} runs of a key");
    let mut starts: Vec<_> = effects.iter().filter(|effect| effect.what == "in").map(|effect| effect.at).collect();
    starts.sort();
    assert!(starts.windows(21).all(|starts| starts[20] >= starts[0] + Duration::from_millis(300)));
    assert!(fleet.site.count("select sum(recoveries) from runs").await > 0);
}
