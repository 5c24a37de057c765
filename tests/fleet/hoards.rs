//! Many runs with large journals wake at once.

use serde_json::json;
use support::until;
use support::worker::Setup;

use crate::backlog::all_succeed;
use crate::fleet;

/// `HOARDERS=100` wakes 800 MiB of journals.
#[tokio::test]
async fn one_event_wakes_runs_with_large_journals() {
    let runs: i64 = std::env::var("HOARDERS").map_or(4, |runs| runs.parse().expect("HOARDERS is a number"));
    let fleet = fleet().await;
    let mut writer = fleet.spawn("writer", Setup { concurrency: Some(4), ..Setup::default() });
    (0..runs).for_each(|n| writer.run(&format!("r{n}"), "hoarder", json!({"bytes": 8 << 20})));
    for some in 1..=runs {
        let suspended = "select count(*) from runs where status = 'SUSPENDED'";
        until("more are suspended", async || fleet.site.count(suspended).await >= some).await;
    }
    writer.kill();

    let reader = fleet.worker("reader", Setup::default()).await;
    fleet.client.emit("dawn", "all", &()).await.unwrap();
    all_succeed(&fleet, runs).await;
    assert_eq!(fleet.total("a"), runs as usize);
    println!("waking {runs} runs took a peak memory of {:?}", reader.peak_memory());
}
