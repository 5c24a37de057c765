//! What the macros generate, run on a real engine.

mod classes;
mod determinism;
mod spans;
mod steps;
mod values;
mod workflows;

use durable::{Call, History, Storable};
use support::{Site, soon};

async fn site() -> Site {
    spans::listen();
    Site::new().await
}

/// Runs a workflow on an engine of its own, and returns its value and its history.
async fn run<T: Storable + Send + 'static>(call: Call<T>) -> (T, History) {
    let engine = site().await.engine().await;
    let value = soon(call.id("run").on(&engine)).await.unwrap();
    (value, engine.history("run").await.unwrap())
}

fn names(history: &History) -> Vec<&str> {
    history.operations.iter().map(|operation| &*operation.name).collect()
}

/// Crashes a run at its `act("end")`, and has another engine finish it without repeating anything before that.
async fn recovered<T: Storable + Send + 'static>(call: impl Fn() -> Call<T>) -> (T, History) {
    let site = site().await;
    let doomed = site.doomed().await;
    site.probe.hold("end");
    call().id("run").on(&doomed).start().await.unwrap();
    site.probe.sees("end", 1).await;
    doomed.crash().await;
    site.probe.take();
    site.probe.release("end");

    let engine = site.engine().await;
    let value = soon(engine.handle::<T>("run").result()).await.unwrap();
    assert_eq!(site.probe.effects(), ["end"]);
    (value, engine.history("run").await.unwrap())
}
