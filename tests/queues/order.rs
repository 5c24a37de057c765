use std::time::Duration;

use durable::{Queue, Status};
use support::{Doomed, Site, reaches, soon};

use crate::job;

const HOUR: Duration = Duration::from_secs(3600);

#[tokio::test]
async fn runs_start_by_priority_and_then_in_the_order_they_came() {
    let site = Site::new().await;
    let client = site.client().await;
    for (name, priority, tenant) in
        [("a", 0, "x"), ("b", 0, "y"), ("low", -1, "x"), ("c", 0, "x"), ("high", 5, "y"), ("d", 0, "z")]
    {
        job(name.into()).queue("q").priority(priority).tenant(tenant).on(&client).start().await.unwrap();
    }
    site.builder().queue(Queue::new("q").concurrency(1)).launch().await.unwrap();
    site.probe.sees("low", 1).await;
    assert_eq!(site.probe.effects(), ["high", "a", "b", "c", "d", "low"]);
}

#[tokio::test]
async fn order_holds_across_more_lanes_than_one_claim_reads() {
    let site = Site::new().await;
    site.client().await;
    let enqueue = "select start_workflow('job', jsonb_build_object('name', n::text), queue => 'q', tenant => (n * n % 149 + n % 2 * 149)::text)
                   from generate_series(1, 300) n";
    site.sql().await.batch_execute(enqueue).await.unwrap();
    site.builder().queue(Queue::new("q").concurrency(1)).launch().await.unwrap();
    site.probe.sees("300", 1).await;
    assert_eq!(site.probe.effects(), (1..=300).map(|n| n.to_string()).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_run_whose_transaction_commits_late_is_not_overlooked() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let sql = site.sql().await;
    sql.batch_execute("begin; select start_workflow('job', '{\"name\": \"slow\"}', queue => 'q')").await.unwrap();
    soon(job("quick".into()).queue("q").on(&engine)).await.unwrap();
    sql.batch_execute("commit").await.unwrap();
    // Sooner than the dispatcher's fresh look at every lane, which would hide the fault.
    tokio::time::timeout(Duration::from_secs(50), site.probe.sees("slow", 1)).await.unwrap();
}

#[tokio::test]
async fn a_delayed_run_waits_its_time_and_holds_up_no_other() {
    let site = Site::new().await;
    let engine = site.builder().queue(Queue::new("q").concurrency(1)).launch().await.unwrap();
    let later = job("later".into()).queue("q").delay(HOUR).on(&engine).start().await.unwrap();
    soon(job("now".into()).queue("q").on(&engine)).await.unwrap();
    assert_eq!(engine.status(later.id()).await.unwrap(), Status::Enqueued);
    site.skip(HOUR).await;
    assert_eq!(soon(later.result()).await.unwrap(), "later");
}

#[tokio::test]
async fn a_deduplication_key_is_shared_until_its_run_ends() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let start = async |name: &str| job(name.into()).deduplicate("key").on(&engine).start().await.unwrap();
    site.probe.hold("first");
    let first = start("first").await;
    site.probe.sees("first", 1).await;
    let others = futures_util::future::join_all((0..10).map(|_| start("ignored"))).await;
    assert!(others.iter().all(|other| other.id() == first.id()));
    site.probe.release("first");
    soon(first.result()).await.unwrap();
    assert_eq!(soon(start("second").await.result()).await.unwrap(), "second");
}

#[tokio::test]
async fn debounced_calls_share_one_run_with_the_last_arguments() {
    let site = Site::new().await;
    let engine = site.engine().await;
    let start = async |name: &str| job(name.into()).debounce("key", HOUR).on(&engine).start().await.unwrap();
    let first = start("first").await;
    site.skip(HOUR / 2).await;
    assert_eq!(start("last").await.id(), first.id());
    let run = engine.summary(first.id()).await.unwrap();
    assert!(run.wakes_at.unwrap() >= run.created_at + HOUR * 3 / 2);

    site.probe.hold("last");
    site.skip(HOUR * 2).await;
    site.probe.sees("last", 1).await;
    assert_ne!(start("next").await.id(), first.id());
    assert_eq!(site.probe.effects(), ["last"]);
}

#[tokio::test]
async fn a_recovered_run_goes_back_to_its_old_place_in_line() {
    let site = Site::new().await;
    let builder = || site.builder().queue(Queue::new("q").concurrency(1));
    let doomed = Doomed::launch(builder()).await;
    site.probe.hold("a");
    for name in ["a", "b", "c"] {
        job(name.into()).id(name).queue("q").on(&doomed).start().await.unwrap();
    }
    site.probe.sees("a", 1).await;
    doomed.crash().await;
    site.probe.release("a");
    let engine = builder().launch().await.unwrap();
    reaches(&engine, "c", Status::Success).await;
    assert_eq!(site.probe.effects(), ["a", "a", "b", "c"]);
    assert_eq!(engine.summary("a").await.unwrap().recoveries, 1);
}

#[tokio::test]
async fn work_is_picked_up_on_a_notification_and_without_one_by_polling() {
    let site = Site::new().await;
    let client = site.client().await;
    let deaf_to_time = site.builder().poll_interval(HOUR).launch().await.unwrap();
    for name in ["first", "second"] {
        soon(job(name.into()).on(&client)).await.unwrap();
    }
    deaf_to_time.shutdown().await;

    site.engine().await;
    let unannounced = "insert into runs (id, workflow, status, input_codec, input, changed)
                       values ('quiet', 'job', 'ENQUEUED', 0, '{\"name\": \"quiet\"}', xid())";
    soon(job("third".into()).on(&client)).await.unwrap();
    site.sql().await.batch_execute(unannounced).await.unwrap();
    reaches(&client, "quiet", Status::Success).await;
}
