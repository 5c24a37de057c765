//! The workload on the `dbos` crate.

use anyhow::{Result, bail};
use bench_workload::{
    QUEUE, Subject, payload,
    probe::{self, Stopwatch},
    protocol::{Codec, Settings, Work},
};
use dbos::{Config, DBOS, Enqueue, QueueConflict, QueueOptions, StartOptions, WorkflowRef};
use std::time::Duration;

async fn chain((from, steps): (u64, u32)) -> dbos::Result<u64> {
    probe::begin();
    let mut value = from;
    for index in 0..steps {
        let watch = Stopwatch::start();
        value = dbos::step("increment", move || async move { dbos::Result::Ok(probe::increment(index, value).await) })
            .await?;
        watch.stop();
    }
    Ok(probe::end(from, steps, value))
}

async fn carry((from, bytes): (u64, usize)) -> dbos::Result<u64> {
    probe::begin();
    let mut value = from;
    for _ in 0..payload::STEPS {
        let watch = Stopwatch::start();
        let records = dbos::step("produce", move || async move { dbos::Result::Ok(payload::produce(bytes)) }).await?;
        watch.stop();
        value += payload::intact(&records, bytes);
    }
    Ok(probe::end(from, payload::STEPS, value))
}

struct Dbos {
    _engine: DBOS,
    chain: WorkflowRef<(u64, u32), u64>,
    carry: WorkflowRef<(u64, usize), u64>,
}

impl Dbos {
    async fn submit(&self, work: Work, from: u64, options: StartOptions<'_>) -> Result<()> {
        let Work::Chain { steps } = work else { bail!("{work:?} is not started on dbos") };
        self.chain.start_with((from, steps), options).await?;
        Ok(())
    }
}

impl Subject for Dbos {
    async fn launch(settings: Settings) -> Result<Self> {
        let defaults = Config::new("bench", settings.url);
        let engine = DBOS::new(Config {
            app_version: Some("1".into()),
            max_connections: settings.pool.unwrap_or(defaults.max_connections),
            listen_queues: settings.client_only.then(Vec::new),
            ..defaults
        });
        let chain = engine.register_workflow("chain", chain)?;
        let carry = engine.register_workflow("carry", carry)?;
        engine.launch().await?;
        // A queue is a row, which the next launch finds and serves at once. Leaving it out elsewhere spares the
        // other scenarios its polling. It has no limit because polling starts at one second whatever is asked
        // for, and speeds up only slowly: without a limit, the first poll takes the whole backlog.
        if settings.client_only {
            let options = QueueOptions { polling_interval: Duration::from_millis(10), ..Default::default() };
            engine.register_queue(QUEUE, options, QueueConflict::AlwaysUpdate).await?;
        }
        Ok(Self { _engine: engine, chain, carry })
    }

    async fn run(&self, work: Work, from: u64) -> Result<u64> {
        match work {
            Work::Chain { steps } => Ok(self.chain.run((from, steps)).await?),
            Work::Payload { bytes, codec: Codec::Json } => Ok(self.carry.run((from, bytes)).await?),
            _ => bail!("{work:?} is not run on dbos"),
        }
    }

    async fn start(&self, work: Work, from: u64) -> Result<()> {
        self.submit(work, from, StartOptions::default()).await
    }

    async fn enqueue(&self, work: Work, from: u64) -> Result<()> {
        self.submit(work, from, StartOptions { queue: Some(Enqueue::new(QUEUE)), ..Default::default() }).await
    }
}

fn main() {
    bench_workload::serve::<Dbos>();
}
