//! Fills a database with runs in many states, and opens the dashboard on them.
//!
//! `cargo run --features web --example dashboard`, and then try: retry `order-1042`, approve `refund-311`, or re-run `order-1040`
//! with a pinned price. `--no-open` leaves the browser alone.

use std::collections::HashSet;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::Duration;

use durable::admin::{Admin, generate_token};
use durable::{Durable, Error, Queue, Result, Schedule, branch, context, step, workflow};
use serde_json::{Value, json};
use tokio::net::TcpListener;

/// The orders whose card has been declined once. A second try goes through.
#[derive(Default)]
struct Declined(Mutex<HashSet<u32>>);

async fn work(millis: u64) {
    tokio::time::sleep(Duration::from_millis(millis + fastrand::u64(..millis))).await;
}

#[step]
async fn price(order: u32) -> u32 {
    work(40).await;
    1900 + order % 7 * 1250
}

#[step(max_attempts = 3, backoff = "80ms")]
async fn reserve(warehouse: &str, order: u32) -> Result<Value> {
    work(60).await;
    if warehouse == "porto" && context().attempt() < 3 {
        return Err(Error::msg("the warehouse answered 503"));
    }
    Ok(json!({ "warehouse": warehouse, "shelf": format!("B-{}", order % 40) }))
}

#[step]
async fn pack(warehouse: &str) -> String {
    work(90).await;
    format!("parcel from {warehouse}")
}

#[step]
async fn charge(order: u32, cents: u32) -> Result<Value> {
    work(120).await;
    if order % 5 == 2 && durable::state::<Declined>().0.lock().is_ok_and(|mut declined| declined.insert(order)) {
        return Err(Error::msg("the card was declined: insufficient funds"));
    }
    Ok(json!({ "cents": cents, "payment": context().idempotency_key() }))
}

#[step]
async fn deliver(text: &str) {
    work(if text.starts_with("Issue") { 4000 } else { 50 }).await;
}

#[workflow]
async fn email(text: String) -> Result<()> {
    deliver(&text).await;
    Ok(())
}

#[workflow]
async fn checkout(order: u32) -> Result<Value> {
    let cents = price(order).await;
    let ship_from = |warehouse: &'static str| {
        branch(warehouse, async move {
            reserve(warehouse, order).await?;
            Ok::<_, Error>(pack(warehouse).await)
        })
    };
    let parcels = tokio::try_join!(ship_from("hamburg"), ship_from("porto"))?;
    durable::sleep(Duration::from_millis(200)).await;
    let receipt = charge(order, cents).await?;
    email(format!("Order {order} is on its way")).await?;
    Ok(json!({ "parcels": parcels, "receipt": receipt }))
}

#[workflow]
async fn refund(order: u32) -> Result<bool> {
    let cents = price(order).await;
    let approved = durable::recv::<bool>("approval", Duration::from_secs(3 * 86_400)).await == Some(true);
    if approved {
        email(format!("We have refunded {cents} cents")).await?;
    }
    Ok(approved)
}

#[workflow]
async fn trial(account: String) -> Result<()> {
    deliver("Welcome").await;
    if durable::wait_for_event::<Value>("subscribed", &account, Duration::from_secs(14 * 86_400)).await.is_none() {
        deliver("Your trial has ended").await;
    }
    Ok(())
}

/// The ids make this safe to repeat: a second launch finds the same runs.
async fn fill(engine: &Durable) -> Result<()> {
    for reader in 1..=24 {
        email(format!("The newsletter for reader {reader}"))
            .id(format!("newsletter-12-{reader}"))
            .queue("mail")
            .start()
            .await?;
    }
    trial("acme".into()).id("trial-acme").tenant("acme").start().await?;
    trial("globex".into()).id("trial-globex").tenant("globex").start().await?;
    engine.pause("trial-globex").await.ok();
    refund(311).id("refund-311").start().await?;
    refund(312).id("refund-312").start().await?;
    engine.cancel("refund-312").await?;
    // No executor has this workflow, so the run is stranded.
    engine.call("export_ledger", &json!({ "month": "2026-11" })).id("ledger-2026-11").start().await?;
    for order in 1036..=1044 {
        checkout(order).id(format!("order-{order}")).queue("orders").start().await?;
    }
    engine.create_schedule(Schedule::new("digest", "*/5 * * * *", email("Your digest".into()))).await?;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let engine = Durable::builder()
        .schema("dashboard_example")
        .record_inputs(true)
        .state(Declined::default())
        .queue(Queue::new("orders").concurrency(8))
        .queue(Queue::new("mail").concurrency(2).rate_limit(30, Duration::from_secs(60)))
        .launch()
        .await?;
    fill(&engine).await?;

    let token = std::env::var("DURABLE_TOKEN").unwrap_or_else(|_| generate_token());
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?);
    println!("The dashboard is at {url}\nLog in with the token {token}\nCtrl-C ends it.");
    if !std::env::args().any(|argument| argument == "--no-open") {
        let opener = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
        // Without a desktop, the printed address has to do.
        let _ = Command::new(opener).arg(&url).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
    }
    tokio::select! {
        served = Admin::new(&engine).token(token).serve(listener) => served?,
        interrupted = tokio::signal::ctrl_c() => interrupted?,
    }
    engine.shutdown().await;
    Ok(())
}
