//! Group commit: whatever has gathered goes out as set-based statements in one transaction.

use anyhow::{Context, Result, ensure};
use bench_workload::probe;
use std::sync::Arc;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio_postgres::{Client, Statement, types::ToSql};

const CONNECTIONS: usize = 2;
const BATCH: usize = 512;

const START: &str = "
    insert into runs (key, id, name, status, epoch, input)
    select key, gen_random_uuid(), 'chain', case epoch when 0 then 'ENQUEUED' else 'PENDING' end, epoch, input
    from unnest($1::bigint[], $2::int[], $3::bytea[]) as new (key, epoch, input)
    on conflict do nothing";
const STEP: &str = "
    insert into steps (key, position, name, output)
    select new.key, position, 'increment', new.output
    from unnest($1::bigint[], $2::int[], $3::bytea[], $4::int[]) as new (key, epoch, output, position)
    cross join lateral (select from runs where runs.key = new.key and runs.epoch = new.epoch for share) as fence
    on conflict do nothing";
const FINISH: &str = "
    update runs set status = 'SUCCESS', output = new.output, finished_at = now()
    from unnest($1::bigint[], $2::int[], $3::bytea[]) as new (key, epoch, output)
    where runs.key = new.key and runs.epoch = new.epoch";

/// A run, and the claim under which it is written. Epoch zero is a run that nobody has claimed.
#[derive(Clone, Copy)]
pub struct Owned {
    pub key: i64,
    pub epoch: i32,
}

pub enum Kind {
    Start,
    Step(i32),
    Finish,
}

struct Write {
    run: Owned,
    kind: Kind,
    value: Vec<u8>,
    committed: oneshot::Sender<()>,
}

#[derive(Clone)]
pub struct Writer(mpsc::UnboundedSender<Write>);

impl Writer {
    pub async fn connect(url: &str) -> Result<Self> {
        let (sender, receiver) = mpsc::unbounded_channel();
        let receiver = Arc::new(Mutex::new(receiver));
        for _ in 0..CONNECTIONS {
            let db = crate::connect(url).await?;
            let statements = [db.prepare(START).await?, db.prepare(STEP).await?, db.prepare(FINISH).await?];
            let receiver = receiver.clone();
            tokio::spawn(async move {
                let mut batch = Vec::new();
                while receiver.lock().await.recv_many(&mut batch, BATCH).await > 0 {
                    commit(&db, &statements, &batch).await.unwrap_or_else(|error| probe::fail(error));
                    for write in batch.drain(..) {
                        let _ = write.committed.send(());
                    }
                }
            });
        }
        Ok(Self(sender))
    }

    pub async fn write(&self, run: Owned, kind: Kind, value: Vec<u8>) -> Result<()> {
        let (committed, wait) = oneshot::channel();
        self.0.send(Write { run, kind, value, committed }).ok().context("the writer has stopped")?;
        Ok(wait.await?)
    }
}

#[derive(Default)]
struct Columns<'a> {
    keys: Vec<i64>,
    epochs: Vec<i32>,
    values: Vec<&'a [u8]>,
    positions: Vec<i32>,
}

impl Columns<'_> {
    async fn send(&self, db: &Client, statement: &Statement) -> Result<()> {
        if !self.keys.is_empty() {
            let all: [&(dyn ToSql + Sync); 4] = [&self.keys, &self.epochs, &self.values, &self.positions];
            let written = db.execute(statement, &all[..statement.params().len()]).await?;
            ensure!(written == self.keys.len() as u64, "{written} of {} rows passed the fence", self.keys.len());
        }
        Ok(())
    }
}

async fn commit(db: &Client, [start, step, finish]: &[Statement; 3], batch: &[Write]) -> Result<()> {
    let [mut starts, mut steps, mut finishes]: [Columns; 3] = Default::default();
    for write in batch {
        let columns = match write.kind {
            Kind::Start => &mut starts,
            Kind::Finish => &mut finishes,
            Kind::Step(position) => {
                steps.positions.push(position);
                &mut steps
            }
        };
        columns.keys.push(write.run.key);
        columns.epochs.push(write.run.epoch);
        columns.values.push(&write.value);
    }
    let mixed = [&starts, &steps, &finishes].iter().filter(|columns| !columns.keys.is_empty()).count() > 1;
    let bracket = async |sql| if mixed { db.batch_execute(sql).await.context(sql) } else { Ok(()) };
    // Each is sent when first polled, so this is one round trip, in order.
    tokio::try_join!(
        biased;
        bracket("begin"),
        starts.send(db, start),
        steps.send(db, step),
        finishes.send(db, finish),
        bracket("commit"),
    )?;
    Ok(())
}
