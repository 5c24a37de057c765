//! A service that is built twice: against this library, and against the release of format 1.
//!
//! `executor URL SCHEMA NAME` takes `start WORKFLOW ID`, `retry ID`, `load` and `rest` on standard input, and shuts
//! down at its end. Steps log to the table `effects`, and wait or fail while the table `flags` says so.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use durable::{Durable, Error, Result, branch, context, step, workflow};
use tokio::io::{AsyncBufReadExt, BufReader};

struct World {
    name: String,
    db: tokio_postgres::Client,
}

impl World {
    async fn log(&self, run: &str, label: &str, key: &str) -> Result<i64> {
        let insert = "insert into effects (run, label, key, executor) values ($1, $2, $3, $4) returning receipt";
        Ok(self.db.query_one(insert, &[&run, &label, &key, &self.name]).await?.get(0))
    }

    async fn has(&self, flag: String) -> Result<bool> {
        Ok(self.db.query_opt("select from flags where flag = $1", &[&flag]).await?.is_some())
    }
}

/// `run` is the id of the topmost run. A child's id counts as its key, since that must not change either.
#[step]
async fn act(run: &str, label: &str) -> Result<i64> {
    let (world, context) = (durable::state::<Arc<World>>(), context());
    let key = format!("{} {}", context.workflow_id(), context.idempotency_key());
    let receipt = world.log(run, label, &key).await?;
    while world.has(format!("hold {run} {label}")).await? {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    if world.has(format!("fail {run} {label}")).await? { Err(Error::msg("declined")) } else { Ok(receipt) }
}

fn own_id() -> String {
    context().workflow_id().to_owned()
}

#[workflow]
async fn shipment(run: String) -> Result<i64> {
    durable::sleep(Duration::from_millis(20)).await;
    act(&run, "ship").await
}

#[workflow]
async fn order() -> Result<Vec<i64>> {
    let run = own_id();
    let reserved = act(&run, "reserve").await?;
    let undone = run.clone();
    durable::compensate(async move {
        act(&undone, "release").await?;
        act(&undone, "apologize").await
    });
    let (packed, billed) = tokio::try_join!(
        branch("pack", async { act(&run, "pack").await }),
        branch("bill", async { act(&run, "bill").await })
    )?;
    let shipped = shipment(run.clone()).await?;
    durable::sleep(Duration::from_millis(300)).await;
    Ok(vec![reserved, packed, billed, shipped, act(&run, "pay").await?])
}

#[workflow]
async fn payroll() -> Result<Vec<i64>> {
    let (run, mut receipts, mut failed) = (own_id(), Vec::new(), None);
    for who in ["a", "b", "c"] {
        match act(&run, &format!("reserve {who}")).await {
            Ok(reserved) => receipts.extend([reserved, act(&run, &format!("pay {who}")).await?]),
            Err(error) => failed = Some(error),
        }
    }
    failed.map_or(Ok(receipts), Err)
}

async fn start(engine: &Durable, world: &World, workflow: &str, id: &str, queued: bool) -> Result<()> {
    let call = if workflow == "order" { order() } else { payroll() }.id(id).on(engine);
    if queued { call.queue("shared") } else { call }.start().await?;
    world.log(id, "started", id).await.map(drop)
}

#[tokio::main(worker_threads = 1)]
async fn main() -> Result<()> {
    let [url, schema, name] = [1, 2, 3].map(|nth| std::env::args().nth(nth).expect("URL SCHEMA NAME"));
    let (db, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls).await?;
    tokio::spawn(connection);
    db.batch_execute(&format!("set search_path = {schema}_world")).await?;
    let world = Arc::new(World { name: name.clone(), db });
    let builder = Durable::builder().database_url(url).schema(schema).executor_id(name).state(world.clone());
    let engine = builder.shutdown_grace(Duration::from_secs(2)).launch().await?;
    println!("ready");

    let (loaded, mut lines) = (AtomicBool::new(false), BufReader::new(tokio::io::stdin()).lines());
    let load = async {
        for nth in 0u32.. {
            tokio::time::sleep(Duration::from_millis(25)).await;
            if loaded.load(Ordering::SeqCst) {
                let workflow = if nth % 3 == 0 { "payroll" } else { "order" };
                start(&engine, &world, workflow, &format!("{}-{nth}", world.name), nth % 2 == 0).await?;
            }
        }
        Ok(())
    };
    let commands = async {
        while let Some(line) = lines.next_line().await? {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["start", workflow, id] => start(&engine, &world, workflow, id, false).await?,
                ["retry", id] => engine.retry(id).await?,
                [other] => loaded.store(other == "load", Ordering::SeqCst),
                _ => return Err(Error::msg(format!("no such command: {line}"))),
            }
        }
        Ok(())
    };
    let ended = tokio::select! { ended = load => ended, ended = commands => ended };
    engine.shutdown().await;
    ended
}
