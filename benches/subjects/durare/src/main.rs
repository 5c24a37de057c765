//! The workload on the `durare` crate.

// Its workflow macro expands to a test for a target that this compiler does not know.
#![allow(unexpected_cfgs)]

use anyhow::{Result, bail};
use bench_workload::{
    QUEUE, Subject,
    payload::{self, Record},
    probe::{self, Stopwatch},
    protocol::{Codec, Settings, Work},
};
use durare::{DurableContext, DurableEngine, PostgresProvider, WorkflowOptions, WorkflowQueue};
use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use std::{sync::Arc, time::Duration};

const SCHEMA: &str = "dbos";
const DEFAULT_POOL: u32 = 8;

#[durare::step]
async fn increment(ctx: &DurableContext, index: u32, value: u64) -> durare::Result<u64> {
    Ok(probe::increment(index, value).await)
}

#[durare::step]
async fn produce(ctx: &DurableContext, bytes: usize) -> durare::Result<Vec<Record>> {
    Ok(payload::produce(bytes))
}

#[durare::workflow]
async fn chain(ctx: DurableContext, input: (u64, u32)) -> durare::Result<u64> {
    probe::begin();
    let (from, steps) = input;
    let mut value = from;
    for index in 0..steps {
        let watch = Stopwatch::start();
        value = increment(&ctx, index, value).await?;
        watch.stop();
    }
    Ok(probe::end(from, steps, value))
}

#[durare::workflow]
async fn carry(ctx: DurableContext, input: (u64, usize)) -> durare::Result<u64> {
    probe::begin();
    let (from, bytes) = input;
    let mut value = from;
    for _ in 0..payload::STEPS {
        let watch = Stopwatch::start();
        let records = produce(&ctx, bytes).await?;
        watch.stop();
        value += payload::intact(&records, bytes);
    }
    Ok(probe::end(from, payload::STEPS, value))
}

struct Durare(DurableEngine);

impl Durare {
    async fn submit(&self, work: Work, from: u64, options: WorkflowOptions) -> Result<()> {
        let Work::Chain { steps } = work else { bail!("{work:?} is not started on durare") };
        self.0.start_with(Chain, (from, steps), options).await?;
        Ok(())
    }
}

impl Subject for Durare {
    async fn launch(settings: Settings) -> Result<Self> {
        // Its own pool has a fixed size and pings before every query. This one also waits long enough for
        // thousands of recovered runs to take their turns.
        let pool = PgPoolOptions::new()
            .max_connections(settings.pool.unwrap_or(DEFAULT_POOL))
            .test_before_acquire(settings.stock_pool)
            .acquire_timeout(Duration::from_secs(600))
            .connect_with(settings.url.parse::<PgConnectOptions>()?.options([("search_path", SCHEMA)]))
            .await?;
        let mut builder = DurableEngine::builder(Arc::new(PostgresProvider::from_pool_with_schema(pool, SCHEMA)?));
        builder.app_version("1").executor_id("local").recover_on_launch(true);
        builder.register_queue(
            WorkflowQueue::new(QUEUE).base_polling_interval(Duration::from_millis(10)).max_tasks_per_iteration(1000),
        );
        if !settings.serve_queue {
            // An empty list could be read as "all of them".
            builder.listen_queues(["none"]);
        }
        let engine = builder.build().await?;
        engine.launch().await?;
        Ok(Self(engine))
    }

    async fn run(&self, work: Work, from: u64) -> Result<u64> {
        let options = WorkflowOptions::default();
        let handle = match work {
            Work::Chain { steps } => self.0.start_with(Chain, (from, steps), options).await?,
            Work::Payload { bytes, codec: Codec::Json } => self.0.start_with(Carry, (from, bytes), options).await?,
            _ => bail!("{work:?} is not run on durare"),
        };
        Ok(handle.await?)
    }

    async fn start(&self, work: Work, from: u64) -> Result<()> {
        self.submit(work, from, WorkflowOptions::default()).await
    }

    async fn enqueue(&self, work: Work, from: u64) -> Result<()> {
        self.submit(work, from, WorkflowOptions::default().queue(QUEUE)).await
    }
}

fn main() {
    bench_workload::serve::<Durare>();
}
