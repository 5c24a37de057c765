use durable::{Durable, ErrorKind, Missed, Overlap, Schedule};
use support::{Site, act, until};

use crate::ticks::{advances_to, set_clock, site_at, tick, ticks, time};

/// Every engine of this binary has it, so it is due only on a day that no other test visits.
#[durable::workflow(cron = "0 * 29 2 *", timezone = "Asia/Tokyo", missed = "all", catch_up = 2)]
async fn leap() -> durable::Result<String> {
    act("leap").await
}

async fn names(engine: &Durable) -> Vec<String> {
    engine.schedules().await.unwrap().into_iter().map(|schedule| schedule.name).collect()
}

/// Makes `schedule` look as if a live executor of other code had declared it.
async fn declared_elsewhere(site: &Site, schedule: &str) {
    let declare = format!(
        "with other as (insert into executors (locked, stale_timeout, executor_id, app_version, workflows)
                        values (false, 1e12, 'other', '', '{{}}') returning incarnation)
         update schedules set declarers = array(select * from other) where name = '{schedule}'"
    );
    site.sql().await.batch_execute(&declare).await.unwrap();
}

async fn others_stop(site: &Site) {
    site.sql().await.batch_execute("delete from executors where executor_id = 'other'").await.unwrap();
}

#[tokio::test]
async fn an_attribute_is_stored_at_launch_and_a_pause_outlasts_a_restart() {
    let (site, client) = site_at("2044-01-01T00:00:00Z").await;
    assert_eq!(client.schedules().await.unwrap(), []);
    let engine = site.engine().await;
    let info = client.schedule("leap").await.unwrap();
    assert_eq!((info.missed, info.overlap), (Missed::All(2), Overlap::Allow));
    assert_eq!((info.from_attribute, info.dormant, info.next_at), (true, false, Some(time("2044-02-28T15:00:00Z"))));

    assert_eq!(client.delete_schedule("leap").await.unwrap_err().kind(), ErrorKind::Conflict);
    let usurper = Schedule::new("leap", "@daily", tick("usurper".into()));
    assert_eq!(client.create_schedule(usurper).await.unwrap_err().kind(), ErrorKind::Conflict);

    client.pause_schedule("leap").await.unwrap();
    engine.shutdown().await;
    assert!(client.schedule("leap").await.unwrap().dormant);
    site.engine().await;
    let info = client.schedule("leap").await.unwrap();
    assert_eq!((info.paused, info.dormant, info.next_at), (true, false, None));
}

#[tokio::test]
async fn restarting_more_often_than_the_period_gives_one_run_per_period() {
    let (site, client) = site_at("2044-02-28T14:50:00Z").await;
    site.engine().await.shutdown().await;
    for hour in 15..18 {
        for minute in [10, 30, 50] {
            set_clock(&site, &format!("2044-02-28T{hour}:{minute}:00Z")).await;
            let engine = site.engine().await;
            advances_to(&client, "leap", &format!("2044-02-28T{}:00:00Z", hour + 1)).await;
            site.probe.sees("leap", hour - 14).await;
            engine.shutdown().await;
        }
    }
    assert_eq!(ticks(&client, "leap").await, ["2044-02-28T15:00:00Z", "2044-02-28T16:00:00Z", "2044-02-28T17:00:00Z"]);
    assert_eq!(site.probe.count("leap"), 3);
}

#[tokio::test]
async fn a_removed_attributes_schedule_stays_until_its_last_executor_has_gone() {
    let (site, client) = site_at("2045-01-01T00:30:00Z").await;
    client.create_schedule(Schedule::new("tick", "@hourly", tick("old".into()))).await.unwrap();
    client.create_schedule(Schedule::new("witness", "@hourly", tick("witness".into()))).await.unwrap();
    declared_elsewhere(&site, "tick").await;
    set_clock(&site, "2045-01-01T01:00:00Z").await;
    site.engine().await;
    site.probe.sees("witness", 1).await;
    assert_eq!(names(&client).await, ["leap", "tick", "witness"]);
    assert_eq!(ticks(&client, "tick").await, [""; 0], "only executors that have the attribute start its runs");

    others_stop(&site).await;
    site.engine().await;
    assert_eq!(names(&client).await, ["leap", "witness"]);
}

#[tokio::test]
async fn the_schedule_of_another_service_outlasts_its_outage_but_not_a_month() {
    let (site, client) = site_at("2045-01-01T00:30:00Z").await;
    client.create_schedule(Schedule::by_name("far", "@hourly", "far", &serde_json::json!({}))).await.unwrap();
    declared_elsewhere(&site, "far").await;
    others_stop(&site).await;
    site.engine().await;
    set_clock(&site, "2045-01-29T00:00:00Z").await;
    site.engine().await;
    let info = client.schedule("far").await.unwrap();
    assert_eq!((info.dormant, info.next_at), (true, Some(time("2045-01-01T01:00:00Z"))));

    set_clock(&site, "2045-02-01T00:00:00Z").await;
    site.engine().await;
    assert_eq!(names(&client).await, ["leap"]);
}

#[tokio::test]
async fn the_latest_launch_decides_and_a_rollback_restores_the_old_expression() {
    let (site, client) = site_at("2045-01-01T00:30:00Z").await;
    let stored = async || client.schedule("leap").await.unwrap().cron;
    let canary = async || {
        site.sql().await.batch_execute("update schedules set cron = '0 0 29 2 *'").await.unwrap();
        declared_elsewhere(&site, "leap").await;
    };
    site.engine().await;
    canary().await;
    site.engine().await;
    assert_eq!(stored().await, "0 * 29 2 *");

    canary().await;
    others_stop(&site).await;
    until("the live executors' expression is back", async || stored().await == "0 * 29 2 *").await;
}
