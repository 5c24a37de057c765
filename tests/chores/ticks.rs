//! What the tests of schedules share.

use std::time::SystemTime;

use durable::{Durable, Filter, Trigger};
use jiff::Timestamp;
use support::{Site, act, until};

pub fn time(text: &str) -> SystemTime {
    text.parse::<Timestamp>().unwrap().try_into().unwrap()
}

/// Stops the schema's clock at `text`.
pub async fn set_clock(site: &Site, text: &str) {
    let clock = format!(
        "create or replace function {}.now() returns timestamptz stable return '{text}'::timestamptz",
        site.schema
    );
    site.sql().await.batch_execute(&clock).await.unwrap();
}

/// A site whose clock stands at `text`, and a client of it.
pub async fn site_at(text: &str) -> (Site, Durable) {
    let site = Site::new().await;
    let client = site.client().await;
    set_clock(&site, text).await;
    (site, client)
}

/// The ticks of the runs that the schedule has started, in order of creation.
pub async fn ticks(engine: &Durable, schedule: &str) -> Vec<String> {
    let runs = engine.list(Filter::new().limit(500)).await.unwrap().runs;
    let tick = |trigger| match trigger {
        Trigger::Schedule { name, at, .. } if name == schedule => Some(Timestamp::try_from(at).unwrap().to_string()),
        _ => None,
    };
    runs.into_iter().rev().filter_map(|run| tick(run.trigger)).collect()
}

/// Waits until the schedule has dealt with every tick before `text`.
pub async fn advances_to(engine: &Durable, schedule: &str, text: &str) {
    let advanced = async || engine.schedule(schedule).await.unwrap().next_at == Some(time(text));
    until(&format!("{schedule} is next due at {text}"), advanced).await;
}

#[durable::workflow]
pub async fn tick(effect: String) -> durable::Result<String> {
    act(&effect).await?;
    let due = durable::context().scheduled_time().ok_or_else(|| durable::Error::msg("no scheduled time"))?;
    Ok(Timestamp::try_from(due)?.to_string())
}
