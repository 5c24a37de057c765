//! What a subject provides, and the loop that serves the runner with it.

use crate::{
    load, probe,
    protocol::{Command, Settings, Work},
};
use anyhow::{Context, Result, anyhow};
use serde_json::{Value, json};
use std::sync::Arc;
use tokio::io::{AsyncBufReadExt, BufReader, stdin};

/// An engine under measurement.
pub trait Subject: Send + Sync + Sized + 'static {
    /// Connects, migrates and starts recovering whatever an earlier process left.
    fn launch(settings: Settings) -> impl Future<Output = Result<Self>>;

    /// Runs a workflow to its committed result.
    fn run(&self, work: Work, from: u64) -> impl Future<Output = Result<u64>> + Send;

    /// Returns once the start is committed.
    fn start(&self, work: Work, from: u64) -> impl Future<Output = Result<()>> + Send;

    /// Returns once the run is in [`QUEUE`](crate::QUEUE).
    fn enqueue(&self, work: Work, from: u64) -> impl Future<Output = Result<()>> + Send;

    /// See [`Command::Wake`].
    fn wake(&self, _number: u64) -> impl Future<Output = Result<()>> {
        async { Err(anyhow!("messages are not measured on this subject")) }
    }

    /// See [`Command::Ask`].
    fn ask(&self, _number: u64, _value: u64) -> impl Future<Output = Result<u64>> + Send {
        async { Err(anyhow!("requests are not measured on this subject")) }
    }

    /// See [`Command::Find`].
    fn find(&self, _criteria: Vec<crate::protocol::Criterion>) -> impl Future<Output = Result<usize>> {
        async { Err(anyhow!("finding is not measured on this subject")) }
    }

    /// See [`Command::List`].
    fn list(&self, _successful: bool) -> impl Future<Output = Result<usize>> {
        async { Err(anyhow!("listing is not measured on this subject")) }
    }
}

/// A subject's `main`. It ends when its input does, so no subject outlives the runner.
#[tokio::main]
pub async fn serve<S: Subject>() {
    match obey::<S>().await {
        Ok(()) => std::process::exit(0),
        Err(error) => probe::fail(error),
    }
}

async fn obey<S: Subject>() -> Result<()> {
    let mut lines = BufReader::new(stdin()).lines();
    let first = lines.next_line().await?.context("no settings came; start this program through benches/run")?;
    let settings: Settings = serde_json::from_str(&first)?;
    if let Some(index) = settings.hold_at {
        probe::HOLD_AT.get_or_init(|| index);
    }
    let subject = Arc::new(S::launch(settings).await?);
    println!("null");
    while let Some(line) = lines.next_line().await? {
        // The runner sends nothing while it waits for an answer, so input can only mean that it is gone.
        tokio::select! {
            answer = execute(&subject, serde_json::from_str(&line)?) => println!("{}", answer?),
            _ = lines.next_line() => break,
        }
    }
    Ok(())
}

async fn execute<S: Subject>(subject: &Arc<S>, command: Command) -> Result<Value> {
    Ok(match command {
        Command::Run { work, callers, time } => json!(load::run(subject, work, callers, time).await?),
        Command::Start { work, numbers } => json!(load::each(numbers, |from| subject.start(work, from)).await?),
        Command::Enqueue { work, numbers } => json!(load::each(numbers, |from| subject.enqueue(work, from)).await?),
        Command::Flood { work, callers } => {
            load::flood(subject, work, callers);
            Value::Null
        }
        Command::Wake { number } => json!(subject.wake(number).await?),
        Command::Ask { number, time } => json!(tokio::spawn(load::ask(subject.clone(), number, time)).await??),
        Command::List { successful } => json!(subject.list(successful).await?),
        Command::Find(criteria) => json!(subject.find(criteria).await?),
        Command::Await { event, count } => {
            probe::reached(event, count).await;
            json!(probe::counts())
        }
    })
}
