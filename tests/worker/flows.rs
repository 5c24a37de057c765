//! The worker's workflows. Each returns the outputs of its steps, and no two executions of a step have the same output.

use std::time::Duration;

use durable::{Failure, Result, Topic, Transaction, context, step, workflow};
use sqlx::{AssertSqlSafe, PgConnection};

use crate::world::world;

/// Logs the effect `label`, takes `millis` and for as long as the test holds it, and returns `RUN LABEL NONCE`.
async fn act(label: &str, millis: u64) -> String {
    let output = format!("{} {label} {:016x}", context().workflow_id(), fastrand::u64(..));
    world().effect(label, &output);
    if millis > 0 {
        tokio::time::sleep(Duration::from_millis(fastrand::u64(millis / 2..=millis))).await;
    }
    world().gate(label).await;
    output
}

#[step]
async fn work(label: &str, millis: u64) -> String {
    act(label, millis).await
}

/// Logs what the workflow got, which it only does after the commit.
fn seen(label: &str, output: String) -> String {
    world().effect(&format!("{label} seen"), &output);
    output
}

/// One step for each letter of `labels`, in turn.
async fn steps(labels: &str, millis: u64) -> Vec<String> {
    let mut outputs = Vec::new();
    for label in labels.chars().map(String::from) {
        outputs.push(seen(&label, work(&label, millis).await));
    }
    outputs
}

#[workflow]
async fn chain(labels: String, millis: Option<u64>) -> Result<Vec<String>> {
    Ok(steps(&labels, millis.unwrap_or(0)).await)
}

#[workflow]
async fn forks(millis: u64) -> Result<Vec<String>> {
    let (left, right) = tokio::join!(steps("ab", millis), steps("cd", millis));
    Ok([left, right, steps("e", millis).await].concat())
}

#[workflow]
async fn parent(millis: u64) -> Result<Vec<String>> {
    let child = |name: &str| chain("xy".into(), Some(millis)).id(format!("{}.{name}", context().workflow_id()));
    let first = steps("a", millis).await;
    let (left, right) = tokio::join!(child("left"), child("right"));
    let children = [left?, right?].concat();
    world().effect("children seen", &children.join(","));
    Ok([first, children, steps("b", millis).await].concat())
}

#[workflow]
async fn sleeper(millis: u64, nap: u64) -> Result<Vec<String>> {
    let first = steps("a", millis).await;
    durable::sleep(Duration::from_millis(nap)).await;
    Ok([first, steps("b", millis).await].concat())
}

#[workflow]
async fn listener(messages: usize) -> Result<Vec<String>> {
    let mut heard = Vec::new();
    for _ in 0..messages {
        heard.extend(durable::recv::<String>("word", Duration::from_secs(86_400)).await);
    }
    Ok(heard)
}

/// Returns what its listener heard, so a message that is lost, doubled or out of order shows.
#[workflow]
async fn talker(millis: u64) -> Result<Vec<String>> {
    let listener = listener(3).id(format!("{}.listener", context().workflow_id())).start().await?;
    for label in ["a", "b", "c"] {
        durable::send(listener.id(), "word", &seen(label, work(label, millis).await)).await;
    }
    Ok(listener.result().await?)
}

const QUOTE: Topic<(), String> = Topic::new("quote");

/// Serves one request, and is told when to close.
#[workflow]
async fn desk(millis: u64) -> Result<Vec<String>> {
    let request = QUOTE.next(None).await.ok_or("no request")?;
    request.reply(seen("x", work("x", millis).await)).await;
    let next = QUOTE.next(None).await.ok_or("no word to close")?;
    next.reply("a request has come twice".into()).await;
    Ok(Vec::new())
}

/// Appends its output, so that only one execution's may count.
#[step(name = "work")]
async fn narrate(millis: u64) -> String {
    let output = act("a", 0).await;
    context().progress(&output).await;
    durable::append("said", &output).await;
    tokio::time::sleep(Duration::from_millis(millis)).await;
    output
}

/// Returns a reply and the answer to a callback, so one that is lost or mixed up shows.
#[workflow]
async fn haggler(millis: u64) -> Result<Vec<String>> {
    let (id, callback) = (format!("{}.desk", context().workflow_id()), durable::callback::<String>(None).await);
    let quote = durable::ask(&id, QUOTE, &()).or_start(desk(millis)).await?;
    let (said, world) = (seen("a", narrate(millis).await), world());
    world.engine.get().ok_or("no engine")?.complete(callback.token(), &said).await?;
    durable::tell(&id, QUOTE, &()).await?;
    Ok(vec![quote, callback.await.ok_or("no answer")?])
}

/// The statement that changes a balance, its arguments, and the statement that notes the transfer. Nothing in the tables
/// would refuse a second application.
fn bookings(from: i32, to: i32, cents: i32) -> (String, [(i32, i32); 2], String) {
    let schema = world().launch.schema.clone();
    // In order of account, so that the test does not spend its time waiting for the deadlock detector.
    let changes = if from < to { [(from, -cents), (to, cents)] } else { [(to, cents), (from, -cents)] };
    let adjust = format!("update {schema}.accounts set balance = balance + $2 where id = $1");
    (adjust, changes, format!("insert into {schema}.ledger (run, output) values ($1, $2)"))
}

#[step(transaction)]
async fn move_money(tx: &Transaction<'_>, from: i32, to: i32, cents: i32, millis: u64) -> Result<String> {
    let (adjust, changes, note) = bookings(from, to, cents);
    for (account, change) in changes {
        tx.execute(&adjust, &[&account, &change]).await?;
    }
    let output = act("t", millis).await;
    tx.execute(&note, &[&context().workflow_id(), &output]).await?;
    Ok(output)
}

#[step(transaction, name = "move_money")]
async fn move_money_on_sqlx(tx: &mut PgConnection, from: i32, to: i32, cents: i32, millis: u64) -> Result<String> {
    let (adjust, changes, note) = bookings(from, to, cents);
    for (account, change) in changes {
        sqlx::query(AssertSqlSafe(&*adjust)).bind(account).bind(change).execute(&mut *tx).await?;
    }
    let output = act("t", millis).await;
    sqlx::query(AssertSqlSafe(note)).bind(context().workflow_id()).bind(&output).execute(tx).await?;
    Ok(output)
}

#[workflow]
async fn transfer(from: i32, to: i32, cents: i32, millis: u64, on_sqlx: Option<bool>) -> Result<Vec<String>> {
    let moved = match on_sqlx {
        Some(true) => move_money_on_sqlx(from, to, cents, millis / 4).await?,
        _ => move_money(from, to, cents, millis / 4).await?,
    };
    Ok([vec![seen("t", moved)], steps("a", millis).await].concat())
}

#[workflow(resumable = false)]
async fn fragile() -> Result<Vec<String>> {
    Ok(steps("abc", 0).await)
}

#[workflow(max_recovery_attempts = 1, on_error = mourn)]
async fn mortal() -> Result<Vec<String>> {
    Ok(steps("abc", 0).await)
}

#[workflow]
async fn mourn(failure: Failure) -> Result<()> {
    world().log(&failure.id, "mourned", failure.status.as_str());
    Ok(())
}

#[step(max_attempts = 2)]
async fn counted() -> Result<String> {
    world().effect("attempt", &format!("{} {}", context().attempt(), context().idempotency_key()));
    Ok(act("a", 0).await)
}

#[workflow(max_recovery_attempts = 1)]
async fn patient() -> Result<Vec<String>> {
    Ok(vec![counted().await?])
}

#[step]
async fn other_work() -> String {
    act("other", 0).await
}

#[workflow]
async fn edited() -> Result<Vec<String>> {
    let first = if world().launch.setup.edited { vec![other_work().await] } else { steps("a", 0).await };
    Ok([first, steps("b", 0).await].concat())
}

/// Logs `in` and `out` around its work.
#[step]
async fn occupy() -> String {
    let output = act("in", 60).await;
    world().effect("out", "");
    output
}

#[workflow(concurrency = 3)]
async fn scarce() -> Result<Vec<String>> {
    Ok(vec![occupy().await])
}

#[workflow]
async fn plenty() -> Result<Vec<String>> {
    Ok(vec![occupy().await])
}

#[step]
async fn kill_the_process(after: u64) {
    world().effect("poison", "");
    tokio::time::sleep(Duration::from_millis(after)).await;
    nix::sys::signal::raise(nix::sys::signal::Signal::SIGKILL).expect("a signal");
}

#[workflow(max_recovery_attempts = 3)]
async fn poison(after: u64) -> Result<Vec<String>> {
    kill_the_process(after).await;
    Ok(Vec::new())
}

/// The same, after its body has taken so long to come to the step.
#[workflow]
async fn slow_poison(millis: u64) -> Result<Vec<String>> {
    dawdle(millis);
    kill_the_process(500).await;
    Ok(Vec::new())
}

fn dawdle(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis));
}

/// It would not survive being blamed for what [`poison`] does.
#[workflow(max_recovery_attempts = 3)]
async fn neighbour(labels: String, millis: u64) -> Result<Vec<String>> {
    Ok(steps(&labels, millis).await)
}

#[step]
async fn hog(millis: u64) -> String {
    let output = act("h", 0).await;
    std::thread::sleep(Duration::from_millis(millis));
    output
}

#[workflow]
async fn blocker(millis: u64) -> Result<Vec<String>> {
    Ok([vec![seen("h", hog(millis).await)], steps("a", 0).await].concat())
}

#[step]
async fn bulk(bytes: usize) -> String {
    "x".repeat(bytes)
}

/// Records eight results of an eighth of `bytes` each, and waits for an event.
#[workflow]
async fn hoarder(bytes: usize) -> Result<Vec<String>> {
    for _ in 0..8 {
        assert_eq!(bulk(bytes / 8).await.len(), bytes / 8);
    }
    durable::wait_for_event::<()>("dawn", "all", None).await;
    Ok(steps("a", 0).await)
}

pub struct Mailer {
    pub region: String,
}

impl durable::Configured for Mailer {
    fn config_name(&self) -> &str {
        &self.region
    }
}

#[durable::workflows]
impl Mailer {
    #[workflow]
    async fn campaign(&self) -> Result<Vec<String>> {
        Ok([steps("abc", 0).await, vec![self.region.clone()]].concat())
    }
}

#[step(limit = "bank", max_attempts = 2, backoff = "1ms")]
async fn call_the_bank() -> Result<String> {
    let output = act("in", 30).await;
    world().effect("out", "");
    if context().attempt() == 1 { Err("busy".into()) } else { Ok(output) }
}

#[workflow]
async fn banker() -> Result<Vec<String>> {
    Ok(vec![work("first", 0).await, call_the_bank().await?, work("last", 0).await])
}

#[step(name = "work", limit = "roomy")]
async fn limited(label: &str, millis: u64) -> String {
    act(label, millis).await
}

#[workflow]
async fn rationed(millis: u64) -> Result<Vec<String>> {
    durable::label("kind", "rationed").await;
    Ok(vec![seen("a", limited("a", millis).await), seen("b", limited("b", millis).await)])
}
