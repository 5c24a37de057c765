//! Programs that combine labels, keys, limits, adjustments and bulk actions with the rest of the engine, through crashes.

mod adjusting;
mod bulk;
mod finding;
mod keys;
mod kit;
mod limits;
mod starting;

use std::sync::OnceLock;
use std::time::Duration;

use durable::{Builder, Durable, Filter, Limit, Status, step, workflow};
use support::{Site, act, probe, reaches, until};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

/// Every executor of this binary needs the limit that its steps name.
fn builder(site: &Site) -> Builder {
    site.builder().limit(Limit::new("bank").concurrency(1)).suspend_after(Duration::from_millis(10))
}

/// The state through which a workflow's body reaches an engine.
type Client = OnceLock<Durable>;

async fn launch(site: &Site) -> Durable {
    builder(site).launch().await.unwrap()
}

#[workflow]
async fn job(name: String) -> durable::Result<String> {
    act(&name).await
}

/// Like `act`, under the limit.
#[step(limit = "bank")]
async fn pay(name: String) -> durable::Result<String> {
    probe().pass(&name).await;
    if probe().is_set(&format!("fail {name}")) { Err(durable::Error::msg(format!("{name} broke"))) } else { Ok(name) }
}

#[workflow]
async fn pays(name: String) -> durable::Result<String> {
    pay(name).await
}

/// Logs `charged` only when it takes the money.
#[step]
async fn charge() -> durable::Result<()> {
    if probe().is_set("gateway down") {
        return Err(durable::Error::msg("the gateway answered 502"));
    }
    probe().hit("charged");
    Ok(())
}

#[workflow]
async fn order() -> durable::Result<()> {
    act("reserve").await?;
    charge().await?;
    act("ship").await.map(drop)
}

#[workflow]
async fn nothing() -> durable::Result<()> {
    Ok(())
}

async fn ids(engine: &Durable, filter: Filter) -> Vec<String> {
    let mut ids: Vec<_> = engine.list(filter.limit(1000)).await.unwrap().runs.into_iter().map(|run| run.id).collect();
    ids.sort();
    ids
}

async fn all_end(site: &Site) {
    let sql = site.sql().await;
    let none_left = async || sql.query("select from runs where finished_at is null", &[]).await.unwrap().is_empty();
    until("all have ended", none_left).await;
}

/// Returns once the executors have looked at all that was enqueued before.
async fn dispatched(site: &Site) {
    let client = site.client().await;
    for _ in 0..2 {
        reaches(&client, nothing().on(&client).start().await.unwrap().id(), Status::Success).await;
    }
}

/// Whether the run succeeds within ten seconds, where it should need a fraction of one.
async fn succeeds(engine: &Durable, id: &str) -> bool {
    tokio::time::timeout(10 * SECOND, reaches(engine, id, Status::Success)).await.is_ok()
}
