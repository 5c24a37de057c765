//! The workload on this library, with its default settings unless the scenario needs another.

mod workflows;

use anyhow::{Result, bail};
use bench_workload::{
    QUEUE, Subject,
    protocol::{Criterion, Settings, Work},
};
use durable::{Durable, Filter, Queue, Status};
use workflows::{INCREMENT, TOPIC, books, carry, chain, echo, fan_children, fan_steps, waiter};

struct Ours(Durable);

fn waiter_id(number: u64) -> String {
    format!("waiter-{number}")
}

impl Subject for Ours {
    async fn launch(settings: Settings) -> Result<Self> {
        let mut builder = Durable::builder().database_url(&settings.url).app_version("1");
        if let Some(size) = settings.pool {
            builder = builder.pool_size(size as usize);
        }
        if settings.client_only {
            builder = builder.client_only();
        }
        if settings.transactions {
            let pool = sqlx::PgPool::connect(&settings.url).await?;
            sqlx::query("create table ledger (value bigint not null)").execute(&pool).await?;
            builder = builder.sqlx(pool);
        }
        let queue = if settings.keyed { Queue::new(QUEUE).per_key(1) } else { Queue::new(QUEUE) };
        let queue = match settings.queue_limit {
            Some(limit) => queue.concurrency(limit),
            None => queue,
        };
        Ok(Self(builder.queue(queue).launch().await?))
    }

    async fn run(&self, work: Work, from: u64) -> Result<u64> {
        Ok(match work {
            Work::Chain { steps } => chain(from, steps).await?,
            Work::Payload { bytes, codec } => carry(from, bytes, codec).await?,
            Work::FanSteps { width } => fan_steps(from, width).await?,
            Work::FanChildren { width } => fan_children(from, width).await?,
            Work::Transactions { steps, on_sqlx } => books(from, steps, on_sqlx).await?,
            Work::Waiter | Work::Echo => bail!("{work:?} would never finish; start it instead"),
        })
    }

    async fn start(&self, work: Work, from: u64) -> Result<()> {
        match work {
            Work::Chain { steps } => drop(chain(from, steps).start().await?),
            Work::Waiter => drop(waiter(from).id(waiter_id(from)).start().await?),
            Work::Echo => drop(echo().id(waiter_id(from)).start().await?),
            _ => bail!("{work:?} is only run, not started"),
        }
        Ok(())
    }

    async fn enqueue(&self, work: Work, from: u64) -> Result<()> {
        let Work::Chain { steps } = work else { bail!("{work:?} is not enqueued") };
        drop(chain(from, steps).queue(QUEUE).start().await?);
        Ok(())
    }

    async fn wake(&self, number: u64) -> Result<()> {
        Ok(self.0.send(&waiter_id(number), TOPIC, &number).await?)
    }

    async fn ask(&self, number: u64, value: u64) -> Result<u64> {
        Ok(self.0.ask(waiter_id(number), INCREMENT, &value).await?)
    }

    async fn find(&self, criteria: Vec<Criterion>) -> Result<usize> {
        let now = std::time::SystemTime::now();
        let filter = criteria.into_iter().fold(Filter::new(), |filter, criterion| match criterion {
            Criterion::Label(name, value) => filter.label(name, value),
            Criterion::FailedStep(name) => filter.failed_step(name),
            Criterion::Error(text) => filter.error_contains(text),
            Criterion::EndedWithin(age) => filter.ended_after(now - age),
            Criterion::EndedEarlierThan(age) => filter.ended_before(now - age),
            Criterion::AppVersion(version) => filter.app_version(version),
        });
        Ok(self.0.list(filter).await?.runs.len())
    }

    async fn list(&self, successful: bool) -> Result<usize> {
        let filter = if successful { Filter::default().status(Status::Success) } else { Filter::default() };
        Ok(self.0.list(filter).await?.runs.len())
    }
}

fn main() {
    bench_workload::serve::<Ours>();
}
