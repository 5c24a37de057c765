//! A test's engine runs on the test's thread, so a recorder local to that thread sees it and no other.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use durable::{Queue, Status};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, SharedString, Unit};
use support::{Site, reaches, soon, until};

use crate::observer::journey;
use crate::{DAY, HOUR};

/// Every value given to each metric, by `name label=value …`.
#[derive(Default)]
struct Recorder(Mutex<HashMap<String, Arc<Values>>>);

#[derive(Default)]
struct Values(Mutex<Vec<f64>>);

impl Recorder {
    fn register(&self, key: &Key) -> Arc<Values> {
        let labels: String = key.labels().map(|label| format!(" {}={}", label.key(), label.value())).collect();
        self.0.lock().unwrap().entry(format!("{}{labels}", key.name())).or_default().clone()
    }

    fn values(&self, metric: &str) -> Vec<f64> {
        self.0.lock().unwrap().get(metric).map(|values| values.0.lock().unwrap().clone()).unwrap_or_default()
    }
}

impl metrics::Recorder for Recorder {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.register(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.register(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(self.register(key))
    }
}

impl metrics::HistogramFn for Values {
    fn record(&self, value: f64) {
        self.0.lock().unwrap().push(value);
    }
}

impl metrics::CounterFn for Values {
    fn increment(&self, value: u64) {
        self.0.lock().unwrap().push(value as f64);
    }

    fn absolute(&self, _: u64) {
        unreachable!("the engine only increments counters");
    }
}

impl metrics::GaugeFn for Values {
    fn set(&self, value: f64) {
        self.0.lock().unwrap().push(value);
    }

    fn increment(&self, _: f64) {
        unreachable!("the engine only sets gauges");
    }

    fn decrement(&self, _: f64) {
        unreachable!("the engine only sets gauges");
    }
}

#[tokio::test]
async fn a_run_and_its_attempts_are_counted_once_however_often_it_is_replayed() {
    let (site, recorder) = (Site::new().await, Recorder::default());
    let _local = metrics::set_default_local_recorder(&recorder);
    let client = site.client().await;
    let trip = journey().id("trip").queue("slow").on(&client).start().await.unwrap();
    site.skip(HOUR).await;
    let engine = site.engine().await;
    reaches(&engine, "trip", Status::Suspended).await;
    engine.send("trip", "go", &()).await.unwrap();
    soon(trip.result()).await.unwrap();
    engine.shutdown().await;

    assert_eq!(recorder.values("durable_runs_started_total workflow=journey"), [1.0]);
    assert_eq!(recorder.values("durable_runs_finished_total workflow=journey status=SUCCESS"), [1.0]);
    for step in ["step=flaky outcome=error", "step=flaky outcome=ok", "step=act outcome=ok"] {
        assert_eq!(recorder.values(&format!("durable_step_seconds {step}")).len(), 1, "{step}");
    }
    for metric in ["durable_queue_wait_seconds queue=slow", "durable_run_seconds workflow=journey status=SUCCESS"] {
        let skipped = (HOUR / 2).as_secs_f64()..DAY.as_secs_f64();
        assert!(matches!(recorder.values(metric)[..], [seconds] if skipped.contains(&seconds)), "{metric}");
    }
    let batches = recorder.values("durable_batch_size");
    assert!(batches.len() >= 4 && batches.iter().all(|&size| size >= 1.0));
    assert_eq!(recorder.values("durable_commit_seconds").len(), batches.len());
}

#[tokio::test]
async fn a_takeover_is_counted_by_the_executor_that_makes_it() {
    let (site, recorder) = (Site::new().await, Recorder::default());
    let _local = metrics::set_default_local_recorder(&recorder);
    let doomed = site.doomed().await;
    site.probe.hold("last");
    journey().id("trip").on(&doomed).start().await.unwrap();
    doomed.send("trip", "go", &()).await.unwrap();
    site.probe.sees("last", 1).await;
    doomed.crash().await;
    site.engine().await;
    site.probe.sees("last", 2).await;
    assert_eq!(recorder.values("durable_recoveries_total"), [1.0]);
}

#[tokio::test]
async fn queue_depth_counts_the_runs_that_are_due_and_returns_to_zero() {
    let (site, recorder) = (Site::new().await, Recorder::default());
    let _local = metrics::set_default_local_recorder(&recorder);
    let client = site.client().await;
    let stranded = || client.call("elsewhere", &serde_json::json!({})).queue("far");
    for id in ["a", "b"] {
        stranded().id(id).start().await.unwrap();
    }
    stranded().delay(DAY).start().await.unwrap();
    site.builder().queue(Queue::new("idle")).launch().await.unwrap();
    let depth = |queue: &str| recorder.values(&format!("durable_queue_depth queue={queue}")).pop();
    until("the depth is known", async || depth("far").is_some()).await;
    assert_eq!((depth("far"), depth("idle")), (Some(2.0), Some(0.0)));

    client.cancel("a").await.unwrap();
    client.cancel("b").await.unwrap();
    until("the queue is empty", async || depth("far") == Some(0.0)).await;
}
