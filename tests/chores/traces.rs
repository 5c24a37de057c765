//! OpenTelemetry, with a subscriber local to the test's thread.

use std::sync::{Arc, Mutex};

use durable::{Failure, Status, workflow};
use opentelemetry::trace::{self, SpanContext, TraceContextExt, TraceFlags, TracerProvider};
use opentelemetry_sdk::error::OTelSdkResult;
use opentelemetry_sdk::trace::{SdkTracerProvider, SpanData, SpanExporter};
use support::{Site, act, reaches, soon, until};
use tracing::{Instrument, Span, info_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::layer::SubscriberExt;

use crate::observer::journey;

#[derive(Clone, Debug, Default)]
struct Exported(Arc<Mutex<Vec<SpanData>>>);

impl SpanExporter for Exported {
    async fn export(&self, batch: Vec<SpanData>) -> OTelSdkResult {
        self.0.lock().unwrap().extend(batch);
        Ok(())
    }
}

impl Exported {
    fn from_this_thread() -> (Self, tracing::subscriber::DefaultGuard) {
        let exported = Self::default();
        let tracer = SdkTracerProvider::builder().with_simple_exporter(exported.clone()).build().tracer("tests");
        let subscriber = tracing_subscriber::registry().with(tracing_opentelemetry::layer().with_tracer(tracer));
        (exported, tracing::subscriber::set_default(subscriber))
    }

    fn named(&self, name: &str) -> Vec<SpanData> {
        self.0.lock().unwrap().iter().filter(|span| span.name == name).cloned().collect()
    }

    async fn first(&self, name: &str) -> SpanData {
        until(&format!("a span {name} has ended"), async || !self.named(name).is_empty()).await;
        self.named(name).remove(0)
    }
}

/// A request that came with a trace context of its own.
fn request(flags: TraceFlags) -> (Span, SpanContext) {
    let remote = SpanContext::new(7.into(), 8.into(), flags, true, "vendor=a b".parse().unwrap());
    let span = info_span!("request");
    span.set_parent(opentelemetry::Context::new().with_remote_span_context(remote)).unwrap();
    let context = span.context().span().span_context().clone();
    (span, context)
}

#[workflow]
async fn ship() -> durable::Result<String> {
    act("ship").await
}

#[workflow]
async fn alert(_failure: Failure) -> durable::Result<()> {
    Ok(())
}

#[workflow(on_error = alert)]
async fn order() -> durable::Result<String> {
    Ok(ship().queue("shipping").await?)
}

#[tokio::test]
async fn a_trace_goes_through_queues_children_and_error_workflows() {
    let site = Site::new().await;
    let (exported, _local) = Exported::from_this_thread();
    let (client, (span, caller)) = (site.client().await, request(TraceFlags::SAMPLED));
    order().queue("orders").on(&client).start().instrument(span).await.unwrap();
    site.probe.set("fail ship");
    site.engine().await;

    let (alert, order) = (exported.first("alert").await, exported.first("order").await);
    let (ship, act) = (exported.first("ship").await, exported.first("act").await);
    for span in [&alert, &order, &ship, &act] {
        assert_eq!(span.span_context.trace_id(), caller.trace_id(), "{}", span.name);
        assert_eq!(span.span_context.trace_state().get("vendor"), Some("a b"));
    }
    assert_eq!((order.parent_span_id, alert.parent_span_id), (caller.span_id(), caller.span_id()));
    assert_eq!(ship.parent_span_id, order.span_context.span_id());
    assert_eq!(act.parent_span_id, ship.span_context.span_id());
    assert_eq!([act.status, ship.status], [trace::Status::error("ship broke"), trace::Status::error("ship broke")]);
}

#[tokio::test]
async fn a_recovered_run_goes_on_in_its_callers_trace() {
    let site = Site::new().await;
    let (exported, _local) = Exported::from_this_thread();
    let (doomed, (span, caller)) = (site.doomed().await, request(TraceFlags::SAMPLED));
    site.probe.hold("ship");
    ship().id("parcel").on(&doomed).start().instrument(span).await.unwrap();
    site.probe.sees("ship", 1).await;
    doomed.crash().await;
    site.probe.release("ship");
    let engine = site.engine().await;
    reaches(&engine, "parcel", Status::Success).await;

    until("both stays have ended", async || exported.named("ship").len() == 2).await;
    for stay in exported.named("ship") {
        assert_eq!((stay.span_context.trace_id(), stay.parent_span_id), (caller.trace_id(), caller.span_id()));
    }
}

#[tokio::test]
async fn a_run_with_no_usable_context_begins_one_trace_for_all_its_stays() {
    let site = Site::new().await;
    let (exported, _local) = Exported::from_this_thread();
    let client = site.client().await;
    journey().id("trip").on(&client).start().await.unwrap();
    site.sql().await.batch_execute("update runs set traceparent = '00-é--'").await.unwrap();
    site.engine().await;
    let first = exported.first("journey").await.span_context;
    client.send("trip", "go", &()).await.unwrap();

    until("the second stay has ended", async || exported.named("journey").len() >= 2).await;
    let second = &exported.named("journey")[1];
    assert_eq!((second.span_context.trace_id(), second.parent_span_id), (first.trace_id(), first.span_id()));
}

#[tokio::test]
async fn a_callers_decision_not_to_sample_is_kept() {
    let site = Site::new().await;
    let (exported, _local) = Exported::from_this_thread();
    let engine = site.engine().await;
    soon(order().queue("orders").on(&engine).instrument(request(TraceFlags::default()).0)).await.unwrap();
    soon(ship().on(&engine)).await.unwrap();
    engine.shutdown().await;
    assert_eq!((exported.named("order").len(), exported.named("ship").len()), (0, 1));
}
