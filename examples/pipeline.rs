//! A diamond of branches. After a fix to one branch, only that branch and the merge run again.
//!
//! `cargo run --example pipeline`

use std::sync::atomic::{AtomicBool, Ordering};

use durable::{Durable, OperationKind, Origin, branch, step, workflow};

/// Stands in for deploying the fix.
static FIXED: AtomicBool = AtomicBool::new(false);

#[step]
async fn fetch() -> String {
    "The cat saw the dog and the dog saw the cat".into()
}

#[step]
async fn split(text: &str) -> Vec<String> {
    let text = if FIXED.load(Ordering::Relaxed) { text.to_lowercase() } else { text.to_owned() };
    text.split(' ').map(str::to_owned).collect()
}

#[step]
async fn count_distinct(words: &[String]) -> usize {
    words.iter().collect::<std::collections::HashSet<_>>().len()
}

#[step]
async fn summarize(text: &str) -> String {
    // Imagine a slow and costly model here.
    format!("{}…", &text[..19])
}

#[step]
async fn merge(summary: &str, distinct: usize) -> String {
    format!("{summary} ({distinct} distinct words)")
}

#[workflow]
async fn report() -> durable::Result<String> {
    let text = fetch().await;
    let (distinct, summary) = tokio::join!(
        branch("words", async { count_distinct(&split(&text).await).await }),
        branch("summary", async { summarize(&text).await }),
    );
    Ok(merge(&summary, distinct).await)
}

#[tokio::main]
async fn main() -> durable::Result<()> {
    let engine = Durable::builder().schema("example_pipeline").launch().await?;
    let first = report().start().await?;
    println!("First run: {}\nThat counts \"The\" apart from \"the\". Fixing `split`.\n", first.result().await?);
    FIXED.store(true, Ordering::Relaxed);

    let rerun = engine.rerun(first.id()).dirty("split");
    println!("The plan:\n{}", rerun.plan().await?);
    let second = rerun.start_as::<String>().await?;
    println!("Re-run: {}", second.result().await?);

    let operations = engine.history(second.id()).await?.operations;
    let ran =
        operations.iter().filter(|operation| operation.kind == OperationKind::Step && operation.origin == Origin::Ran);
    let ran: Vec<&str> = ran.map(|step| step.name.as_str()).collect();
    println!("Steps that ran again: {}", ran.join(", "));
    engine.shutdown().await;
    assert_eq!(ran, ["split", "count_distinct", "merge"]);
    Ok(())
}
