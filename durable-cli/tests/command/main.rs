//! The real binary against a real Postgres, with this process as the executor.

mod changing;
mod input;
mod looking;
mod manners;
mod published;
mod repair;
mod secrets;
mod serving;
mod steering;
mod upkeep;

use std::process::Stdio;
use std::time::Duration;

use durable::{step, workflow};
use serde_json::Value;
use support::{Site, act, probe, soon};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

#[step(record_inputs)]
async fn price(item: &str) -> durable::Result<u32> {
    probe().hit("price");
    Ok(item.len() as u32)
}

#[step]
async fn tax() -> durable::Result<u32> {
    probe().hit("tax");
    Ok(1)
}

#[step]
async fn bill(total: u32) -> durable::Result<u32> {
    act("bill").await.map(|_| total)
}

#[step]
async fn notify() {
    probe().hit("notify");
}

#[workflow]
async fn order(item: String) -> durable::Result<u32> {
    let price = durable::branch("goods", async { price(&item).await });
    let tax = durable::branch("state", async { durable::branch("eu", async { tax().await }).await });
    let (price, tax) = tokio::join!(price, tax);
    let total = bill(price? + tax?).await?;
    notify().await;
    Ok(total)
}

#[workflow]
async fn echo(value: Value) -> durable::Result<Value> {
    Ok(value)
}

#[workflow]
async fn listen() -> durable::Result<(Option<Value>, Option<Value>)> {
    let message = durable::recv("topic", Duration::from_secs(3600)).await;
    Ok((message, durable::wait_for_event("paid", "k1", None).await))
}

/// What a finished command left.
#[derive(Debug)]
struct Ran {
    code: i32,
    out: String,
    err: String,
}

impl Ran {
    #[track_caller]
    fn ok(self) -> String {
        assert_eq!(self.code, 0, "{self:#?}");
        self.out
    }

    #[track_caller]
    fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    fn fails(self, code: i32, saying: &str) -> Self {
        assert!(self.code == code && self.err.contains(saying), "wanted {code} and {saying:?}: {self:#?}");
        self
    }
}

fn command(site: &Site, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_durable"));
    command.args(arguments).env("DATABASE_URL", &site.url).env("DURABLE_SCHEMA", &site.schema);
    command.env_remove("DURABLE_TOKEN").env_remove("DURABLE_KEYS").env("TZ", "UTC").kill_on_drop(true);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

async fn finish(command: &mut Command, input: &[u8]) -> Ran {
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).await.unwrap();
    let output = soon(child.wait_with_output()).await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
}

/// Runs the command whose arguments are the words of `line`.
async fn run(site: &Site, line: &str) -> Ran {
    finish(&mut command(site, &line.split_whitespace().collect::<Vec<_>>()), b"").await
}

/// The first `count` words of each line.
fn columns(text: &str, count: usize) -> Vec<String> {
    text.lines().map(|line| line.split_whitespace().take(count).collect::<Vec<_>>().join(" ")).collect()
}
