//! Finding runs, limiting them by key, tenant and step, and changing many at once.

mod adjusting;
mod bulk;
mod finding;
mod keys;
mod limits;
mod starting;

use std::time::Duration;

use durable::{Builder, Durable, Filter, Limit, Status, step, workflow};
use support::{Site, act, probe, reaches, until};

const HOUR: Duration = Duration::from_secs(3600);

/// Every executor of this binary needs the limit that its steps name.
fn builder(site: &Site) -> Builder {
    site.builder().limit(Limit::new("bank")).suspend_after(Duration::from_millis(10))
}

async fn launch(site: &Site) -> Durable {
    builder(site).launch().await.unwrap()
}

#[workflow]
async fn job(name: String) -> durable::Result<String> {
    act(&name).await
}

#[step]
async fn charge(error: &str) -> durable::Result<()> {
    probe().hit(format!("charge {}", durable::context().workflow_id()));
    if error.is_empty() || probe().is_set("mended") { Ok(()) } else { Err(durable::Error::msg(error.to_owned())) }
}

#[workflow]
async fn order(error: String) -> durable::Result<()> {
    charge(&error).await
}

async fn fail(engine: &Durable, id: &str, error: &str) {
    order(error.into()).id(id).on(engine).start().await.unwrap();
    reaches(engine, id, Status::Error).await;
}

async fn ids(engine: &Durable, filter: Filter) -> Vec<String> {
    engine.list(filter.limit(1000)).await.unwrap().runs.into_iter().map(|run| run.id).collect()
}

async fn all_end(site: &Site) {
    until("all have ended", async || site.count("select count(*) from runs where finished_at is null").await == 0)
        .await;
}

/// Returns once the executors have looked at all that was enqueued before.
async fn dispatched(site: &Site) {
    let client = site.client().await;
    for _ in 0..2 {
        support::soon(order(String::new()).on(&client)).await.unwrap();
    }
}
