use std::process::Stdio;

use durable::{ErrorKind, Missed, Overlap, Schedule, ScheduleInfo, Status};
use serde_json::json;
use support::{Site, reaches, soon, until};
use tokio::io::AsyncReadExt;

use crate::HOUR;
use crate::ticks::{advances_to, set_clock, site_at, tick, ticks, time};

fn hourly(name: &str) -> Schedule {
    Schedule::new(name, "0 * * * *", tick(name.into()))
}

#[tokio::test]
async fn a_tick_starts_a_run_that_has_the_schedules_options_and_knows_its_time() {
    let (site, client) = site_at("2040-01-01T08:30:00Z").await;
    let call = tick("report".into()).priority(3).timeout(HOUR);
    let schedule = Schedule::new("report", "0 10 * * *", call).timezone("Europe/Berlin").queue("slow").tenant("acme");
    client.create_schedule(schedule).await.unwrap();
    set_clock(&site, "2040-01-01T09:20:00Z").await;
    let engine = site.engine().await;
    advances_to(&client, "report", "2040-01-02T09:00:00Z").await;

    let id = "report@2040-01-01T09:00:00Z";
    assert_eq!(soon(engine.handle::<String>(id).result()).await.unwrap(), "2040-01-01T09:00:00Z");
    let run = engine.summary(id).await.unwrap();
    assert_eq!((run.queue.as_deref(), run.tenant.as_deref(), run.priority), (Some("slow"), Some("acme"), 3));
    assert_eq!(run.deadline, Some(time("2040-01-01T10:20:00Z")));
    let info = client.schedule("report").await.unwrap();
    assert_eq!((info.last_run.as_deref(), info.last_at), (Some(id), Some(time("2040-01-01T09:00:00Z"))));
    assert_eq!(serde_json::from_str::<ScheduleInfo>(&serde_json::to_string(&info).unwrap()).unwrap(), info);
}

#[tokio::test]
async fn ticks_missed_in_an_outage_follow_each_schedules_policy() {
    let (site, client) = site_at("2040-01-01T00:30:00Z").await;
    for (name, missed) in [("skip", Missed::Skip), ("latest", Missed::Latest), ("all", Missed::All(3))] {
        let schedule = Schedule::by_name(name, "0 * * * *", "tick", &json!({"effect": name}));
        client.create_schedule(schedule.missed(missed)).await.unwrap();
    }
    set_clock(&site, "2040-06-01T05:30:00Z").await;
    site.engine().await;
    for name in ["skip", "latest", "all"] {
        advances_to(&client, name, "2040-06-01T06:00:00Z").await;
    }
    assert_eq!(ticks(&client, "skip").await, [""; 0]);
    assert_eq!(ticks(&client, "latest").await, ["2040-06-01T05:00:00Z"]);
    assert_eq!(ticks(&client, "all").await, ["2040-06-01T03:00:00Z", "2040-06-01T04:00:00Z", "2040-06-01T05:00:00Z"]);
    site.probe.sees("all", 3).await;
}

#[tokio::test]
async fn ticks_during_a_run_follow_each_schedules_overlap_policy() {
    let (site, client) = site_at("2040-01-01T00:30:00Z").await;
    for (name, overlap) in [("allow", Overlap::Allow), ("skip", Overlap::Skip), ("wait", Overlap::Wait)] {
        site.probe.hold(name);
        client.create_schedule(hourly(name).overlap(overlap).missed(Missed::Skip)).await.unwrap();
    }
    site.engine().await;
    for hour in 1..=3 {
        set_clock(&site, &format!("2040-01-01T0{hour}:00:00Z")).await;
        advances_to(&client, "allow", &format!("2040-01-01T0{}:00:00Z", hour + 1)).await;
    }
    site.probe.sees("allow", 3).await;
    assert_eq!(ticks(&client, "wait").await, ["2040-01-01T01:00:00Z"]);

    set_clock(&site, "2040-01-01T03:40:00Z").await;
    site.probe.release("skip");
    site.probe.release("wait");
    advances_to(&client, "wait", "2040-01-01T04:00:00Z").await;
    assert_eq!(ticks(&client, "wait").await, ["2040-01-01T01:00:00Z", "2040-01-01T03:00:00Z"]);
    reaches(&client, "skip@2040-01-01T01:00:00Z", Status::Success).await;
    set_clock(&site, "2040-01-01T04:00:00Z").await;
    advances_to(&client, "skip", "2040-01-01T05:00:00Z").await;
    assert_eq!(ticks(&client, "skip").await, ["2040-01-01T01:00:00Z", "2040-01-01T04:00:00Z"]);
}

#[tokio::test]
async fn a_paused_or_deleted_schedule_starts_nothing_and_a_pause_is_not_made_up_for() {
    let (site, client) = site_at("2040-01-01T00:30:00Z").await;
    for name in ["paused", "deleted", "witness"] {
        client.create_schedule(hourly(name).missed(Missed::All(9))).await.unwrap();
    }
    client.pause_schedule("paused").await.unwrap();
    client.create_schedule(hourly("paused").missed(Missed::All(9)).queue("new")).await.unwrap();
    client.delete_schedule("deleted").await.unwrap();
    set_clock(&site, "2040-01-01T02:30:00Z").await;
    site.engine().await;
    advances_to(&client, "witness", "2040-01-01T03:00:00Z").await;

    client.resume_schedule("paused").await.unwrap();
    set_clock(&site, "2040-01-01T03:00:00Z").await;
    advances_to(&client, "paused", "2040-01-01T04:00:00Z").await;
    assert_eq!(ticks(&client, "paused").await, ["2040-01-01T03:00:00Z"]);
    assert_eq!(ticks(&client, "deleted").await, [""; 0]);
}

#[tokio::test]
async fn a_schedule_created_again_keeps_its_next_tick_unless_its_timing_changed() {
    let (site, client) = site_at("2040-01-01T00:30:00Z").await;
    client.create_schedule(hourly("job")).await.unwrap();
    set_clock(&site, "2040-01-01T05:10:00Z").await;
    client.create_schedule(hourly("job").tenant("acme")).await.unwrap();
    assert_eq!(client.schedule("job").await.unwrap().next_at, Some(time("2040-01-01T01:00:00Z")));
    client.create_schedule(hourly("job").timezone("Asia/Kolkata")).await.unwrap();
    assert_eq!(client.schedule("job").await.unwrap().next_at, Some(time("2040-01-01T05:30:00Z")));
}

#[tokio::test]
async fn a_bad_schedule_is_refused_with_its_cause() {
    let client = Site::new().await.client().await;
    let cron = |cron| Schedule::new("job", cron, tick("job".into()));
    for (schedule, cause) in [
        (hourly(""), "schedule name is empty"),
        (cron("every day"), "is not a cron expression"),
        (cron(""), "is not a cron expression"),
        (cron("0 0 30 2 *"), "never comes due"),
        (hourly("job").timezone("Berlin"), "is not a time zone"),
        (hourly("job").queue(""), "queue name is empty"),
        (hourly("job").missed(Missed::All(0)), "from 1 to 10000"),
        (Schedule::new("job", "@daily", tick("job".into()).id("one")), "can have no id"),
        (Schedule::by_name("job", "@daily", "tick", &json!([1])), "JSON object"),
    ] {
        let error = client.create_schedule(schedule).await.unwrap_err();
        assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains(cause), "{cause}: {error}");
    }
    assert_eq!(client.schedules().await.unwrap(), []);
    let (paused, resumed) = (client.pause_schedule("job").await, client.resume_schedule("job").await);
    for outcome in [paused, resumed, client.delete_schedule("job").await] {
        assert_eq!(outcome.unwrap_err().kind(), ErrorKind::NotFound);
    }
}

#[tokio::test]
async fn a_schedule_that_cannot_be_read_does_not_hold_up_the_others() {
    let (site, client) = site_at("2040-01-01T00:30:00Z").await;
    client.create_schedule(hourly("broken")).await.unwrap();
    client.create_schedule(hourly("sound")).await.unwrap();
    site.sql().await.batch_execute("update schedules set timezone = 'Mars/Gale' where name = 'broken'").await.unwrap();
    set_clock(&site, "2040-01-01T01:00:00Z").await;
    site.engine().await;
    site.probe.sees("sound", 1).await;
    assert_eq!(client.schedule("broken").await.unwrap().next_at, Some(time("2040-01-01T01:00:00Z")));
}

#[tokio::test]
async fn fixed_local_times_fire_once_a_day_across_both_daylight_saving_changes() {
    let (site, client) = site_at("2040-03-24T00:00:00Z").await;
    let schedule = Schedule::new("job", "30 2,14 * * *", tick("job".into())).timezone("Europe/Berlin");
    client.create_schedule(schedule.missed(Missed::All(4))).await.unwrap();
    set_clock(&site, "2040-03-25T23:00:00Z").await;
    site.engine().await;
    advances_to(&client, "job", "2040-03-26T00:30:00Z").await;
    let spring = ["2040-03-24T01:30:00Z", "2040-03-24T13:30:00Z", "2040-03-25T01:00:00Z", "2040-03-25T12:30:00Z"];
    assert_eq!(ticks(&client, "job").await, spring);

    set_clock(&site, "2040-10-28T23:00:00Z").await;
    advances_to(&client, "job", "2040-10-29T01:30:00Z").await;
    let autumn = ["2040-10-27T00:30:00Z", "2040-10-27T12:30:00Z", "2040-10-28T00:30:00Z", "2040-10-28T13:30:00Z"];
    assert_eq!(ticks(&client, "job").await[4..], autumn);
}

/// The executors are copies of this test, told apart by their environment.
#[tokio::test]
async fn several_processes_start_one_run_per_tick_while_they_are_killed() {
    if let (Ok(url), Ok(schema)) = (std::env::var("TICKER_URL"), std::env::var("TICKER_SCHEMA")) {
        Site { schema, ..Site::at(url) }.engine().await;
        // Ends with the test's process, however that ends.
        tokio::io::stdin().read_to_end(&mut Vec::new()).await.unwrap();
        return;
    }
    let site = Site::new().await;
    let client = site.client().await;
    let spawn = || {
        tokio::process::Command::new(std::env::current_exe().unwrap())
            .arg("several_processes_start_one_run_per_tick")
            .envs([("TICKER_URL", &site.url), ("TICKER_SCHEMA", &site.schema)])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .unwrap()
    };
    let mut executors = [spawn(), spawn(), spawn()];
    until("all have launched", async || site.count("select count(*) from executors").await == 3).await;
    let schedule = Schedule::new("job", "* * * * * *", tick("job".into())).missed(Missed::All(1000));
    client.create_schedule(schedule).await.unwrap();
    for executor in &mut executors {
        let before = ticks(&client, "job").await.len();
        until("another tick", async || ticks(&client, "job").await.len() > before).await;
        executor.kill().await.unwrap();
        *executor = spawn();
    }
    until("six ticks", async || ticks(&client, "job").await.len() >= 6).await;
    client.pause_schedule("job").await.unwrap();

    let ticks = ticks(&client, "job").await;
    for pair in ticks.windows(2) {
        assert_eq!(time(&pair[0]) + std::time::Duration::from_secs(1), time(&pair[1]), "{ticks:?}");
    }
    for tick in &ticks {
        assert_eq!(&soon(client.handle::<String>(format!("job@{tick}")).result()).await.unwrap(), tick);
    }
}
