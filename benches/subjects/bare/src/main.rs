//! The workload's rows with no engine: fenced by an epoch and group-committed, and nothing else.

mod writer;

use anyhow::{Result, bail};
use bench_workload::{
    Subject, payload,
    probe::{self, Stopwatch},
    protocol::{Codec, Settings, Work},
};
use serde_json::{from_slice, to_vec};
use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering::Relaxed},
};
use tokio::sync::Semaphore;
use tokio_postgres::{Client, NoTls};
use writer::{Kind, Owned, Writer};

const PAGE: u32 = 512;
const PAGES_IN_MEMORY: u32 = 4;

const CLAIM: &str = "
    update runs set status = 'PENDING', epoch = epoch + 1
    where key = any (array(
        select key from runs where status <> 'SUCCESS' and key > $1 and key <= $2
        order by key limit $3 for update skip locked))
    returning key, epoch, input, array(select output from steps where steps.key = runs.key order by position)";

async fn connect(url: &str) -> Result<Client> {
    let (db, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    // Plans made while the tables are empty must still suit them when they are not.
    db.batch_execute(
        "set enable_seqscan = off; set enable_hashjoin = off; set enable_mergejoin = off; set jit = off;
         set plan_cache_mode = force_generic_plan",
    )
    .await?;
    Ok(db)
}

/// Runs the steps that the journal lacks, and finishes the run.
async fn chain(writer: &Writer, run: Owned, (from, steps): (u64, u32), journal: &[Vec<u8>]) -> Result<u64> {
    probe::begin();
    let mut value = journal.last().map_or(Ok(from), |output| from_slice(output))?;
    for index in journal.len() as u32..steps {
        let watch = Stopwatch::start();
        value = probe::increment(index, value).await;
        writer.write(run, Kind::Step(index as i32), to_vec(&value)?).await?;
        watch.stop();
    }
    writer.write(run, Kind::Finish, to_vec(&probe::end(from, steps, value))?).await?;
    Ok(value)
}

async fn carry(writer: &Writer, run: Owned, from: u64, bytes: usize) -> Result<u64> {
    probe::begin();
    let mut value = from;
    for index in 0..payload::STEPS {
        let watch = Stopwatch::start();
        let records = payload::produce(bytes);
        writer.write(run, Kind::Step(index as i32), to_vec(&records)?).await?;
        watch.stop();
        value += payload::intact(&records, bytes);
    }
    writer.write(run, Kind::Finish, to_vec(&probe::end(from, payload::STEPS, value))?).await?;
    Ok(value)
}

fn spawn(task: impl Future<Output = Result<()>> + Send + 'static) {
    tokio::spawn(async { task.await.unwrap_or_else(|error| probe::fail(error)) });
}

/// Claims and finishes what was abandoned or enqueued before this launch, a page at a time.
async fn work_off(db: Client, writer: Writer, newest: i64) -> Result<()> {
    let claim = db.prepare(CLAIM).await?;
    let room = Arc::new(Semaphore::new((PAGE * PAGES_IN_MEMORY) as usize));
    let mut after = 0;
    loop {
        let mut places = room.clone().acquire_many_owned(PAGE).await?;
        let rows = db.query(&claim, &[&after, &newest, &i64::from(PAGE)]).await?;
        if rows.is_empty() {
            return Ok(());
        }
        for row in rows {
            let run = Owned { key: row.try_get(0)?, epoch: row.try_get(1)? };
            let (input, journal): (_, Vec<Vec<u8>>) = (from_slice(row.try_get(2)?)?, row.try_get(3)?);
            let (writer, place) = (writer.clone(), places.split(1));
            after = after.max(run.key);
            spawn(async move {
                let _place = place;
                chain(&writer, run, input, &journal).await.map(drop)
            });
        }
    }
}

struct Bare {
    writer: Writer,
    last_key: AtomicI64,
}

impl Bare {
    async fn insert(&self, work: Work, from: u64, epoch: i32) -> Result<Owned> {
        let run = Owned { key: self.last_key.fetch_add(1, Relaxed) + 1, epoch };
        self.writer.write(run, Kind::Start, to_vec(&(from, work.steps()))?).await?;
        Ok(run)
    }
}

impl Subject for Bare {
    async fn launch(settings: Settings) -> Result<Self> {
        let db = connect(&settings.url).await?;
        db.batch_execute(include_str!("schema.sql")).await?;
        let newest = db.query_one("select coalesce(max(key), 0) from runs", &[]).await?.try_get(0)?;
        let writer = Writer::connect(&settings.url).await?;
        spawn(work_off(db, writer.clone(), newest));
        Ok(Self { writer, last_key: AtomicI64::new(newest) })
    }

    async fn run(&self, work: Work, from: u64) -> Result<u64> {
        let run = self.insert(work, from, 1).await?;
        match work {
            Work::Chain { steps } => chain(&self.writer, run, (from, steps), &[]).await,
            Work::Payload { bytes, codec: Codec::Json } => carry(&self.writer, run, from, bytes).await,
            _ => bail!("{work:?} is not run on bare SQL"),
        }
    }

    async fn start(&self, work: Work, from: u64) -> Result<()> {
        let Work::Chain { steps } = work else { bail!("{work:?} is not started on bare SQL") };
        let (run, writer) = (self.insert(work, from, 1).await?, self.writer.clone());
        spawn(async move { chain(&writer, run, (from, steps), &[]).await.map(drop) });
        Ok(())
    }

    async fn enqueue(&self, work: Work, from: u64) -> Result<()> {
        self.insert(work, from, 0).await.map(drop)
    }
}

fn main() {
    bench_workload::serve::<Bare>();
}
