//! Limits and order across processes, with a kill on the way.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use serde_json::json;
use support::worker::Setup;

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
