//! Plain `tracing`, with a subscriber local to the test's thread.

use durable::{Status, workflow};
use support::{Probe, Site, act, reaches, soon};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Instrument, info_span};
use tracing_subscriber::Registry;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::SpanRef;

use crate::observer::journey;

/// Logs each span, as it closes, by its path from the root.
struct Paths(Probe);

#[derive(Default)]
struct Label(String);

impl Visit for Label {
    fn record_debug(&mut self, _: &Field, value: &dyn std::fmt::Debug) {
        self.0 += &format!(" {value:?}").replace('"', "");
    }
}

fn path(span: &SpanRef<'_, Registry>) -> String {
    let label = |span: SpanRef<'_, Registry>| span.extensions().get::<Label>().unwrap().0.clone();
    span.scope().from_root().map(label).collect::<Vec<_>>().join(" > ")
}

impl Layer<Registry> for Paths {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, cx: Context<'_, Registry>) {
        let mut label = Label(attributes.metadata().name().to_owned());
        attributes.record(&mut label);
        cx.span(id).unwrap().extensions_mut().insert(label);
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, cx: Context<'_, Registry>) {
        values.record(cx.span(id).unwrap().extensions_mut().get_mut::<Label>().unwrap());
    }

    fn on_follows_from(&self, id: &Id, cause: &Id, cx: Context<'_, Registry>) {
        self.0.hit(format!("{} follows {}", path(&cx.span(id).unwrap()), path(&cx.span(cause).unwrap())));
    }

    fn on_close(&self, id: Id, cx: Context<'_, Registry>) {
        self.0.hit(path(&cx.span(&id).unwrap()));
    }
}

fn log_spans() -> (Probe, tracing::subscriber::DefaultGuard) {
    let log = Probe::default();
    (log.clone(), tracing::subscriber::set_default(Registry::default().with(Paths(log))))
}

#[workflow]
async fn inner() -> durable::Result<String> {
    act("inner").await
}

#[workflow]
async fn outer() -> durable::Result<String> {
    Ok(inner().id("child").await?)
}

#[tokio::test]
async fn awaited_runs_and_their_steps_nest_in_the_callers_span() {
    let site = Site::new().await;
    let (log, _local) = log_spans();
    let engine = site.builder().suspend_after(crate::HOUR).launch().await.unwrap();
    outer().id("parent").tenant("acme").on(&engine).instrument(info_span!("request")).await.unwrap();
    log.sees("request", 1).await;
    let step = "request > workflow parent outer acme > workflow child inner acme > step act 1";
    assert_eq!(log.count(step), 1, "{:?}", log.effects());
    assert_eq!(log.count("request > workflow parent outer acme SUCCESS"), 1);
}

#[tokio::test]
async fn a_started_run_follows_from_its_caller_without_keeping_that_span_open() {
    let site = Site::new().await;
    let (log, _local) = log_spans();
    let engine = site.engine().await;
    site.probe.hold("inner");
    inner().id("job").on(&engine).start().instrument(info_span!("request")).await.unwrap();
    log.sees("request", 1).await;
    assert_eq!(log.take(), ["workflow job inner follows request", "request"]);
}

#[tokio::test]
async fn each_stay_has_a_span_and_replayed_steps_have_none() {
    let site = Site::new().await;
    let (log, _local) = log_spans();
    let engine = site.engine().await;
    let trip = journey().id("trip").on(&engine).start().await.unwrap();
    reaches(&engine, "trip", Status::Suspended).await;
    log.sees("workflow trip journey", 1).await;
    engine.send("trip", "go", &()).await.unwrap();
    soon(trip.result()).await.unwrap();
    log.sees("workflow trip journey SUCCESS", 1).await;
    let steps: Vec<_> = log.effects().iter().filter_map(|path| Some(path.split_once(" > ")?.1.to_owned())).collect();
    assert_eq!(steps, ["step flaky 1 not yet", "step flaky 2", "step act 1"]);
}
